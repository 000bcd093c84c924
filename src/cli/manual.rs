//! `floatfs man` and `floatfs completions`, both made from the parser's own definition.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;

use super::{Cli, Exit};

/// Print shell completions
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(floatfs completions bash)")]
pub struct CompletionsArgs {
    /// The shell that will read them
    shell: clap_complete::Shell,
}

/// Print the man page, or write one for each subcommand into a directory
#[derive(clap::Args)]
#[command(after_help = "Example:\n  floatfs man | man -l -")]
pub struct ManArgs {
    /// An existing directory for the pages
    dir: Option<PathBuf>,
}

pub fn completions(args: CompletionsArgs) -> Result<Exit> {
    // The generator panics if its writer fails.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "floatfs", &mut script);
    std::io::stdout().write_all(&script)?;
    Ok(Exit::Success)
}

pub fn man(args: ManArgs) -> Result<Exit> {
    match args.dir {
        Some(dir) => clap_mangen::generate_to(Cli::command(), &dir)
            .with_context(|| format!("cannot write in {dir:?}"))?,
        None => clap_mangen::Man::new(Cli::command()).render(&mut std::io::stdout())?,
    }
    Ok(Exit::Success)
}
