//! Random calls on names and files against a simple model, with no mount.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::ops::ControlFlow;

use rustix::fs::{OFlags, RenameFlags};

use super::*;
use crate::engine::Config;
use crate::error::Errno;
use crate::select::{Effort, GpuMode, Settings};

fn start(store: &std::path::Path) -> Fs {
    let settings = Settings { effort: Effort::Fast, codec: None, gpu: GpuMode::Off };
    let engine = Engine::start(Config::new(settings, Some(2))).unwrap();
    Fs::new(std::fs::File::open(store).unwrap().into(), engine, Options::default()).unwrap()
}

fn me() -> Caller {
    Caller {
        uid: rustix::process::geteuid().as_raw(),
        gid: rustix::process::getegid().as_raw(),
        pid: 0,
    }
}

type Place = (NodeId, &'static OsStr);

#[derive(Default)]
struct Model {
    /// From a directory's number and a name to an index into `files`.
    names: BTreeMap<(u64, &'static OsStr), usize>,
    /// Each file's node, a handle if it is open, and its bytes.
    files: Vec<(NodeId, Option<HandleId>, Vec<u8>)>,
}

impl Model {
    fn at(&self, place: Place) -> Option<usize> {
        self.names.get(&(place.0.0, place.1)).copied()
    }

    fn set(&mut self, place: Place, file: Option<usize>) {
        match file {
            Some(file) => self.names.insert((place.0.0, place.1), file),
            None => self.names.remove(&(place.0.0, place.1)),
        };
    }

    fn change_names(&mut self, fs: &Fs, a: Place, b: Place, random: &mut fastrand::Rng) {
        match (self.at(a), self.at(b), random.u8(..4)) {
            (None, _, _) => {
                assert_eq!(fs.lookup(a.0, a.1).unwrap_err().errno(), Errno::NOENT);
                let (attr, opened) =
                    fs.create(me(), a.0, Some(a.1), (0o644, 0o022), OFlags::RDWR).unwrap();
                self.set(a, Some(self.files.len()));
                self.files.push((attr.id, Some(opened.handle), Vec::new()));
            }
            (Some(file), None, 0) => {
                assert_eq!(fs.link(self.files[file].0, b.0, b.1).unwrap().id, self.files[file].0);
                self.set(b, Some(file));
            }
            (first, second @ Some(_), 1) if first != second => {
                fs.rename(a, b, RenameFlags::EXCHANGE).unwrap();
                self.set(a, second);
                self.set(b, first);
            }
            (first, second, 2) if first != second => {
                fs.rename(a, b, RenameFlags::empty()).unwrap();
                self.set(a, None);
                self.set(b, first);
            }
            _ => {
                fs.remove(a.0, a.1, false).unwrap();
                self.set(a, None);
            }
        }
    }

    /// Works on one of the newest files, whether or not it still has a name.
    fn change_content(&mut self, fs: &Fs, random: &mut fastrand::Rng) {
        let file = self.files.len() - 1 - random.usize(..self.files.len().min(6));
        let (id, open, bytes) = &mut self.files[file];
        let handle = *open.get_or_insert_with(|| fs.open(*id, OFlags::RDWR, || ()).unwrap().handle);
        let at = random.usize(..200_000) >> random.u8(..8);
        if random.u8(..4) == 0 {
            fs.setattr(*id, Change { size: Some(at as u64), ..Change::default() }).unwrap();
            bytes.resize(at, 0);
        } else {
            let new = vec![random.u8(1..); random.usize(1..30_000)];
            fs.write(handle, at as u64, &new, Origin::Call).unwrap();
            bytes.resize(bytes.len().max(at + new.len()), 0);
            bytes[at..][..new.len()].copy_from_slice(&new);
        }
        assert!(*fs.read(handle, 0, 1 << 20, Origin::Call).unwrap().into_vec() == **bytes);
        if random.bool() {
            fs.release(open.take().unwrap()).unwrap();
        }
        let attr = fs.getattr(*id).unwrap();
        assert_eq!(attr.size, bytes.len() as u64);
        assert_eq!(
            attr.links as usize,
            self.names.values().filter(|named| **named == file).count()
        );
    }
}

#[test]
fn random_calls_match_the_model_and_survive_a_restart() {
    for seed in 0..4 {
        let mut random = fastrand::Rng::with_seed(seed);
        let store = tempfile::tempdir().unwrap();
        let fs = start(store.path());
        let inner =
            fs.make(me(), NodeId::ROOT, "dir".as_ref(), New::Directory, (0o755, 0)).unwrap().id;
        let mut model = Model::default();
        for _ in 0..200 {
            let mut place = || {
                (
                    [NodeId::ROOT, inner][random.usize(..2)],
                    OsStr::new(["a", "b", "c"][random.usize(..3)]),
                )
            };
            let (a, b) = (place(), place());
            model.change_names(&fs, a, b, &mut random);
            model.change_content(&fs, &mut random);
        }
        fs.release_all();
        drop(fs);

        let fs = start(store.path());
        assert_eq!(
            fs.lookup(NodeId::ROOT, "dir".as_ref()).unwrap().id,
            inner,
            "inode numbers last"
        );
        for ((dir, name), file) in &model.names {
            let handle = fs
                .open(fs.lookup(NodeId(*dir), name).unwrap().id, OFlags::RDONLY, || ())
                .unwrap()
                .handle;
            assert!(
                *fs.read(handle, 0, 1 << 20, Origin::Call).unwrap().into_vec()
                    == *model.files[*file].2
            );
        }
        let mut listed = 0;
        let count = |_: &dirs::DirEntry| {
            listed += 1;
            ControlFlow::Continue(())
        };
        fs.readdir(fs.opendir(inner).unwrap(), 0, count).unwrap();
        assert_eq!(listed, 2 + model.names.keys().filter(|(dir, _)| *dir == inner.0).count());
    }
}

#[test]
fn a_symlink_swapped_into_the_store_is_not_followed() {
    let (store, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    std::fs::create_dir(store.path().join("dir")).unwrap();
    std::fs::write(store.path().join("file"), "inside").unwrap();
    std::fs::write(outside.path().join("secret"), "outside").unwrap();
    let fs = start(store.path());
    let [dir, file] =
        ["dir", "file"].map(|name| fs.lookup(NodeId::ROOT, name.as_ref()).unwrap().id);

    std::fs::remove_dir(store.path().join("dir")).unwrap();
    std::fs::remove_file(store.path().join("file")).unwrap();
    std::os::unix::fs::symlink(outside.path(), store.path().join("dir")).unwrap();
    std::os::unix::fs::symlink(outside.path().join("secret"), store.path().join("file")).unwrap();

    let stale = Some(Errno::STALE.into());
    assert_eq!(fs.lookup(dir, "secret".as_ref()).err(), stale);
    assert_eq!(fs.create(me(), dir, Some("new".as_ref()), (0o644, 0), OFlags::RDWR).err(), stale);
    assert_eq!(fs.open(file, OFlags::RDWR, || ()).err(), stale);
    assert_eq!(
        fs.setattr(file, Change { mode: Some(0o777), size: Some(0), ..Change::default() }).err(),
        stale
    );
    assert_eq!(std::fs::read_dir(outside.path()).unwrap().count(), 1);
    assert_eq!(std::fs::read(outside.path().join("secret")).unwrap(), b"outside");
}

#[test]
fn an_open_trusts_no_reply_that_the_kernel_may_not_have_acted_on() {
    let store = tempfile::tempdir().unwrap();
    let fs = start(store.path());
    let change = |content: &str| {
        std::fs::write(store.path().join("file"), content).unwrap();
        fs.lookup(NodeId::ROOT, "file".as_ref()).unwrap().id
    };
    // The handle, whether it expired the attributes, and whether it kept the pages.
    let open = |id| {
        let mut has_expired = false;
        let opened = fs.open(id, OFlags::RDONLY, || has_expired = true).unwrap();
        (opened.handle, (has_expired, opened.keeps_pages))
    };
    let id = change("old");
    let (handle, found) = open(id);
    assert_eq!(found, (false, false));
    fs.read(handle, 0, 10, Origin::Cache).unwrap();
    assert_eq!(open(id).1, (false, true));

    assert_eq!(change("longer"), id);
    let (handle, found) = open(id);
    assert_eq!(found, (true, false), "the lookup's reply may have been ignored");
    assert_eq!(open(id).1, (false, false), "the last open may still be dropping pages");
    fs.read(handle, 0, 10, Origin::Cache).unwrap();
    assert_eq!(open(id).1, (false, true));
}
