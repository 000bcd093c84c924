//! Remembers where a file's bytes were first seen, by one anchor in every block.
//!
//! An anchor is the place in its block whose eight bytes have the highest hash. That depends on the
//! bytes and not on where blocks start, so two copies share most anchors at any alignment.

use twox_hash::XxHash3_64;

use crate::codec::parts::lane::vectorised;

pub const BLOCK: usize = 4096;
/// The bytes that name an anchor.
const NAME: usize = 256;
/// An entry is a name of this many bits above the low bits of a place.
const NAME_BITS: u32 = 24;
const PLACE_BITS: u32 = 64 - NAME_BITS;
/// The table grows to this many entries, one for each block of 1 GiB. Then new ones displace old.
const MOST_ENTRIES: usize = 1 << 18;

#[derive(Clone, Copy)]
pub struct Anchor {
    /// Where it is in its chunk.
    pub at: usize,
    name: u64,
}

/// The highest hash at `N` places from the start of `bytes`.
#[inline(always)]
fn highest<const N: usize>(bytes: &[u8]) -> u32 {
    let mut best = [0u32; 8];
    for start in (0..N).step_by(32) {
        let stretch: &[u8; 40] = bytes[start..].first_chunk().expect("bytes after the block");
        for phase in 0..4 {
            let words = |at: usize| bytemuck::pod_read_unaligned::<[u32; 8]>(&stretch[at..at + 32]);
            let (low, high) = (words(phase), words(phase + 4));
            for lane in 0..8 {
                best[lane] = best[lane].max(hash(low[lane], high[lane]));
            }
        }
        // Keeps the vectoriser to the lanes.
        std::hint::black_box(());
    }
    best.into_iter().fold(0, u32::max)
}

#[inline(always)]
fn hash(low: u32, high: u32) -> u32 {
    (low ^ high.rotate_left(13)).wrapping_mul(0x9e37_79b1)
}

/// The anchors of a chunk, in order. Where bytes repeat every few places there are none.
pub fn find(bytes: &[u8]) -> Vec<Anchor> {
    const PART: usize = 256;
    let word = |at: usize| bytemuck::pod_read_unaligned(&bytes[at..at + 4]);
    let mut anchors = Vec::with_capacity(bytes.len() / BLOCK);
    vectorised!(for block in 0..bytes.len().saturating_sub(NAME + 24) / BLOCK {
        let (mut best, mut at) = (0, block * BLOCK);
        for part in (at..at + BLOCK).step_by(PART) {
            let found = highest::<PART>(&bytes[part..]);
            (best, at) = if found > best { (found, part) } else { (best, at) };
        }
        while highest::<32>(&bytes[at..]) != best {
            at += 32;
        }
        while hash(word(at), word(at + 4)) != best {
            at += 1;
        }
        if bytes[at + 24..][..NAME - 24] != bytes[at + 48..][..NAME - 24] {
            let name = XxHash3_64::oneshot(&bytes[at..at + NAME]) >> PLACE_BITS;
            anchors.push(Anchor { at, name: name.max(1) });
        }
    });
    anchors
}

#[derive(Default)]
pub struct Index {
    /// Zero where there is none.
    entries: Vec<u64>,
    added: usize,
}

impl Index {
    /// How far back from its place in the chunk at `offset` an anchor of the same name was added.
    pub fn distance(&self, offset: u64, anchor: Anchor) -> Option<u64> {
        let entry = *self.entries.get(anchor.name as usize & self.entries.len().wrapping_sub(1))?;
        let place = offset + anchor.at as u64;
        let distance = place.wrapping_sub(entry) % (1 << PLACE_BITS);
        (entry >> PLACE_BITS == anchor.name && distance <= place).then_some(distance)
    }

    pub fn add(&mut self, offset: u64, anchor: Anchor) {
        self.added += 1;
        if self.added * 4 > self.entries.len() && self.entries.len() < MOST_ENTRIES {
            let larger = vec![0; (4 * self.entries.len()).max(1024)];
            let old = std::mem::replace(&mut self.entries, larger);
            old.into_iter().filter(|&entry| entry != 0).for_each(|entry| self.put(entry));
        }
        self.put(anchor.name << PLACE_BITS | ((offset + anchor.at as u64) % (1 << PLACE_BITS)));
    }

    fn put(&mut self, entry: u64) {
        let slot = (entry >> PLACE_BITS) as usize % self.entries.len();
        self.entries[slot] = entry;
    }
}
