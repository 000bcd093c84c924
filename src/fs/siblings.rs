//! Read-ahead across small files: a reader that has opened two neighbours in a directory gets the
//! next ones fetched and decoded. Neighbours may be so by any order that programs go by.

use std::collections::{HashMap, VecDeque};
use std::ffi::{CString, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use crossbeam::channel::{self, Receiver, Sender};
use rustix::fs::{Dir, FileType, Mode, OFlags};

use super::Fs;
use super::locate::stat;
use super::nodes::{Identity, Node};
use super::open::Fd;
use crate::error::{Result, contain};
use crate::store::{BLOCK, ClientCache, Disk, FileDisk};

/// A larger file is worth its own read-ahead.
pub const SMALL_FILE: u64 = 256 << 10;
/// Of a larger directory, only so many files are foreseen.
const MOST_NAMES: usize = 1 << 16;
/// How many files the disk is asked for ahead of the reader. The nearer half are decoded.
const MOST_AHEAD: usize = 16;
/// A directory is listed once so many of its files have been opened in a row.
const OPENS_TO_LIST: usize = 3;

/// With its inode number.
type Fetched = (Arc<FileDisk>, u64);
type Opening = (Arc<Node>, OsString, Interest);

/// What a reader wants of each file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// Its size, where only the header tells that.
    #[default]
    Header,
    /// The bytes of a small stored file that the kernel has not cached.
    Content,
}

pub struct Siblings(Sender<Opening>, Receiver<Opening>);

impl Siblings {
    pub fn new() -> Self {
        let (sender, receiver) = channel::bounded(MOST_AHEAD);
        Self(sender, receiver)
    }

    /// Never waits.
    pub fn note_opened(&self, node: &Node, interest: Interest) {
        let _ = node.last_name().map(|(parent, name)| self.0.try_send((parent, name, interest)));
    }
}

/// A directory's regular files.
struct Listing {
    names: Vec<CString>,
    numbers: HashMap<Vec<u8>, usize>,
    /// For each order, the number of the name that follows each.
    orders: Vec<Vec<usize>>,
}

impl Listing {
    fn new(files: Vec<(CString, u64)>) -> Self {
        let name = |number: usize| files[number].0.to_bytes();
        let after = |rank: &dyn Fn(usize) -> u64| {
            let mut sorted: Vec<_> = (0..files.len()).collect();
            sorted.sort_by_key(|number| (rank(*number), name(*number)));
            let mut next = vec![usize::MAX; files.len()];
            sorted.windows(2).for_each(|pair| next[pair[0]] = pair[1]);
            next
        };
        // As listed, by name, by the numbers in names, and by inode.
        let orders = vec![
            after(&|number| number as u64),
            after(&|_| 0),
            after(&|number| name(number).len() as u64),
            after(&|number| files[number].1),
        ];
        let numbers = (0..files.len()).map(|number| (name(number).to_vec(), number)).collect();
        Self { names: files.into_iter().map(|(name, _)| name).collect(), numbers, orders }
    }

    fn read(dir: &Fd) -> Result<Self> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let entries = Dir::new(rustix::fs::openat(dir, c".", flags, Mode::empty())?)?.flatten();
        let files = entries.filter(|entry| entry.file_type() == FileType::RegularFile);
        Ok(Self::new(files.take(MOST_NAMES).map(|it| (it.file_name().into(), it.ino())).collect()))
    }

    /// The files that come after `second`, if that comes just after `first`.
    fn following(&self, first: &[u8], second: &[u8]) -> Option<impl Iterator<Item = usize>> {
        let (first, second) = (*self.numbers.get(first)?, *self.numbers.get(second)?);
        let order = self.orders.iter().find(|order| order[first] == second)?;
        let next = |number: &usize| Some(order[*number]).filter(|next| *next != usize::MAX);
        Some(std::iter::successors(next(&second), next))
    }
}

/// A reader's way through one directory.
#[derive(Default)]
struct Walk {
    dir: Option<Identity>,
    opens: usize,
    last: OsString,
    interest: Interest,
    listing: Option<Listing>,
    /// How many files in a row were neighbours.
    streak: usize,
    /// The next files, each open while it waits to be decoded.
    ahead: VecDeque<(usize, Option<Fetched>)>,
}

impl Fs {
    /// The background thread.
    pub fn read_siblings_ahead(&self) -> ! {
        let (mut walk, openings) = (Walk::default(), &self.siblings.1);
        loop {
            let is_idle = walk.dir.is_none();
            let next = if is_idle {
                openings.recv().ok()
            } else {
                openings.recv_timeout(super::GLANCE).ok()
            };
            match next {
                // The reader finds out by itself what fails here.
                Some(opening) => _ = contain(|| self.follow(&mut walk, opening)),
                None => walk = Walk::default(),
            }
        }
    }

    fn follow(&self, walk: &mut Walk, (parent, name, interest): Opening) -> Result<()> {
        if walk.dir != Some(parent.identity) {
            *walk = Walk { dir: Some(parent.identity), ..Walk::default() };
        }
        walk.interest = walk.interest.max(interest);
        let last = std::mem::replace(&mut walk.last, name);
        if last == walk.last {
            return Ok(());
        }
        walk.opens += 1;
        // Where reads go past the page cache, the bytes would cross the network twice.
        if walk.opens < OPENS_TO_LIST || self.options.client_cache != ClientCache::Coherent {
            return Ok(());
        }
        let dir = self.locate(&parent)?;
        let listing = match &mut walk.listing {
            Some(listing) => listing,
            none => none.insert(Listing::read(&dir)?),
        };
        let Some(following) = listing.following(last.as_bytes(), walk.last.as_bytes()) else {
            walk.streak = 0;
            return Ok(());
        };
        walk.streak += 1;
        let wanted: Vec<_> = following.take(MOST_AHEAD.min(2 * walk.streak)).collect();
        walk.ahead.retain(|(number, _)| wanted.contains(number));
        for number in wanted {
            if walk.ahead.iter().all(|(known, _)| *known != number) {
                walk.ahead.push_back((number, fetch(&dir, &listing.names[number], walk.interest)));
            }
        }
        let nearer = walk.ahead.iter_mut().take(MOST_AHEAD / 2);
        for (disk, inode) in nearer.filter_map(|(_, fetched)| fetched.take()) {
            self.engine.decode_ahead(disk, inode, SMALL_FILE);
        }
        Ok(())
    }
}

/// Gives the file if it is to be decoded.
fn fetch(dir: &Fd, name: &CString, interest: Interest) -> Option<Fetched> {
    let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let open = |more| rustix::fs::openat(dir, name, flags | more, Mode::empty());
    let file = open(OFlags::NOATIME).or_else(|_| open(OFlags::empty())).ok()?;
    let disk = FileDisk::reading(file.into());
    if interest == Interest::Header {
        disk.will_read(0..2 * BLOCK);
        return None;
    }
    let stat = stat(&disk).ok().filter(|stat| stat.stx_size <= SMALL_FILE)?;
    disk.will_read(0..stat.stx_size);
    (Identity::of(&stat).kind() == FileType::RegularFile).then(|| (Arc::new(disk), stat.stx_ino))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_neighbours_in_any_order_tell_the_rest_and_strangers_tell_nothing() {
        let files = [("10", 7), ("2", 9), ("9", 5), ("1", 8), ("11", 6)];
        let listing =
            Listing::new(files.map(|(name, inode)| (CString::new(name).unwrap(), inode)).into());
        let after = |first: &str, second: &str| {
            let following = listing.following(first.as_bytes(), second.as_bytes());
            following.map(|numbers| numbers.map(|it| files[it].0).collect::<Vec<_>>().join(" "))
        };
        assert_eq!(after("10", "2").unwrap(), "9 1 11");
        assert_eq!(after("1", "10").unwrap(), "11 2 9");
        assert_eq!(after("9", "10").unwrap(), "11");
        assert_eq!(after("9", "11").unwrap(), "10 1 2");
        assert_eq!([after("2", "11"), after("2", "none")], [None, None]);
    }
}
