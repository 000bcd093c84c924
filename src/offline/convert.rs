//! Packs or unpacks every file of a tree.

use std::collections::HashMap;
use std::fs::{File, FileTimes};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::replace::{self, Copy, Leftover, Original};
use super::rewrite::{self, Progress};
use super::tree::{self, Tree, TreeFile};
use crate::engine::Engine;
use crate::select::Effort;
use crate::store::{Form, PageReader, TINY};
use crate::sys::fd_path;

#[derive(Clone, Copy)]
pub enum Goal<'a> {
    Stored(&'a Engine),
    Plain,
}

/// A file that needs converting.
pub struct Job {
    pub file: TreeFile,
    /// About how many logical bytes it has outside holes.
    pub bytes: u64,
    /// The copy that an interrupted run had half put in place.
    resume: Option<PathBuf>,
}

pub struct Work {
    pub jobs: Vec<Job>,
    pub skipped: Vec<(PathBuf, anyhow::Error)>,
    directories: Vec<(PathBuf, std::fs::Metadata)>,
}

/// Disk space before and after.
pub struct Converted {
    pub before: u64,
    pub after: u64,
}

/// Without blocks beyond the end, which the filesystem takes back by itself.
fn space_of(file: &std::fs::Metadata) -> u64 {
    (file.blocks() * 512).min(file.len().next_multiple_of(4096))
}

impl Goal<'_> {
    fn archives(self) -> bool {
        matches!(self, Self::Stored(engine) if engine.config().settings.effort == Effort::Max)
    }

    /// How much there is to read, if the file needs converting.
    fn load(self, found: &TreeFile) -> Result<Option<u64>> {
        if found.metadata.len() == 0 {
            return Ok(None);
        }
        Ok(match (self, PageReader::of_file(found.open()?)?.container.form()) {
            (Self::Stored(_), Form::Plain { size, .. }) => {
                (*size > TINY).then_some(space_of(&found.metadata).min(*size))
            }
            (Self::Stored(_), Form::Stored(stored)) if stored.is_archived() || !self.archives() => {
                Some(stored.rushed_bytes()).filter(|bytes| *bytes > 0)
            }
            (_, Form::Stored(stored)) => Some(stored.size()),
            (_, Form::Plain { size, marked }) => marked.then_some(*size),
            (_, Form::Unreadable(error)) => Err(*error)?,
        })
    }
}

impl Work {
    /// Finds what is left to do, and clears away what an interrupted run left.
    pub fn find(root: &Path, goal: Goal<'_>) -> Result<Self> {
        let Tree { mut files, directories, unreadable } = tree::walk(root)?;
        let mut skipped: Vec<(_, anyhow::Error)> =
            unreadable.into_iter().map(|(path, error)| (path, error.into())).collect();
        let mut half_placed = HashMap::new();
        let mut obsolete = Vec::new();
        for file in &mut files {
            let leftovers: Vec<_> =
                file.names.extract_if(.., |name| replace::leftover(name).is_some()).collect();
            for path in leftovers {
                match replace::leftover(&path) {
                    Some(Leftover::Copy(of)) if !file.names.is_empty() => {
                        obsolete.extend(half_placed.insert(of, path))
                    }
                    _ => obsolete.push(path),
                }
            }
        }
        let mut jobs = Vec::new();
        for file in files.into_iter().filter(|file| !file.names.is_empty()) {
            let resume = half_placed.remove(&file.metadata.ino());
            match goal.load(&file) {
                Ok(None) if resume.is_none() => {}
                Ok(bytes) => jobs.push(Job { file, bytes: bytes.unwrap_or(0), resume }),
                Err(error) => skipped.push((file.path().into(), error)),
            }
        }
        for path in obsolete.into_iter().chain(half_placed.into_values()) {
            skipped.extend(std::fs::remove_file(&path).err().map(|error| (path, error.into())));
        }
        Ok(Self { jobs, skipped, directories })
    }

    /// Makes the new names durable, and gives directories their times back.
    pub fn finish(&self) -> Result<()> {
        for (path, before) in &self.directories {
            let Ok(dir) = File::open(path) else { continue };
            let now = dir.metadata()?;
            if tree::inode(&now) == tree::inode(before) && now.modified()? != before.modified()? {
                // Only the owner may; the files are what matters.
                let _ = dir.set_times(FileTimes::new().set_modified(before.modified()?));
                dir.sync_all()?;
            }
        }
        Ok(())
    }
}

impl Job {
    /// `progress` hears of each byte twice: written, and checked. `None` if packing saves nothing.
    pub fn run(&self, goal: Goal<'_>, progress: Progress<'_>) -> Result<Option<Converted>> {
        if let (Goal::Stored(engine), false, None) = (goal, goal.archives(), &self.resume)
            && let file = self.file.open()?
            && PageReader::of_file(file.try_clone()?)?.container.as_stored().is_some()
            // A file that may not be written is replaced instead.
            && let Ok(writable) = File::options().read(true).write(true).open(fd_path(&file))
            && self.file.metadata.mode() & (libc::S_ISUID | libc::S_ISGID) == 0
        {
            let before = space_of(&file.metadata()?);
            rewrite::finish_rushed(writable, engine, progress)?;
            return Ok(Some(Converted { before, after: space_of(&file.metadata()?) }));
        }
        let original = Original::hold(&self.file, self.file.open()?)?;
        let progress = &|bytes| original.check_lease().and_then(|()| progress(bytes));
        let mut source = PageReader::of_file(original.file.try_clone()?)?;
        let copy = self.resume.as_deref().map_or_else(|| Copy::create(&original), Copy::resume)?;
        match goal {
            _ if self.resume.is_some() => {}
            Goal::Stored(engine) => {
                rewrite::write_stored(&mut source, &copy.file, engine, goal.archives(), progress)?
            }
            Goal::Plain => rewrite::write_plain(&mut source, &copy.file, progress)?,
        }
        // This frees the blocks that XFS sets aside beyond the end of a growing file.
        if self.resume.is_none() {
            copy.file.set_len(copy.file.metadata()?.len())?;
        }
        copy.file.sync_data()?;
        let space = Converted {
            before: space_of(&original.metadata),
            after: space_of(&copy.file.metadata()?),
        };
        if matches!(goal, Goal::Stored(_)) && self.resume.is_none() && space.after >= space.before {
            return Ok(None);
        }
        rewrite::compare(&mut source, &copy.file, progress)?;
        if self.resume.is_none() {
            copy.adopt_metadata(&original)?;
        }
        copy.take_place_of(&original)?;
        Ok(Some(space))
    }
}
