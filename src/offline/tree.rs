//! The regular files under a path.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

/// One inode, with every name that it has in the tree.
pub struct TreeFile {
    pub names: Vec<PathBuf>,
    pub metadata: Metadata,
}

#[derive(Default)]
pub struct Tree {
    pub files: Vec<TreeFile>,
    pub directories: Vec<(PathBuf, Metadata)>,
    pub unreadable: Vec<(PathBuf, io::Error)>,
}

pub fn inode(metadata: &Metadata) -> (u64, u64) {
    (metadata.dev(), metadata.ino())
}

/// Follows no symbolic link but `root` itself, and stays out of floatfs mounts below it.
pub fn walk(root: &Path) -> io::Result<Tree> {
    let root_is_file = root.metadata()?.is_file();
    let resolved = root.canonicalize()?;
    let mounts = crate::sys::mounts::all()?
        .into_iter()
        .filter(|mount| mount.is_floatfs() && mount.point != resolved);
    let mounted: Vec<_> = mounts
        .filter_map(|mount| Some(root.join(mount.point.strip_prefix(&resolved).ok()?)))
        .collect();

    let mut tree = Tree::default();
    let mut seen = HashMap::new();
    let start = if root_is_file && root.is_symlink() { &resolved } else { root };
    let entries = walkdir::WalkDir::new(start).sort_by_file_name().into_iter();
    for entry in entries.filter_entry(|entry| !mounted.iter().any(|point| point == entry.path())) {
        match entry.and_then(|entry| Ok((entry.metadata()?, entry.into_path()))) {
            Ok((metadata, path)) if metadata.is_file() => {
                let at = *seen.entry(inode(&metadata)).or_insert(tree.files.len());
                match tree.files.get_mut(at) {
                    Some(known) => known.names.push(path),
                    None => tree.files.push(TreeFile { names: vec![path], metadata }),
                }
            }
            Ok((metadata, path)) if metadata.is_dir() => tree.directories.push((path, metadata)),
            Ok(_) => {}
            Err(error) => {
                let path = error.path().unwrap_or(root).to_owned();
                tree.unreadable.push((
                    path,
                    error.into_io_error().unwrap_or_else(|| io::ErrorKind::Other.into()),
                ));
            }
        }
    }
    Ok(tree)
}

impl TreeFile {
    pub fn path(&self) -> &Path {
        &self.names[0]
    }

    /// Opens the very inode that the walk found, without moving its access time where that is allowed.
    pub fn open(&self) -> io::Result<File> {
        let open = |flags| {
            File::options()
                .read(true)
                .custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK | flags)
                .open(self.path())
        };
        let file = open(libc::O_NOATIME).or_else(|_| open(0))?;
        if inode(&file.metadata()?) == inode(&self.metadata) {
            Ok(file)
        } else {
            Err(io::Error::other("it was replaced meanwhile"))
        }
    }
}
