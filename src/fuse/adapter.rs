//! One FUSE request, one call to the filesystem, one reply.

use std::ffi::OsStr;
use std::ops::ControlFlow;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fuser::*;
use rustix::fs::{FallocateFlags, XattrFlags};

use super::convert::{self, caller, errno, handle, node};
use super::dispatch::Kind::{Data, Lock, Metadata};
use super::dispatch::{Call, Link};
use crate::error::{self, Error, Result};
use crate::fs::{Attr, Change, HandleId, LockRequest, LockStyle, New, NodeId, Opened, Origin};
use crate::store::{Flush, Seek};
use crate::sys::LockKind;

const MAX_WRITE: u32 = 1 << 20;
/// How many reads ahead, releases and writes of cached pages may be under way. Such writes are copied
/// if they find no session thread free, so with the writeback cache they must be few.
const MAX_BACKGROUND: u16 = 64;
const MAX_BACKGROUND_CACHED: u16 = 12;
/// The reply counts in 32 bits. A multiple of every chunk size keeps the next call aligned.
const MAX_COPY: u64 = 1 << 30;

pub struct Adapter {
    pub link: Link,
}

/// Submits `$work` as a request of this name and kind, and answers with `$ok` or with the error.
macro_rules! serve {
    ($self:ident, $call:expr, $reply:ident, |$link:ident| $work:expr) => {
        serve!($self, $call, $reply, |$link| $work, () => $reply.ok())
    };
    ($self:ident, $call:expr, $reply:ident, |$link:ident| $work:expr, $value:pat => $ok:expr) => {{
        let (request, name, kind) = $call;
        $self.link.submit(
            Call::new(request, name, kind),
            $reply,
            move |$link, #[allow(unused_variables)] $reply| $work,
            move |#[allow(unused_variables)] $link, $reply, result| match result {
                Ok($value) => $ok,
                Err(error) => $reply.error(errno(error)),
            },
        )
    }};
}

fn entry(link: &Link, reply: ReplyEntry, attr: &Attr) {
    let name = link.fs.policy.lifetimes.name;
    reply.entry_with_ttls(&attr.lifetime, &name, &convert::attr(attr), Generation(0));
}

fn created(link: &Link, reply: ReplyCreate, (attr, opened): &(Attr, Opened)) {
    let (fh, flags) = (FileHandle(opened.handle.0), convert::reply_flags(opened));
    let name = link.fs.policy.lifetimes.name;
    reply.created_with_ttls(&attr.lifetime, &name, &convert::attr(attr), Generation(0), fh, flags);
}

fn open(link: &Link, id: NodeId, flags: i32) -> Result<Opened> {
    let mut opened = link.fs.open(id, convert::open_flags(flags), || link.expire_attributes(id))?;
    let fill = |bytes: &[u8]| link.store(id, 0, bytes);
    opened.keeps_pages = opened.keeps_pages
        || flags & libc::O_DIRECT == 0 && link.fs.fill_cache(opened.handle, fill);
    link.repair_size(id);
    Ok(opened)
}

/// For a change of the content by a caller who may not keep setuid and setgid.
fn drop_privileges_if(link: &Link, needed: bool, id: NodeId, handle: HandleId) -> Result<()> {
    if needed && link.fs.is_set_id(handle) && link.fs.drop_privileges(id)? {
        link.expire_attributes(id);
    }
    Ok(())
}

fn xattr(reply: ReplyXattr, capacity: u32, bytes: &[u8]) {
    match capacity {
        0 => reply.size(bytes.len() as u32),
        _ if bytes.len() > capacity as usize => reply.error(Errno::ERANGE),
        _ => reply.data(bytes),
    }
}

fn lock_request(
    fh: FileHandle,
    owner: LockOwner,
    style: LockStyle,
    kind: i32,
) -> Result<LockRequest> {
    let kind = LockKind::from_raw(kind).ok_or(error::Errno::INVAL)?;
    Ok(LockRequest { handle: handle(fh), owner: owner.0, kind, style })
}

fn set_lock(link: &Link, id: NodeId, request: &LockRequest) -> Result<()> {
    link.fs.set_lock(request, || link.expire_attributes(id))?;
    note_unlock(link, id, request.kind != LockKind::Write);
    Ok(())
}

/// The next waiter need not wait for its time to try again.
fn note_unlock(link: &Link, id: NodeId, has_unlocked: bool) {
    if has_unlocked {
        link.pool.hasten(id.0);
    }
}

fn go_on(is_full: bool) -> ControlFlow<()> {
    if is_full { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
}

#[rustfmt::skip] // One parameter a line would make the signatures most of the file.
impl Filesystem for Adapter {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> std::io::Result<()> {
        let fs = &self.link.fs;
        let mut wanted = InitFlags::FUSE_HANDLE_KILLPRIV_V2 | InitFlags::FUSE_POSIX_ACL
            | InitFlags::FUSE_DONT_MASK | InitFlags::FUSE_PARALLEL_DIROPS;
        wanted |= match fs.policy.has_peers {
            true => InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS | InitFlags::FUSE_AUTO_INVAL_DATA,
            false => InitFlags::FUSE_DO_READDIRPLUS | InitFlags::FUSE_READDIRPLUS_AUTO,
        };
        wanted.set(InitFlags::FUSE_WRITEBACK_CACHE, fs.options.writeback_cache);
        // Each is optional, and an older kernel refuses those that it lacks.
        for capability in wanted.iter() {
            let _ = config.add_capabilities(capability);
        }
        let is_old = cfg!(feature = "internals") && std::env::var_os("FLOATFS_OLD_KERNEL").is_some();
        if !is_old && config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP).is_ok() {
            fs.note_coherent_direct_io();
        }
        let _ = config.set_max_write(MAX_WRITE);
        let _ = config.set_max_background(if fs.options.writeback_cache { MAX_BACKGROUND_CACHED } else { MAX_BACKGROUND });
        Ok(())
    }

    fn interrupt(&self, _: &Request, request: RequestId) -> std::result::Result<(), Errno> {
        self.link.interrupt(request.0);
        Ok(())
    }

    fn lookup(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        serve!(self, (req, "lookup", Metadata), reply, |link| link.fs.lookup(node(parent), &name),
            attr => entry(link, reply, &attr));
    }

    fn forget(&self, req: &Request, ino: INodeNo, lookups: u64) {
        let forget = |link: &Link| Ok(link.fs.forget(node(ino), lookups));
        if self.link.attempt(Call::new(req, "forget", Metadata), forget) == Ok(true) {
            self.link.expire_attributes(node(ino));
        }
    }

    fn getattr(&self, req: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        serve!(self, (req, "getattr", Metadata), reply,
            |link| link.fs.getattr(node(ino)).inspect(|attr| link.repair_size(attr.id)),
            attr => reply.attr(&attr.lifetime, &convert::attr(&attr)));
    }

    fn setattr(
        &self, req: &Request, ino: INodeNo, mode: Option<u32>, uid: Option<u32>, gid: Option<u32>,
        size: Option<u64>, atime: Option<TimeOrNow>, mtime: Option<TimeOrNow>,
        ctime: Option<SystemTime>, _: Option<FileHandle>, _: Option<SystemTime>, _: Option<SystemTime>,
        _: Option<SystemTime>, _: Option<BsdFileFlags>, drop_privileges: bool, reply: ReplyAttr,
    ) {
        let (atime, mtime) = (atime.map(convert::time), mtime.map(convert::time));
        let change = Change { mode, uid, gid, size, atime, mtime, ctime, drop_privileges };
        serve!(self, (req, "setattr", Data), reply, |link| link.fs.setattr(node(ino), change),
            attr => reply.attr(&attr.lifetime, &convert::attr(&attr)));
    }

    fn readlink(&self, req: &Request, ino: INodeNo, reply: ReplyData) {
        serve!(self, (req, "readlink", Metadata), reply, |link| link.fs.readlink(node(ino)),
            target => reply.data(target.as_bytes()));
    }

    fn mknod(
        &self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, device: u32,
        _: Owner, reply: ReplyEntry,
    ) {
        let (who, name, new) = (caller(req), name.to_owned(), New::Special { device: device.into() });
        serve!(self, (req, "mknod", Metadata), reply,
            |link| link.fs.make(who, node(parent), &name, new, (mode, umask)), attr => entry(link, reply, &attr));
    }

    fn mkdir(
        &self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, _: Owner,
        reply: ReplyEntry,
    ) {
        let (who, name) = (caller(req), name.to_owned());
        serve!(self, (req, "mkdir", Metadata), reply,
            |link| link.fs.make(who, node(parent), &name, New::Directory, (mode, umask)),
            attr => entry(link, reply, &attr));
    }

    fn symlink(
        &self, req: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry,
    ) {
        let (who, name, target) = (caller(req), name.to_owned(), target.to_owned());
        serve!(self, (req, "symlink", Metadata), reply,
            |link| link.fs.make(who, node(parent), &name, New::Symlink { target: &target }, (0, 0)),
            attr => entry(link, reply, &attr));
    }

    fn unlink(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        serve!(self, (req, "unlink", Metadata), reply, |link| link.fs.remove(node(parent), &name, false));
    }

    fn rmdir(&self, req: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        serve!(self, (req, "rmdir", Metadata), reply, |link| link.fs.remove(node(parent), &name, true));
    }

    fn rename(
        &self, req: &Request, parent: INodeNo, name: &OsStr, new_parent: INodeNo, new_name: &OsStr,
        flags: RenameFlags, _: Option<Owner>, reply: ReplyEmpty,
    ) {
        let flags = rustix::fs::RenameFlags::from_bits_retain(flags.bits());
        let (from, to) = (name.to_owned(), new_name.to_owned());
        serve!(self, (req, "rename", Data), reply,
            |link| link.fs.rename((node(parent), &from), (node(new_parent), &to), flags));
    }

    fn link(&self, req: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = name.to_owned();
        serve!(self, (req, "link", Metadata), reply, |link| link.fs.link(node(ino), node(parent), &name),
            attr => entry(link, reply, &attr));
    }

    fn open(&self, req: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        serve!(self, (req, "open", Metadata), reply, |link| open(link, node(ino), flags.0),
            it => reply.opened(FileHandle(it.handle.0), convert::reply_flags(&it)));
    }

    fn create(
        &self, req: &Request, parent: INodeNo, name: &OsStr, mode: u32, umask: u32, flags: i32,
        _: bool, _: Owner, reply: ReplyCreate,
    ) {
        let (who, name, flags) = (caller(req), name.to_owned(), convert::open_flags(flags));
        serve!(self, (req, "create", Metadata), reply,
            |link| link.fs.create(who, node(parent), Some(&name), (mode, umask), flags),
            made => created(link, reply, &made));
    }

    fn tmpfile(
        &self, req: &Request, parent: INodeNo, mode: u32, umask: u32, flags: i32, _: bool, _: Owner,
        reply: ReplyCreate,
    ) {
        let (who, flags) = (caller(req), convert::open_flags(flags));
        serve!(self, (req, "tmpfile", Metadata), reply,
            |link| link.fs.create(who, node(parent), None, (mode, umask), flags),
            made => created(link, reply, &made));
    }

    fn read(
        &self, req: &Request, _: INodeNo, fh: FileHandle, offset: u64, len: u32, _: OpenFlags,
        owner: Option<LockOwner>, reply: ReplyData,
    ) {
        // The kernel names no process when it fills its cache.
        let origin = if owner.is_some() { Origin::Call } else { Origin::Cache };
        serve!(self, (req, "read", Data), reply, |link| link.fs.read(handle(fh), offset, len as usize, origin),
            data => reply.data_vectored(&data.io_slices()));
    }

    fn write(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, bytes: &[u8],
        flags: WriteFlags, open: OpenFlags, _: Option<LockOwner>, reply: ReplyWrite,
    ) {
        let origin = match flags.contains(WriteFlags::FUSE_WRITE_CACHE) {
            true => Origin::Cache,
            false if open.0 & libc::O_APPEND != 0 => Origin::Append,
            false => Origin::Call,
        };
        let write = move |link: &Link, bytes: &[u8]| {
            drop_privileges_if(link, flags.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID), node(ino), handle(fh))?;
            link.fs.write(handle(fh), offset, bytes, origin).map(|()| bytes.len() as u32)
        };
        let answer = |_: &Link, reply: ReplyWrite, written: Result<u32>| match written {
            Ok(count) => reply.written(count),
            Err(error) => reply.error(errno(error)),
        };
        // The bytes are copied only if the request must leave this thread.
        let (link, call) = (&self.link, Call::new(req, "write", Data));
        let written = link.attempt_if_free(call, |link| write(link, bytes)).or_else(|| {
            let is_quick = origin != Origin::Append && link.fs.is_quick_write(handle(fh), offset, bytes.len());
            is_quick.then(|| link.attempt(call, |link| write(link, bytes)))
        });
        match written {
            None | Some(Err(Error::WouldBlock)) => {
                let bytes = bytes.to_vec();
                link.hand_over(call, reply, move |link, _| write(link, &bytes), answer);
            }
            Some(written) => answer(link, reply, written),
        }
    }

    fn flush(&self, req: &Request, ino: INodeNo, fh: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        serve!(self, (req, "flush", Data), reply,
            |link| link.fs.flush(handle(fh), owner.0).map(|unlocked| note_unlock(link, node(ino), unlocked)));
    }

    fn release(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, _: OpenFlags, _: Option<LockOwner>, _: bool,
        reply: ReplyEmpty,
    ) {
        serve!(self, (req, "release", Data), reply,
            |link| link.fs.release(handle(fh)).map(|unlocked| note_unlock(link, node(ino), unlocked)));
    }

    fn fsync(&self, req: &Request, _: INodeNo, fh: FileHandle, data_only: bool, reply: ReplyEmpty) {
        let what = if data_only { Flush::Data } else { Flush::All };
        serve!(self, (req, "fsync", Data), reply, |link| link.fs.fsync(handle(fh), what));
    }

    fn opendir(&self, req: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        serve!(self, (req, "opendir", Metadata), reply, |link| link.fs.opendir(node(ino)),
            id => reply.opened(FileHandle(id.0), FopenFlags::empty()));
    }

    fn readdir(&self, req: &Request, _: INodeNo, fh: FileHandle, at: u64, reply: ReplyDirectory) {
        serve!(self, (req, "readdir", Metadata), reply, |link| link.fs.readdir(handle(fh), at, |entry| {
            go_on(reply.add(INodeNo(entry.inode), entry.next, convert::kind(entry.kind), &entry.name))
        }));
    }

    fn readdirplus(&self, req: &Request, ino: INodeNo, fh: FileHandle, at: u64, reply: ReplyDirectoryPlus) {
        serve!(self, (req, "readdirplus", Metadata), reply, |link| link.fs.readdir_plus((node(ino), handle(fh)), at, |entry, attr| {
            let ttl = attr.map_or(Duration::ZERO, |attr| attr.lifetime);
            let attr = attr.map_or_else(|| convert::stand_in(entry), convert::attr);
            go_on(reply.add(attr.ino, entry.next, &entry.name, &ttl, &attr, Generation(0)))
        }));
    }

    fn fsyncdir(&self, req: &Request, _: INodeNo, fh: FileHandle, _: bool, reply: ReplyEmpty) {
        serve!(self, (req, "fsyncdir", Data), reply, |link| link.fs.fsyncdir(handle(fh)));
    }

    fn releasedir(&self, req: &Request, _: INodeNo, fh: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        serve!(self, (req, "releasedir", Metadata), reply, |link| link.fs.releasedir(handle(fh)));
    }

    fn statfs(&self, req: &Request, _: INodeNo, reply: ReplyStatfs) {
        serve!(self, (req, "statfs", Metadata), reply, |link| link.fs.statfs(), it => reply.statfs(
            it.f_blocks, it.f_bfree, it.f_bavail, it.f_files, it.f_ffree,
            it.f_bsize as u32, it.f_namemax as u32, it.f_frsize as u32,
        ));
    }

    fn setxattr(
        &self, req: &Request, ino: INodeNo, name: &OsStr, value: &[u8], flags: i32, _: u32,
        reply: ReplyEmpty,
    ) {
        let (who, name, value) = (caller(req), name.to_owned(), value.to_owned());
        let flags = XattrFlags::from_bits_retain(flags as u32);
        serve!(self, (req, "setxattr", Data), reply, |link| link.fs.setxattr(who, node(ino), &name, &value, flags));
    }

    fn getxattr(&self, req: &Request, ino: INodeNo, name: &OsStr, capacity: u32, reply: ReplyXattr) {
        // The daemon's own attributes may set it to work.
        let kind = if name.as_bytes().starts_with(b"user.floatfs.") { Data } else { Metadata };
        let (who, name) = (caller(req), name.to_owned());
        serve!(self, (req, "getxattr", kind), reply, |link| link.fs.getxattr(who, node(ino), &name),
            value => xattr(reply, capacity, &value));
    }

    fn listxattr(&self, req: &Request, ino: INodeNo, capacity: u32, reply: ReplyXattr) {
        let who = caller(req);
        serve!(self, (req, "listxattr", Metadata), reply, |link| link.fs.listxattr(who, node(ino)),
            names => xattr(reply, capacity, &names));
    }

    fn removexattr(&self, req: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.to_owned();
        serve!(self, (req, "removexattr", Metadata), reply, |link| link.fs.removexattr(node(ino), &name));
    }

    fn getlk(
        &self, req: &Request, _: INodeNo, fh: FileHandle, owner: LockOwner, start: u64, last: u64,
        kind: i32, _: u32, reply: ReplyLock,
    ) {
        let request = lock_request(fh, owner, LockStyle::Bytes(start..last.saturating_add(1)), kind);
        serve!(self, (req, "getlk", Metadata), reply, |link| link.fs.conflicting_lock(&request.clone()?), found => match found {
            Some((kind, range)) => reply.locked(range.start, range.end - 1, kind.raw(), 0),
            None => reply.locked(start, last, LockKind::None.raw(), 0),
        });
    }

    fn setlk(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, owner: LockOwner, start: u64, last: u64,
        kind: i32, _: u32, waits: bool, reply: ReplyEmpty,
    ) {
        let request = lock_request(fh, owner, LockStyle::Bytes(start..last.saturating_add(1)), kind);
        serve!(self, (req, "setlk", Lock { waits, node: node(ino) }), reply, |link| set_lock(link, node(ino), &request.clone()?));
    }

    fn flock(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, owner: LockOwner, kind: i32, _: u32,
        waits: bool, reply: ReplyEmpty,
    ) {
        let request = lock_request(fh, owner, LockStyle::Flock, kind);
        serve!(self, (req, "flock", Lock { waits, node: node(ino) }), reply, |link| set_lock(link, node(ino), &request.clone()?));
    }

    fn fallocate(
        &self, req: &Request, ino: INodeNo, fh: FileHandle, offset: u64, len: u64, mode: i32,
        reply: ReplyEmpty,
    ) {
        let (mode, is_root) = (FallocateFlags::from_bits_retain(mode as u32), caller(req).uid == 0);
        serve!(self, (req, "fallocate", Data), reply, |link| {
            drop_privileges_if(link, !is_root, node(ino), handle(fh))?;
            link.fs.fallocate(handle(fh), offset..offset.saturating_add(len), mode)
        });
    }

    fn lseek(&self, req: &Request, _: INodeNo, fh: FileHandle, offset: i64, whence: i32, reply: ReplyLseek) {
        let to = if whence == libc::SEEK_DATA { Seek::Data } else { Seek::Hole };
        serve!(self, (req, "lseek", Data), reply, |link| link.fs.seek(handle(fh), offset as u64, to),
            found => reply.offset(found as i64));
    }

    fn copy_file_range(
        &self, req: &Request, _: INodeNo, from_fh: FileHandle, from: u64, ino: INodeNo,
        to_fh: FileHandle, to: u64, len: u64, _: CopyFileRangeFlags, reply: ReplyWrite,
    ) {
        let is_root = caller(req).uid == 0;
        serve!(self, (req, "copy_file_range", Data), reply, |link| {
            drop_privileges_if(link, !is_root, node(ino), handle(to_fh))?;
            link.fs.copy((handle(from_fh), from), (handle(to_fh), to), len.min(MAX_COPY))
        }, count => reply.written(count as u32));
    }
}
