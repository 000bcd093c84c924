//! The search that found MPC: tries all 138,240 chains of four components on a directory of data.
//!
//! `FLOATFS_CORPUS=DIR cargo bench --features internals --bench mpc_chains -- [BLOCKS]` ranks the
//! chains on BLOCKS blocks of each file (default 8), and then measures the winners on whole files.

mod component;
#[path = "../codecs/corpus.rs"]
mod corpus;
#[path = "../codecs/native.rs"]
mod native;

use std::fmt;

use bytemuck::cast_slice;
use component::{Component, REDUCERS};
use corpus::{Chunk, File};
use floatfs::codec::papers::mpc::{self, BLOCK};
use floatfs::codec::parts::word::Word;
use native::native;

const STAGES: usize = 4;

#[derive(Clone, Copy)]
struct Chain {
    stages: [Component; STAGES],
    /// How many stages work on words. The rest work on bytes.
    cut: usize,
}

impl Chain {
    /// Every chain, in the order in which `Search` reaches those of each cut.
    fn all(components: &[Component]) -> Vec<Self> {
        let mut chains = Vec::new();
        for cut in 0..=STAGES {
            for (&a, &b) in components.iter().flat_map(|a| components.iter().map(move |b| (a, b))) {
                for &c in components {
                    chains.extend(REDUCERS.map(|last| Self { stages: [a, b, c, last], cut }));
                }
            }
        }
        chains
    }

    fn mpc(dim: usize) -> Self {
        use Component::{Bit, Subtract, ZeroElimination};
        Self { stages: [Subtract(dim), Bit, Subtract(1), ZeroElimination], cut: STAGES }
    }

    fn len<W: Word>(&self, block: &[W]) -> usize {
        fn run<W: Word>(stages: &[Component], items: &[W]) -> Vec<W> {
            stages.iter().fold(items.to_vec(), |items, stage| {
                let mut out = Vec::new();
                stage.apply(&items, &mut out);
                out
            })
        }
        let (on_words, on_bytes) = self.stages.split_at(self.cut);
        run::<u8>(on_bytes, cast_slice(&run(on_words, block))).len()
    }

    fn len_of_chunk(&self, Chunk { bytes, elem, .. }: &Chunk) -> usize {
        match elem.width {
            4 => native::<u32>(bytes, *elem).chunks(BLOCK).map(|block| self.len(block)).sum(),
            _ => native::<u64>(bytes, *elem).chunks(BLOCK).map(|block| self.len(block)).sum(),
        }
    }
}

impl fmt::Display for Chain {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut names: Vec<_> = self.stages.iter().map(Component::to_string).collect();
        names.insert(self.cut, "cut".into());
        f.write_str(&names.join(" "))
    }
}

/// Adds up every chain's output. Chains that start alike share that work.
struct Search<'a> {
    components: &'a [Component],
    lens: Vec<u32>,
}

impl Search<'_> {
    /// Goes on from `items`, the output of `depth` stages whose choices make up `index`.
    fn visit<W: Word>(&mut self, items: &[W], depth: usize, index: usize, cut: usize) {
        if cut == STAGES {
            self.visit::<u8>(cast_slice(items), depth, index, depth);
        }
        if depth == STAGES - 1 {
            let first = cut * self.lens.len() / (STAGES + 1) + index * REDUCERS.len();
            for (total, len) in self.lens[first..].iter_mut().zip(component::reduced_lens(items)) {
                *total += len;
            }
            return;
        }
        let mut out = Vec::new();
        for (choice, component) in self.components.iter().enumerate() {
            component.apply(items, &mut out);
            self.visit(&out, depth + 1, index * self.components.len() + choice, cut);
        }
    }

    /// Visits `count` blocks from all over `file`.
    fn sample(&mut self, file: &File, count: usize) {
        let blocks = file.chunks.iter().flat_map(|Chunk { bytes, elem, .. }| {
            bytes.chunks_exact(BLOCK * usize::from(elem.width)).map(|block| (block, *elem))
        });
        let blocks: Vec<_> = blocks.collect();
        for part in 0..count {
            match blocks[(2 * part + 1) * blocks.len() / (2 * count)] {
                (block, elem) if elem.width == 4 => {
                    self.visit(&native::<u32>(block, elem), 0, 0, STAGES);
                }
                (block, elem) => self.visit(&native::<u64>(block, elem), 0, 0, STAGES),
            }
        }
    }
}

fn ratio(file: &File, len: impl Fn(&Chunk) -> usize) -> f64 {
    let total = |len: &dyn Fn(&Chunk) -> usize| file.chunks.iter().map(len).sum::<usize>() as f64;
    total(&|chunk| chunk.bytes.len()) / total(&len)
}

/// The length of the real codec's payload, with which the components have to agree.
fn mpc_len(chunk: &Chunk) -> usize {
    let mut payload = Vec::new();
    mpc::encode(&chunk.bytes, chunk.elem, chunk.dim, &mut payload);
    // They treat a last, partial group differently.
    let group = 8 * usize::from(chunk.elem.width).pow(2);
    assert!(Chain::mpc(chunk.dim.into()).len_of_chunk(chunk).abs_diff(payload.len()) <= group + 1);
    payload.len()
}

fn smallest(costs: impl Iterator<Item = f64>) -> usize {
    costs.enumerate().min_by(|a, b| a.1.total_cmp(&b.1)).expect("some chain").0
}

fn print_mean(name: &str, ratios: Vec<f64>) {
    println!("| {name} | {:.3} |", corpus::geometric_mean(ratios.into_iter()));
}

fn main() {
    let argument = std::env::args().skip(1).find(|argument| !argument.starts_with("--"));
    let blocks = argument.map_or(8, |text| text.parse().expect("a number of blocks"));
    let (files, components) = (corpus::load(), component::all());
    let chains = Chain::all(&components);
    println!("{} chains on {blocks} blocks of each of {} files.\n", chains.len(), files.len());
    println!("| file | best chain | its ratio | MPC's ratio |\n| --- | --- | --- | --- |");

    let mut log_lens = vec![0.0; chains.len()];
    let (mut own_bests, mut by_mpc) = (Vec::new(), Vec::new());
    for file in &files {
        let mut search = Search { components: &components, lens: vec![0; chains.len()] };
        search.sample(file, blocks);
        let logs = || search.lens.iter().map(|&len| f64::from(len).ln());
        log_lens.iter_mut().zip(logs()).for_each(|(sum, log)| *sum += log);
        let best = chains[smallest(logs())];
        let ratios = (ratio(file, |chunk| best.len_of_chunk(chunk)), ratio(file, mpc_len));
        println!("| {} | {best} | {:.3} | {:.3} |", file.name, ratios.0, ratios.1);
        own_bests.push(ratios.0);
        by_mpc.push(ratios.1);
    }

    println!("\n| chain for all files | ratio, geometric mean |\n| --- | --- |");
    print_mean("each file's own best", own_bests);
    print_mean("MPC, with the sniffer's dim", by_mpc);
    let best = chains[smallest(log_lens.into_iter())];
    for (role, chain) in [("best", best), ("the paper's best", Chain::mpc(6))] {
        let ratios = files.iter().map(|file| ratio(file, |chunk| chain.len_of_chunk(chunk)));
        print_mean(&format!("{role}: {chain}"), ratios.collect());
    }
}
