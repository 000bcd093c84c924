//! One FUSE request, one call to the filesystem, one reply.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::*;
use rustix::fs::{FallocateFlags, XattrFlags};

use super::convert::{self, caller, errno, handle, node};
use super::waits::Link;
use crate::error::{self, Result};
use crate::fs::{Attr, Change, Fs, LockRequest, New, Opened, Origin};
use crate::store::{Flush, Seek};
use crate::sys::LockKind;

const MAX_WRITE: u32 = 1 << 20;
/// Writes from the kernel's cache that find no session thread free are copied, so they must be few.
const MAX_BACKGROUND: u16 = 12;
/// The reply counts in 32 bits. A multiple of every chunk size keeps the next call aligned.
const MAX_COPY: u64 = 1 << 30;
const NO_HANDLE: FileHandle = FileHandle(u64::MAX);

pub struct Adapter {
    pub link: Link,
}

/// Answers with `$ok` or with the error.
macro_rules! answer {
    ($reply:ident, $result:expr) => {
        answer!($reply, $result, () => $reply.ok())
    };
    ($reply:ident, $result:expr, $value:pat => $ok:expr) => {
        match $result {
            Ok($value) => $ok,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

impl Adapter {
    fn call<T>(&self, request: &str, work: impl FnOnce(&Fs) -> Result<T>) -> Result<T> {
        self.link.call(request, work)
    }

    fn entry(&self, reply: ReplyEntry, found: Result<Attr>) {
        answer!(reply, found, attr => reply.entry(&self.name_ttl(&attr), &convert::attr(&attr), Generation(0)));
    }

    fn name_ttl(&self, attr: &Attr) -> Duration {
        name_ttl(&self.link.fs, attr)
    }

    fn created(&self, reply: ReplyCreate, made: Result<(Attr, Opened)>) {
        answer!(reply, made, (attr, opened) => {
            let (fh, flags) = (FileHandle(opened.handle.0), convert::reply_flags(&opened));
            reply.created(&self.name_ttl(&attr), &convert::attr(&attr), Generation(0), fh, flags);
        });
    }
}

fn name_ttl(fs: &Fs, attr: &Attr) -> Duration {
    if attr.cacheable { fs.trust_in_names() } else { Duration::ZERO }
}

fn getattr(link: &Link, ino: INodeNo, thread: u32, reply: ReplyAttr) {
    answer!(reply, link.call("getattr", |fs| fs.getattr(node(ino))), attr => {
        let ttl = if attr.cacheable { link.fs.trust_in_attributes(attr.id) } else { Duration::ZERO };
        link.after_news(attr.id, thread, move || reply.attr(&ttl, &convert::attr(&attr)));
    });
}

fn drop_privileges_if(link: &Link, needed: bool, ino: INodeNo) -> Result<()> {
    if needed && link.fs.drop_privileges(node(ino))? {
        link.purge_attributes(node(ino));
    }
    Ok(())
}

fn xattr(reply: ReplyXattr, room: u32, found: Result<Vec<u8>>) {
    answer!(reply, found, bytes => match room {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > room as usize => reply.error(Errno::ERANGE),
        _ => reply.data(&bytes),
    });
}

fn lock_request(
    fh: FileHandle,
    owner: LockOwner,
    start: u64,
    last: u64,
    kind: i32,
) -> Result<LockRequest> {
    let kind = LockKind::from_raw(kind).ok_or(error::Errno::INVAL)?;
    Ok(LockRequest {
        handle: handle(fh),
        owner: owner.0,
        kind,
        range: start..last.saturating_add(1),
    })
}

#[rustfmt::skip] // One parameter a line would make the signatures most of the file.
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let always = InitFlags::FUSE_HANDLE_KILLPRIV_V2 | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK | InitFlags::FUSE_PARALLEL_DIROPS;
        // With the writeback cache the kernel trusts its own size and writes whole pages, so it
        // cannot be used where other nodes write too.
        let locks = InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS;
        let cached = InitFlags::FUSE_WRITEBACK_CACHE | InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO;
        let by_mode = match self.link.fs.is_shared() {
            true => locks,
            false if self.link.fs.is_unshared_run() => locks | cached,
            false => cached,
        };
        // Each is optional, and an older kernel refuses those that it lacks.
        for capability in (always | by_mode).iter() {
            let _ = config.add_capabilities(capability);
        }
        if config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok() {
            self.link.fs.note_direct_maps();
        }
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(MAX_BACKGROUND);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, self.call("lookup", |fs| fs.lookup(node(parent), name)));
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        if self.call("forget", |fs| Ok(fs.note_dropped(node(ino), lookups))) == Ok(true) {
            self.link.purge_attributes(node(ino));
        }
    }

    fn getattr(&self, req: &Request, ino: INodeNo, fh: Option<FileHandle>, reply: ReplyAttr) {
        // Before a write to its cache the kernel asks with the handle, and an error fails the write.
        let refused = |fh: &FileHandle| self.link.fs.may_write(handle(*fh), false).is_err();
        let Some(fh) = fh.filter(|fh| self.link.fs.is_gated() && refused(fh)) else {
            return getattr(&self.link, ino, req.pid(), reply);
        };
        let thread = req.pid();
        self.link.aside(move |link| {
            link.purge_pages(node(ino));
            answer!(reply, link.fs.may_write(handle(fh), true), () => getattr(link, ino, thread, reply));
        });
    }

    fn setattr(
        &self, _: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, drop_privileges: bool, reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let change = Change { mode, uid, gid, size, atime, mtime, ctime, drop_privileges };
        // No news now: the kernel holds back the file's writes, which a purge would wait for.
        self.link.slowly(move |link| {
            let changed = link.call("setattr", |fs| fs.setattr(node(ino), change));
            answer!(reply, changed, attr => reply.attr(&name_ttl(&link.fs, &attr), &convert::attr(&attr)));
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        let target = self.call("readlink", |fs| fs.readlink(node(ino)));
        answer!(reply, target, target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        _: Owner, reply: ReplyEntry,
    ) {
        let new = New::Special { device: device.into() };
        let made = self.call("mknod", |fs| fs.make(caller(req), node(parent), name, new, (mode, umask)));
        self.entry(reply, made);
    }

    fn mkdir(
        &self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        let new = New::Directory;
        let made = self.call("mkdir", |fs| fs.make(caller(req), node(parent), name, new, (mode, umask)));
        self.entry(reply, made);
    }

    fn symlink(
        &self, req: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry,
    ) {
        let new = New::Symlink { target };
        self.entry(reply, self.call("symlink", |fs| fs.make(caller(req), node(parent), name, new, (0, 0))));
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.call("unlink", |fs| fs.remove(node(parent), name, false)));
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.call("rmdir", |fs| fs.remove(node(parent), name, true)));
    }

    fn rename(
        &self, _: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let flags = rustix::fs::RenameFlags::from_bits_retain(flags.bits());
        let (from, to) = ((node(parent), name), (node(new_parent), new_name));
        answer!(reply, self.call("rename", |fs| fs.rename(from, to, flags)));
    }

    fn link(&self, _: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, self.call("link", |fs| fs.link(node(ino), node(parent), name)));
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.link.purger.get().is_some_and(|purger| purger.claims(req.pid(), node(ino))) {
            return reply.opened(NO_HANDLE, FopenFlags::empty());
        }
        let opened = self.call("open", |fs| {
            let mut opened = fs.open(node(ino), convert::open_flags(flags.0), Some(req.pid()))?;
            let fill = |bytes: &[u8]| self.link.notifier.get().is_some_and(|it| it.store(ino, 0, bytes).is_ok());
            opened.keep_cache = opened.keep_cache || flags.0 & libc::O_DIRECT == 0 && fs.fill_cache(opened.handle, fill);
            Ok(opened)
        });
        answer!(reply, opened, it => self.link.after_news(node(ino), req.pid(), move || {
            reply.opened(FileHandle(it.handle.0), convert::reply_flags(&it));
        }));
    }

    fn create(
        &self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, _: Owner, reply: ReplyCreate,
    ) {
        let (who, flags) = (caller(req), convert::open_flags(flags));
        let made = self.call("create", |fs| fs.create(who, node(parent), Some(name), (mode, umask), flags));
        self.created(reply, made);
    }

    fn tmpfile(
        &self, req: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let (who, flags) = (caller(req), convert::open_flags(flags));
        let made = self.call("tmpfile", |fs| fs.create(who, node(parent), None, (mode, umask), flags));
        self.created(reply, made);
    }

    fn read(
        &self, _: &Request, _: INodeNo, fh: FileHandle, offset: u64, len: u32, _: OpenFlags,
        _: Option<LockOwner>, reply: ReplyData,
    ) {
        self.link.slowly(move |link| {
            let data = link.call("read", |fs| fs.read(handle(fh), offset, len as usize));
            answer!(reply, data, data => reply.data(&data));
        });
    }

    fn write(
        &self, _: &Request, ino: INodeNo, fh: FileHandle, offset: u64, bytes: &[u8],
        flags: WriteFlags, open: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let origin = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => Origin::Cache,
            false if open.0 & libc::O_APPEND != 0 => Origin::Append,
            false => Origin::Call,
        };
        let write = move |link: &Link, bytes: &[u8]| {
            let written = link.call("write", |fs| {
                drop_privileges_if(link, flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID), ino)?;
                fs.write(handle(fh), offset, bytes, origin)
            });
            link.close_gates(node(ino));
            if origin != Origin::Cache && written.is_ok() {
                link.after_direct_write(node(ino));
            }
            answer!(reply, written, () => reply.written(bytes.len() as u32));
        };
        match self.link.take_seat() {
            Some(_seat) => write(&self.link, bytes),
            None => {
                let bytes = bytes.to_vec();
                self.link.aside(move |link| write(link, &bytes));
            }
        }
    }

    fn flush(&self, _: &Request, ino: INodeNo, fh: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        self.link.slowly(move |link| {
            link.tell_time(node(ino));
            answer!(reply, link.call("flush", |fs| fs.flush(handle(fh), owner.0)));
        });
    }

    fn release(
        &self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        self.link.slowly(move |link| answer!(reply, link.call("release", |fs| fs.release(handle(fh)))));
    }

    fn fsync(&self, _: &Request, _: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        let what = if data_only { Flush::Data } else { Flush::All };
        self.link.slowly(move |link| answer!(reply, link.call("fsync", |fs| fs.fsync(handle(fh), what))));
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        let opened = self.call("opendir", |fs| fs.opendir(node(ino)));
        answer!(reply, opened, id => reply.opened(FileHandle(id.0), FopenFlags::empty()));
    }

    fn readdir(&self, _: &Request, _: INodeNo, fh: FileHandle, at: u64, mut reply: ReplyDirectory) {
        let listed = self.call("readdir", |fs| fs.readdir(handle(fh), at, |entry| {
            let full = reply.add(INodeNo(entry.inode), entry.next, convert::kind(entry.kind), &entry.name);
            if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }));
        answer!(reply, listed);
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, fh: FileHandle, at: u64, mut reply: ReplyDirectoryPlus) {
        let listed = self.call("readdirplus", |fs| fs.readdir_plus((node(ino), handle(fh)), at, |entry, attr| {
            let ttl = attr.map_or(Duration::ZERO, |attr| self.name_ttl(attr));
            let attr = attr.map_or_else(|| convert::stand_in(entry), convert::attr);
            let full = reply.add(attr.ino, entry.next, &entry.name, &ttl, &attr, Generation(0));
            if full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        }));
        answer!(reply, listed);
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(reply, self.call("fsyncdir", |fs| fs.fsyncdir(handle(fh))));
    }

    fn releasedir(&self, _: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        answer!(reply, self.call("releasedir", |fs| { fs.releasedir(handle(fh)); Ok(()) }));
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(reply, self.call("statfs", Fs::statfs), it => reply.statfs(
            it.f_blocks, it.f_bfree, it.f_bavail, it.f_files, it.f_ffree,
            it.f_bsize as u32, it.f_namemax as u32, it.f_frsize as u32,
        ));
    }

    fn setxattr(
        &self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = XattrFlags::from_bits_retain(flags as u32);
        answer!(reply, self.call("setxattr", |fs| fs.setxattr(caller(req), node(ino), name, value, flags)));
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        xattr(reply, room, self.call("getxattr", |fs| fs.getxattr(caller(req), node(ino), name)));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        xattr(reply, room, self.call("listxattr", |fs| fs.listxattr(caller(req), node(ino))));
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(reply, self.call("removexattr", |fs| fs.removexattr(node(ino), name)));
    }

    fn getlk(
        &self, _: &Request, _: INodeNo, fh: FileHandle, owner: LockOwner, start: u64, last: u64,
        kind: i32, _: u32, reply: ReplyLock,
    ) {
        let found = self.call("getlk", |fs| fs.blocking_lock(&lock_request(fh, owner, start, last, kind)?));
        answer!(reply, found, found => match found {
            Some((kind, range)) => reply.locked(range.start, range.end - 1, kind.raw(), 0),
            None => reply.locked(start, last, LockKind::None.raw(), 0),
        });
    }

    fn setlk(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, owner: LockOwner, start: u64, last: u64,
        kind: i32, _: u32, wait: bool, reply: ReplyEmpty,
    ) {
        let (request, thread) = (lock_request(fh, owner, start, last, kind), req.pid());
        if request.as_ref().is_ok_and(|it| self.link.lock_alone(node(ino), it)) {
            return reply.ok();
        }
        self.link.aside(move |link| answer!(reply, request.and_then(|it| link.lock(node(ino), &it, wait, thread))));
    }

    fn fallocate(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let mode = FallocateFlags::from_bits_retain(mode as u32);
        answer!(reply, self.call("fallocate", |fs| {
            drop_privileges_if(&self.link, caller(req).uid != 0, ino)?;
            fs.fallocate(handle(fh), offset..offset.saturating_add(len), mode)
        }));
    }

    fn lseek(&self, _: &Request, ino: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        let seek = move |fs: &Fs| fs.seek(handle(fh), offset as u64, to);
        if !self.link.fs.has_writers(node(ino)) {
            return answer!(reply, self.call("lseek", seek), found => reply.offset(found as i64));
        }
        self.link.aside(move |link| {
            let found = link.call("lseek", |_| link.seek_written(node(ino), handle(fh), offset as u64, to));
            answer!(reply, found, found => reply.offset(found as i64));
        });
    }

    fn copy_file_range(
        &self, req: &Request, _: INodeNo, from_fh: FileHandle, from: u64, ino: INodeNo,
        to_fh: FileHandle, to: u64, len: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let is_root = caller(req).uid == 0;
        self.link.slowly(move |link| {
            let copied = link.call("copy_file_range", |fs| {
                drop_privileges_if(link, !is_root, ino)?;
                fs.copy((handle(from_fh), from), (handle(to_fh), to), len.min(MAX_COPY))
            });
            answer!(reply, copied, count => reply.written(count as u32));
        });
    }
}
