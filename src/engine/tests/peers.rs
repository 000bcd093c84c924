//! What a mount sees of a file while others write it.

use std::collections::HashMap;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use rustix::fs::{AtFlags, statx};
use tempfile::NamedTempFile;

use super::{CHUNK, config, content, open_real, read_all, waiting};
use crate::engine::{Engine, File};
use crate::store::times::Times;
use crate::store::{Access, BLOCK, STATS};
use crate::sys::LockKind;
use crate::testing::seeds;

const SIZE: usize = 4 * CHUNK;

/// A stored file, open on so many mounts.
fn mounts<const N: usize>(access: Access) -> (NamedTempFile, [Engine; N], [Arc<File>; N]) {
    let path = NamedTempFile::new().unwrap();
    let engines = [(); N].map(|()| Engine::start(config(access)).unwrap());
    let files = engines.each_ref().map(|engine| open_real(engine, &path, 1));
    let bytes = content(SIZE, &mut fastrand::Rng::with_seed(0));
    files[0].touching(|| files[0].write(0, &bytes)).and(files[0].flush()).unwrap();
    files.iter().for_each(|file| file.catch_up());
    (path, engines, files)
}

#[test]
fn the_time_of_a_flushed_file_has_stood_for_no_other_content() {
    for seed in seeds(12) {
        let mut random = fastrand::Rng::with_seed(seed);
        let (_path, _engines, files) =
            mounts::<3>([Access::Node, Access::Shared][seed as usize % 2]);
        // What each mount's kernel would have cached under each time.
        let mut cached = HashMap::new();
        for step in 0..30 {
            let writer = &files[random.usize(..2)];
            let (at, len) = (random.usize(..2 * CHUNK), random.usize(1..2 * CHUNK));
            let bytes = content(len, &mut random);
            waiting(|| writer.touching(|| writer.write(at as u64, &bytes))).unwrap();
            let mut look = |catches_up: bool| {
                let is_same = files.iter().enumerate().map(|(mount, file)| {
                    catches_up.then(|| file.catch_up());
                    let (time, now) = (file.times().unwrap().modified, read_all(file).unwrap());
                    *cached.entry((mount, time)).or_insert_with(|| now.clone()) == now
                });
                is_same.collect::<Vec<_>>()
            };
            look(random.bool());
            if random.bool() {
                for writer in &files[..2] {
                    waiting(|| writer.flush()).unwrap();
                    look(random.bool());
                }
                assert_eq!(look(true), [true; 3], "seed {seed}, step {step}");
            }
        }
    }
}

#[test]
fn a_commit_shows_its_time_under_a_lease_that_background_work_began() {
    for access in [Access::Node, Access::Shared] {
        let (_path, _engines, [writer, reader]) = mounts(access);
        let before = reader.times().unwrap();
        // The lease lasts for as long as ordered writes are dirty.
        let write = || {
            writer.write(0, b"new")?;
            writer.step(|_| Ok(()))?;
            writer.touch();
            writer.commit(None)?;
            reader.catch_up();
            reader.times()
        };
        assert!(waiting(|| writer.in_order(write)).unwrap().modified > before.modified);
    }
}

#[test]
fn an_overwrite_gets_no_time_that_its_records_may_give_the_backing_file() {
    let (_path, _engines, [file]) = mounts(Access::Node);
    for _ in 0..20 {
        std::thread::sleep(Duration::from_millis(5));
        file.touch();
        let tick = rustix::time::clock_gettime(rustix::time::ClockId::RealtimeCoarse);
        assert_ne!(file.times().unwrap().modified, UNIX_EPOCH + Duration::try_from(tick).unwrap());
    }
}

#[test]
fn a_commit_shows_its_own_time_on_a_store_with_a_coarser_clock() {
    let (path, _engines, [file]) = mounts(Access::Shared);
    let (times, header) = (file.times().unwrap(), file.state.lock().header_timestamps);
    let mut stat = statx(path.as_file(), c"", AtFlags::EMPTY_PATH, STATS).unwrap();
    stat.stx_mtime.tv_nsec = 0;
    stat.stx_ctime = stat.stx_mtime;
    assert_eq!(Times::shown(&stat, None, header).0, times);
    // As after `utimes`.
    stat.stx_ctime.tv_nsec = 1;
    assert_eq!(Times::shown(&stat, None, header).0, Times::of(&stat));
}

#[test]
fn a_header_that_fails_beside_a_writer_is_no_damage_until_that_has_left() {
    let (path, _engines, [other, reader]) = mounts(Access::Node);
    let (before, writer) = (read_all(&reader), &other.disk);
    writer.lock(LockKind::Write).unwrap();
    for at in [100, BLOCK + 100] {
        path.as_file().write_all_at(b"half a header", at).unwrap();
    }
    reader.refresh();
    assert!(before.is_ok() && read_all(&reader) == before);

    writer.lock(LockKind::None).unwrap();
    reader.refresh();
    assert!(reader.size().is_err());
}
