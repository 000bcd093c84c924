//! Directory prefetch: a reader that has opened two neighbours in a directory gets the
//! next ones fetched and decoded. Neighbours may be so by any order that programs go by.

use std::collections::{HashMap, VecDeque};
use std::ffi::{CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::{Dir, FileType, Mode, OFlags};

use super::files::{Files, SMALL_FILE};
use super::nodes::{Fd, Identity, Node};
use super::version::{Summary, Version};
use crate::error::Result;
use crate::store::ClientCache;

/// Of a larger directory, only so many files are foreseen.
const MOST_NAMES: usize = 1 << 16;
/// How many files are fetched ahead of the reader.
const MOST_AHEAD: usize = 16;
/// A directory is listed once so many of its files have been opened in a row.
const OPENS_TO_LIST: usize = 3;
/// How long what was fetched waits for the reader, and a listing for the next file.
const KEPT: Duration = Duration::from_millis(500);

/// What a reader wants of each file.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Interest {
    /// Its size, where only the header tells that.
    #[default]
    Header,
    /// The bytes of a small stored file that the kernel has not cached.
    Content,
}

pub struct Prefetch {
    files: Arc<Files>,
    walk: Mutex<Walk>,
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
    last: Option<(OsString, Instant)>,
    interest: Interest,
    listing: Option<Arc<Listing>>,
    /// How many files in a row were neighbours.
    streak: usize,
    /// The files that were asked for last, by their number in the listing.
    fetched: VecDeque<(usize, Interest)>,
}

impl Prefetch {
    pub fn new(files: Arc<Files>) -> Arc<Self> {
        Arc::new(Self { files, walk: Mutex::default() })
    }

    /// Whether a reader that finds this file's header known has this to thank for it.
    pub fn has_fetched(&self, node: &Node) -> bool {
        let (Some((parent, name)), walk) = (node.last_name(), self.walk.lock()) else {
            return false;
        };
        let listing = walk.listing.as_ref().filter(|_| walk.dir == Some(parent.identity()));
        let number = listing.and_then(|listing| listing.numbers.get(name.as_bytes()));
        number.is_some_and(|number| walk.fetched.iter().any(|(known, _)| known == number))
    }

    /// For a file that a reader has come to. Makes no call on the store.
    pub fn note(self: &Arc<Self>, node: &Node, interest: Interest) {
        // On GlusterFS a look at a header is a sync, and may be a write.
        let is_harmless = !matches!(self.files.setting.client_cache, ClientCache::Gluster { .. });
        let Some((parent, name)) = node.last_name().filter(|_| is_harmless) else { return };
        let walk = &mut *self.walk.lock();
        if walk.dir != Some(parent.identity())
            || walk.last.as_ref().is_some_and(|it| it.1.elapsed() > KEPT)
        {
            *walk = Walk { dir: Some(parent.identity()), ..Walk::default() };
        }
        walk.interest = walk.interest.max(interest);
        let last = walk.last.replace((name.clone(), Instant::now())).map(|(last, _)| last);
        if last.as_ref() == Some(&name) {
            return;
        }
        walk.opens += 1;
        let io = self.files.engine.io();
        if walk.opens == OPENS_TO_LIST {
            let (this, parent) = (self.clone(), parent.clone());
            io.spawn(move || _ = this.list(&parent));
        }
        let (Some(listing), Some(last)) = (walk.listing.clone(), last) else { return };
        let Some(following) = listing.following(last.as_bytes(), name.as_bytes()) else {
            walk.streak = 0;
            return;
        };
        walk.streak += 1;
        for wanted in following.take(MOST_AHEAD.min(2 * walk.streak)).map(|it| (it, walk.interest))
        {
            if !walk.fetched.contains(&wanted) {
                walk.fetched.drain(..walk.fetched.len().saturating_sub(3 * MOST_AHEAD));
                walk.fetched.push_back(wanted);
                let (files, parent, listing) =
                    (self.files.clone(), parent.clone(), listing.clone());
                // The reader finds out by itself what fails here.
                io.spawn(move || {
                    _ = fetch(
                        &files,
                        &parent,
                        OsStr::from_bytes(listing.names[wanted.0].to_bytes()),
                        wanted.1,
                    )
                });
            }
        }
    }

    fn list(&self, dir: &Arc<Node>) -> Result<()> {
        let listing = Listing::read(&self.files.tree.locate(dir)?)?;
        let mut walk = self.walk.lock();
        if walk.dir == Some(dir.identity()) {
            walk.listing = Some(Arc::new(listing));
        }
        Ok(())
    }
}

fn fetch(files: &Files, parent: &Arc<Node>, name: &OsStr, interest: Interest) -> Result<()> {
    let (stat, asked_at) = files.tree.look_up(&files.tree.locate(parent)?, name)?;
    let (node, tree) = (files.tree.remember(parent, name, &stat), files.tree.clone());
    let id = node.id;
    files.engine.io().spawn_at(Instant::now() + KEPT, None, move || tree.forget(id, 1));
    if !node.is_file() {
        return Ok(());
    } else if interest == Interest::Header || stat.stx_size > SMALL_FILE {
        return files.summary(&node, &stat, true).map(|_| node.note_revalidated(asked_at));
    }
    let opening = node.opening.lock();
    let live = files.open_to_read_whole(&node, stat.stx_size)?;
    files.keep_open(&node, live.clone(), KEPT);
    let (backing, shown) = (Version::of(&stat), live.version(stat.stx_size)?);
    files.keep_summary(&node, Summary { backing, shown });
    node.note_revalidated(asked_at);
    drop(opening);
    live.file.decode_ahead(0..live.file.size()?.min(SMALL_FILE), true)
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
