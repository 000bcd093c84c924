//! Seeing what other mounts have committed.

use super::{BACKGROUND_TIMEOUT, File, retry_while_busy};
use crate::error::Result;
use crate::store::{Access, Container};

impl File {
    /// Reads the header again, to see what has changed behind the mount. If that fails beside another
    /// mount's writer, the file stays as it was last seen.
    pub fn refresh(&self) {
        let container = &mut *self.container.lock();
        if !container.is_changed() {
            let _ = retry_while_busy(BACKGROUND_TIMEOUT, || {
                self.try_reload(container)
                    .or_else(|_| self.with_others_held_off(container, |it| Ok(self.reload(it))))
            });
            self.follow(container, true);
        }
    }

    /// Sees what other mounts have committed, where there can be any such thing.
    pub fn catch_up(&self) {
        if self.access() != Access::Exclusive && !self.has_lease() {
            self.refresh();
        }
    }

    /// For when no other mount can be writing. False if nothing is new.
    pub(super) fn reload(&self, container: &mut Container) -> bool {
        self.taking_news(container, |it| Ok(it.reload())) == Ok(true)
    }

    /// For any other time. A look may come between two of a writer's steps, so a failure changes nothing.
    pub(super) fn try_reload(&self, container: &mut Container) -> Result<bool> {
        self.taking_news(container, Container::try_reload)
    }

    fn taking_news(
        &self,
        container: &mut Container,
        reload: impl FnOnce(&mut Container) -> Result<bool>,
    ) -> Result<bool> {
        let modified = |it: &Container| it.timestamps().map(|it| it.modified());
        let (before, is_new) = (modified(container), reload(container)?);
        if is_new {
            self.follow(container, false);
            modified(container)
                .filter(|it| Some(*it) != before)
                .inspect(|it| self.order_after(*it));
        }
        Ok(is_new)
    }
}
