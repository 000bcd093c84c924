//! The sniffer and every encoder, on any bytes. The first byte picks the effort and the codec.

#![no_main]

use floatfs::codec;
use floatfs::select::{samples, Compressor, Effort, FileMemory, GpuMode, Settings};

fn seeds() -> impl Iterator<Item = Vec<u8>> {
    let starts = samples::all()
        .into_iter()
        .map(|sample| sample.bytes[..sample.bytes.len().min(20_000)].to_vec());
    starts.flat_map(|bytes| [253, 254, 255].map(|choice| [&[choice], &bytes[..]].concat()))
}

libfuzzer_sys::fuzz_target!(init: floatfs_fuzz::plant(seeds()), |input: &[u8]| {
    let [choice, bytes @ ..] = input else { return };
    let effort = [Effort::Fast, Effort::Default, Effort::Max][usize::from(choice % 3)];
    let codec = codec::names().get(usize::from(choice / 3)).copied();
    let compressor = Compressor::new(Settings { effort, codec, gpu: GpuMode::Off }).unwrap();
    // The second time, it starts from what the first has learnt.
    let mut memory = FileMemory::default();
    for bytes in [bytes, &bytes[bytes.len() / 7..]] {
        let (mut payload, mut back) = (Vec::new(), vec![0xaa; bytes.len()]);
        assert_eq!(compressor.compress(bytes, &mut memory, &mut payload).rejected, None);
        assert!(payload.len() <= bytes.len() + codec::MAX_OVERHEAD);
        codec::decode(&payload, &mut back).unwrap();
        assert!(back == bytes);
    }
});
