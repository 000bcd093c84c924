//! `floatfs cat`.

use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::{Exit, backing};
use crate::store::PageReader;

/// Print stored files as their original bytes, with no mount
#[derive(clap::Args)]
#[command(after_help = "Example:\n  floatfs cat store/dump.bin > dump.bin")]
pub struct Args {
    /// Files in a store or on a mount; plain ones are printed as they are
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
}

pub fn run(args: Args) -> Result<Exit> {
    // Standard output's own buffer would search binary data for line ends.
    let mut out =
        std::fs::File::from(std::os::fd::AsFd::as_fd(&std::io::stdout()).try_clone_to_owned()?);
    let mut bytes = vec![0; 1 << 20];
    for path in &args.files {
        let mut reader = PageReader::open(backing::open(path)?)
            .with_context(|| format!("cannot read {path:?}"))?;
        let mut offset = 0;
        loop {
            let read = reader.read_some(&mut bytes, offset);
            match read.with_context(|| {
                format!(
                    "cannot read {path:?} from byte {offset} (`floatfs salvage` recovers the rest)"
                )
            })? {
                0 => break,
                count => {
                    out.write_all(&bytes[..count])?;
                    offset += count as u64;
                }
            }
        }
    }
    Ok(Exit::Success)
}
