//! What things cost, counted in bytes and calls so that the machine's speed does not matter.

use super::{CHUNK, config, content, decode, open};
use crate::engine::{Config, Cursor, Engine};
use crate::store::sim::{Change, SimDisk};
use crate::store::{Access, ChunkSize, Flush, MAX_FILE_SIZE, Seek};

fn bytes_written(disk: &SimDisk) -> usize {
    let log = std::mem::take(&mut disk.0.lock().log);
    log.iter()
        .map(|change| if let Change::Write(_, bytes) = change { bytes.len() } else { 0 })
        .sum()
}

#[test]
fn opening_and_syncing_one_more_chunk_cost_the_same_at_any_size() {
    let engine = Engine::start(config(Access::Exclusive)).unwrap();
    for chunks in [100, 10_000] {
        let disk = SimDisk::holding(Vec::new());
        let file = open(&engine, &disk);
        (0..chunks).for_each(|chunk| file.write(chunk * CHUNK as u64, &[1; CHUNK]).unwrap());
        file.close().and(file.settle()).unwrap();
        bytes_written(&disk);
        disk.0.lock().bytes_read = 0;

        let file = open(&engine, &disk);
        file.write(chunks * CHUNK as u64, &[2; CHUNK]).unwrap();
        file.sync(Flush::All).unwrap();
        assert!(bytes_written(&disk) < 6000);
        assert!(disk.0.lock().bytes_read < 9000);
    }
}

#[test]
fn past_a_clients_cache_a_stream_takes_a_call_for_each_record_and_a_lone_read_one_page() {
    const MIB: usize = 1 << 20;
    let config = || Config { chunk_size: ChunkSize::near(MIB), ..config(Access::Shared) };
    let (disk, bytes) =
        (SimDisk::holding(Vec::new()), content(16 * MIB, &mut fastrand::Rng::with_seed(1)));
    let file = open(&Engine::start(config()).unwrap(), &disk);
    file.write(0, &bytes).and(file.close()).unwrap();
    // The calls and the bytes that reads at these offsets take.
    let cost = |offsets: Vec<usize>, len: usize| {
        let (file, cursor) = (open(&Engine::start(config()).unwrap(), &disk), Cursor::default());
        let counts = || {
            let state = disk.0.lock();
            (state.calls, state.bytes_read as usize)
        };
        let before = counts();
        for at in offsets {
            assert!(file.read(at as u64, len, &cursor).unwrap() == bytes[at..at + len]);
        }
        (counts().0 - before.0, counts().1 - before.1)
    };
    let (calls, fetched) = cost((0..16 * MIB).step_by(MIB / 8).collect(), MIB / 8);
    assert!(calls <= 16 + 4 && fetched < disk.bytes().len() + MIB / 4, "{calls}, {fetched}");
    let (_, fetched) = cost(vec![5 * MIB + 4096], 4096);
    assert!(fetched < MIB / 4, "{fetched}");
}

#[test]
fn a_header_rewritten_between_appends_does_not_compress_its_chunk_again() {
    let engine =
        Engine::start(Config { chunk_size: ChunkSize::near(1 << 20), ..config(Access::Exclusive) })
            .unwrap();
    let (disk, mut random) = (SimDisk::holding(Vec::new()), fastrand::Rng::with_seed(1));
    let file = open(&engine, &disk);
    for step in 0..200 {
        file.write(4096 + step * 40_000, &content(40_000, &mut random)).unwrap();
        file.write(0, &content(4096, &mut random)).unwrap();
        file.sync(Flush::Data).unwrap();
    }
    // Once as it arrives, and once when its chunk is complete.
    assert!(engine.status().bytes_in < 200 * 44_096 * 21 / 10, "{}", engine.status().bytes_in);
}

#[test]
fn overwriting_reuses_space_even_without_hole_punching() {
    let engine = Engine::start(config(Access::Exclusive)).unwrap();
    let (disk, mut random) = (SimDisk::holding(Vec::new()), fastrand::Rng::with_seed(1));
    disk.0.lock().cannot_punch = true;
    let mut model = content(200 * CHUNK, &mut random);
    let file = open(&engine, &disk);
    file.write(0, &model).unwrap();
    file.close().unwrap();
    let fresh = disk.bytes().len();
    // Thirty times its size in all.
    for _ in 0..900 {
        // Opened anew each time, so that only the free space listed in the header is known.
        let file = open(&engine, &disk);
        for _ in 0..20 {
            let new = content(random.usize(1..CHUNK * 2 / 3), &mut random);
            let at = random.usize(..model.len() - new.len());
            file.write(at as u64, &new).unwrap();
            model[at..][..new.len()].copy_from_slice(&new);
        }
        file.close().and(file.settle()).unwrap();
        bytes_written(&disk);
    }
    let now = disk.bytes().len();
    assert!(now < fresh * 2, "{fresh} bytes grew to {now}");
    assert!(decode(disk.bytes()).unwrap() == model);
}

#[test]
fn the_largest_file_is_cheap_and_a_larger_one_is_refused() {
    let (engine, disk) =
        (Engine::start(config(Access::Exclusive)).unwrap(), SimDisk::holding(Vec::new()));
    let file = open(&engine, &disk);
    file.write(MAX_FILE_SIZE - 3, b"end").unwrap();
    assert_eq!(file.write(MAX_FILE_SIZE - 2, b"end"), Err(crate::error::Error::TooLarge));
    assert_eq!(file.set_size(MAX_FILE_SIZE + 1), Err(crate::error::Error::TooLarge));
    file.close().unwrap();
    assert!(disk.bytes().len() < 16 << 10);

    let file = open(&engine, &disk);
    assert_eq!(file.seek(0, Seek::Data), Ok(MAX_FILE_SIZE - CHUNK as u64));
    assert_eq!(&*file.read(MAX_FILE_SIZE - 4, 100, &Cursor::default()).unwrap(), b"\0end");
    file.set_size(5).and(file.flush()).unwrap();
    assert_eq!(decode(disk.bytes()).unwrap(), [0; 5]);
}

#[test]
fn a_small_file_takes_no_more_blocks_than_plain() {
    let engine = Engine::start(config(Access::Exclusive)).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    for len in [1, 4096, 4097, 8192, 16_384, 16_385, 20_480, 65_536] {
        let mut noise = vec![0; len];
        random.fill(&mut noise);
        for bytes in [noise, content(len, &mut random)] {
            let disk = SimDisk::holding(Vec::new());
            let file = open(&engine, &disk);
            file.write(0, &bytes).unwrap();
            file.close().unwrap();
            assert!(disk.bytes().len().div_ceil(4096) <= len.div_ceil(4096), "{len}");
        }
    }
}
