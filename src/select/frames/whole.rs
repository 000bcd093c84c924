//! A whole file in memory, compressed as a store would have it. For tests and benchmarks.

use std::ops::Range;

use super::{Finder, MAX_DEPTH, Past};
use crate::codec::DecodeError;
use crate::codec::pages::{MAX_PAGES, Paged, Shared};
use crate::select::{Compressor, FileMemory, Job, Pace, Settings, effort};

/// The pages of a file, or of as much of it as has been compressed.
pub struct Whole<'a> {
    bytes: &'a [u8],
    pub chunks: Vec<Paged>,
    /// Where each page ends, and its depth.
    pub pages: Vec<(usize, u8)>,
    /// The time spent in the finder.
    pub scanning: std::time::Duration,
}

impl Past for Whole<'_> {
    fn read(&self, offset: u64, out: &mut [u8]) -> Option<u8> {
        let range = offset as usize..offset as usize + out.len();
        assert!(range.end <= self.pages.last()?.0, "read beyond the past");
        out.copy_from_slice(&self.bytes[range.clone()]);
        Some(self.depth(range))
    }
}

impl<'a> Whole<'a> {
    /// Panics if a chunk is rejected, or breaks one of the format's limits.
    pub fn compress(bytes: &'a [u8], settings: Settings) -> Self {
        let compressor = Compressor::new(settings).expect("valid settings");
        let (mut finder, mut memory) = (Finder::default(), FileMemory::default());
        let mut whole =
            Self { bytes, chunks: Vec::new(), pages: Vec::new(), scanning: Default::default() };
        let chunk_len = effort::chunk_size(settings.effort);
        for (mut at, bytes) in (0..).step_by(chunk_len).zip(bytes.chunks(chunk_len)) {
            let (started, mut out) = (std::time::Instant::now(), Paged::default());
            let echoes = finder.scan(settings.effort, at as u64, bytes, &whole);
            whole.scanning += started.elapsed();
            let job = Job {
                bytes,
                pace: Pace::Full,
                memory: &mut memory,
                echoes: Some(&echoes),
                out: &mut out,
            };
            assert_eq!(compressor.compress_batch(&mut [job])[0].rejected, None);
            assert!(out.pages.len() <= MAX_PAGES);
            for page in &out.pages {
                assert!(page.sources.iter().all(|source| source.end <= at as u64));
                let depths = page
                    .sources
                    .iter()
                    .map(|source| 1 + whole.depth(source.start as usize..source.end as usize));
                let depth = depths.max().unwrap_or(0);
                assert!(depth <= MAX_DEPTH);
                at += page.len;
                whole.pages.push((at, depth));
            }
            whole.chunks.push(out);
        }
        whole
    }

    /// The depth of the deepest page in `range`.
    fn depth(&self, range: Range<usize>) -> u8 {
        let number = |at| self.pages.partition_point(|page| page.0 <= at);
        self.pages[number(range.start)..=number(range.end - 1)]
            .iter()
            .map(|page| page.1)
            .max()
            .unwrap_or(0)
    }

    /// About the bytes that the chunks take in a store.
    pub fn size(&self) -> usize {
        self.chunks.iter().map(Paged::size).sum()
    }

    /// The file, from nothing but its pages.
    pub fn decode(&self) -> Result<Vec<u8>, DecodeError> {
        let mut file = Vec::with_capacity(self.bytes.len());
        for paged in &self.chunks {
            let lens: Vec<usize> = paged.pages.iter().map(|page| page.len).collect();
            let shared = Shared::parse(&paged.shared, &lens)?;
            for (number, (page, body)) in paged.iter().enumerate() {
                let sources = page
                    .sources
                    .iter()
                    .map(|source| &file[source.start as usize..source.end as usize]);
                let (base, start) = (sources.collect::<Vec<_>>().concat(), file.len());
                file.resize(start + page.len, 0);
                shared.decode(number, body, &base, &mut file[start..])?;
            }
        }
        Ok(file)
    }
}
