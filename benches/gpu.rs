//! MPC on this machine's GPU beside one CPU core, on a directory of data. Run by `tools/test-gpu`.
//!
//! Times are by the wall clock and from host memory to host memory, as a mount would see them.

#[path = "codecs/corpus.rs"]
mod corpus;

use std::time::Instant;

use floatfs::codec::papers::gpu::{Device, GpuError, Task, find_card};
use floatfs::codec::papers::mpc;

/// Runs `work`, which goes through `bytes` once, and prints its best rate.
fn report(name: &str, bytes: usize, mut work: impl FnMut()) {
    let runs = (0..3).map(|_| {
        let start = Instant::now();
        work();
        bytes as f64 / start.elapsed().as_secs_f64() / 1e6
    });
    println!("| {name} | {:.0} |", runs.fold(0.0, f64::max));
}

fn main() -> Result<(), GpuError> {
    let card = find_card()?;
    let mut device = Device::open(&card)?;
    let files = corpus::load();
    let chunks = files.iter().flat_map(|file| &file.chunks);
    let tasks: Vec<_> =
        chunks.map(|it| Task { bytes: &it.bytes, elem: it.elem, dim: it.dim }).collect();
    let payloads: Vec<_> = tasks.iter().map(Task::encode_on_cpu).collect();
    let pairs = || tasks.iter().zip(&payloads);
    let bytes = tasks.iter().map(|task| task.bytes.len()).sum();
    let ratios = pairs().map(|(task, payload)| task.bytes.len() as f64 / payload.len() as f64);
    let ratio = corpus::geometric_mean(ratios);
    files.iter().for_each(|file| eprintln!("{}: {} chunks", file.name, file.chunks.len()));
    println!("{}, at a ratio of {ratio:.3}.\n", card.name);
    println!("| MPC | MB/s |\n| --- | --- |");

    report("compress, one core", bytes, || tasks.iter().for_each(|it| drop(it.encode_on_cpu())));
    for (batch, checked) in [(1, false), (6, false), (6, true)] {
        let check = if checked { ", checked on the CPU" } else { "" };
        report(&format!("compress, GPU, batches of {batch}{check}"), bytes, || {
            for tasks in tasks.chunks(batch) {
                let payloads = device.encode(tasks).expect("the GPU compresses");
                assert!(!checked || tasks.iter().zip(payloads).all(|(it, by)| it.is_held_by(&by)));
            }
        });
    }

    let mut out = vec![0; tasks.iter().map(|task| task.bytes.len()).max().unwrap_or(0)];
    report("decompress, one core", bytes, || {
        for (task, payload) in pairs() {
            mpc::decode(payload, task.elem, &mut out[..task.bytes.len()]).expect("decodes");
        }
    });
    report("decompress, GPU", bytes, || {
        for (task, payload) in pairs() {
            device.decode(payload, task.elem, &mut out[..task.bytes.len()]).expect("decodes");
        }
    });
    Ok(())
}
