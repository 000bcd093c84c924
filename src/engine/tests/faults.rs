//! A disk that fails or fills up.

use std::sync::Arc;

use super::workload::{Step, check_survivor, first_content};
use super::{CHUNK, config, content, decode, open, read_all};
use crate::engine::{Engine, File};
use crate::error::{Errno, Error};
use crate::store::sim::{Platter, SimDisk};
use crate::store::{Access, Flush};

/// Runs a workload with some calls failing. It stops at the first error, as a program would.
/// Gives the number of backing calls, and whether the writer was told of a failure.
fn run_failing(seed: u64, failing: std::ops::Range<u64>) -> (u64, bool) {
    let mut random = fastrand::Rng::with_seed(seed);
    let engine =
        Engine::start(config(if seed % 3 == 2 { Access::Shared } else { Access::Exclusive }))
            .unwrap();
    let first = first_content(&mut random);
    let disk = SimDisk::holding(first.clone());
    disk.0.lock().failing = failing.clone();
    let mut file = open(&engine, &disk);
    let mut versions = vec![first.clone()];
    let (mut closed, mut synced, mut told) = (0, 0, false);
    for number in 1..=16 {
        let mut version = versions.last().unwrap().clone();
        let step =
            if number == 16 { Step::Sync } else { Step::random(version.len(), 3, &mut random) };
        step.model(&mut version);
        versions.push(version);
        told = step.run(&mut file, || open(&engine, &disk)).is_err();
        match step {
            _ if told => break,
            Step::Sync => (closed, synced) = (number, number),
            Step::Flush | Step::Reopen => closed = number,
            _ => {}
        }
    }
    let _ = file.close();

    let context = format!("seed {seed}, calls {failing:?} failing, {:?}", disk.0.lock().log);
    let found = decode(disk.bytes()).unwrap_or_else(|error| panic!("{context}: {error}"));
    assert_eq!(check_survivor(&found, &versions[closed..]), Ok(()), "{context}");
    let mut platter = Platter::new(first);
    disk.0.lock().log.iter().for_each(|change| platter.advance(change));
    let found = decode(platter.after_power_loss(&mut random))
        .unwrap_or_else(|error| panic!("{context}, then no power: {error}"));
    assert_eq!(check_survivor(&found, &versions[synced..]), Ok(()), "{context}, then no power");
    (disk.0.lock().calls, told)
}

#[test]
fn eio_at_any_backing_call_is_reported_or_harmless() {
    let mut reported = 0;
    for seed in 0..24 {
        let (calls, told) = run_failing(seed, 0..0);
        assert!(!told);
        for call in 0..calls {
            reported += usize::from(run_failing(seed, call..call + 1).1);
            run_failing(seed, call..u64::MAX);
        }
    }
    assert!(reported > 500, "only {reported} failures reached the writer");
}

/// An open file that has been given more than its disk holds, and those bytes.
fn overfilled() -> (Engine, Arc<SimDisk>, Arc<File>, Vec<u8>) {
    let (engine, disk) =
        (Engine::start(config(Access::Exclusive)).unwrap(), SimDisk::holding(Vec::new()));
    let data = content(6 * CHUNK, &mut fastrand::Rng::with_seed(1));
    disk.0.lock().capacity = Some(2 * CHUNK as u64);
    let file = open(&engine, &disk);
    file.write(0, &data).unwrap();
    (engine, disk, file, data)
}

#[test]
fn a_disk_that_is_full_for_a_while_loses_nothing() {
    let (_engine, disk, file, data) = overfilled();
    assert_eq!(file.sync(Flush::Data), Err(Error::Os(Errno::NOSPC)));
    assert_eq!(file.write(data.len() as u64, b"more"), Err(Error::Os(Errno::NOSPC)));
    assert!(read_all(&file).unwrap() == data);

    disk.0.lock().capacity = None;
    file.close().unwrap();
    file.check_losses(0).unwrap();
    assert!(decode(disk.bytes()).unwrap() == data);
}

#[test]
fn appends_that_overtake_each_other_leave_no_hole_on_a_full_disk() {
    // The second start is in the middle of a chunk, which these appends can never fill.
    for start in [0, CHUNK / 2] {
        let (engine, disk) =
            (Engine::start(config(Access::Exclusive)).unwrap(), SimDisk::holding(Vec::new()));
        let data = content(8 * CHUNK, &mut fastrand::Rng::with_seed(1));
        disk.0.lock().capacity = Some(2 * CHUNK as u64);
        let file = open(&engine, &disk);
        file.write(0, &data[..start]).unwrap();
        file.flush().unwrap();
        for chunk in [1, 5, 4, 7, 6, 0, 3, 2] {
            let range = start.max(chunk * CHUNK)..(chunk + 1) * CHUNK;
            file.write(range.start as u64, &data[range]).unwrap();
        }
        // The refusal shows that storing has begun with no flush.
        assert_eq!(file.write(data.len() as u64, b"more"), Err(Error::Os(Errno::NOSPC)));
        assert_eq!(file.close(), Err(Error::Os(Errno::NOSPC)));
        let kept = decode(disk.bytes()).unwrap();
        assert!(kept.len() >= 2 * CHUNK && data.starts_with(&kept), "from {start}");
    }
}

#[test]
fn a_disk_that_stays_full_leaves_a_prefix_which_can_be_truncated() {
    let (engine, disk, file, data) = overfilled();
    assert_eq!(file.close(), Err(Error::Os(Errno::NOSPC)));
    assert!(decode(disk.bytes()).unwrap() == data[..3 * CHUNK]);
    assert_eq!(engine.status().dirty_bytes, 0);
    assert_eq!(engine.status().errors.failed_writes, 1);

    disk.0.lock().capacity = Some(0);
    open(&engine, &disk).set_size(0).unwrap();
    assert!(disk.bytes().is_empty());
}
