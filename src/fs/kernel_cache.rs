//! What the kernel may have cached of a file, which decides what an open or a lock must expire.
//!
//! A reply is no proof of what the kernel holds. It ignores attributes that were asked for before it
//! took others, even if they are the newer ones. And it drops a file's pages only after the reply to
//! an open, while other opens go on.

use parking_lot::Mutex;

use super::version::Version;

#[derive(Default)]
pub struct KernelCache(Mutex<Contents>);

#[derive(Default)]
struct Contents {
    attributes: Reported,
    /// What all cached pages are of, if that is known.
    pages: Option<Version>,
}

/// What replies have said since the attributes were last expired.
#[derive(Default, Clone, Copy, PartialEq)]
enum Reported {
    #[default]
    Nothing,
    Only(Version),
    Several {
        last: Version,
    },
}

impl Reported {
    fn agrees_with(self, version: Version) -> bool {
        self == Self::Nothing || self == Self::Only(version)
    }
}

impl KernelCache {
    /// Comes before a reply with these attributes.
    pub fn note_reported(&self, version: Version) {
        let attributes = &mut self.0.lock().attributes;
        *attributes = match attributes.agrees_with(version) {
            true => Reported::Only(version),
            false => Reported::Several { last: version },
        };
    }

    /// Calls `expire` unless the kernel can only have this version's attributes. It does so once for
    /// each change, since an expiry also voids the reply that another reader is waiting for.
    pub fn expire_others(&self, version: Option<Version>, expire: impl FnOnce()) {
        let attributes = &mut self.0.lock().attributes;
        if !version.is_some_and(|version| attributes.agrees_with(version)) {
            expire();
            *attributes = version.map_or(Reported::Nothing, Reported::Only);
        }
    }

    pub fn has_pages_of(&self, version: Version) -> bool {
        self.0.lock().pages == Some(version)
    }

    pub fn note_pages(&self, version: Option<Version>) {
        self.0.lock().pages = version;
    }

    /// The size that was last reported, unless the file's pages are cached.
    pub fn uncached_size(&self) -> Option<u64> {
        let contents = self.0.lock();
        match (contents.attributes, contents.pages) {
            (Reported::Only(last) | Reported::Several { last }, None) => Some(last.size),
            _ => None,
        }
    }
}
