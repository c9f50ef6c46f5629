//! Waits for a change to some directories, or to the mounts that they are on, without touching a disk.

use std::io::PipeReader;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::mounts::{self, Mount};
use crate::prelude::*;

pub struct DirectoryWatch {
    inotify: OwnedFd,
    /// It polls as urgent once any mount has changed.
    mount_table: File,
    mounts: Vec<Mount>,
    /// Canonical, as the targets of mounts are.
    directories: Mutex<Vec<PathBuf>>,
}

impl DirectoryWatch {
    pub fn new() -> io::Result<Self> {
        let (inotify, mount_table) =
            (inotify::init(CreateFlags::CLOEXEC)?, File::open(mounts::OWN_TABLE)?);
        Ok(Self { inotify, mount_table, mounts: mounts::here()?, directories: Mutex::default() })
    }

    /// Watches the directory's entries, and the way to it.
    pub fn add(&self, directory: &Path) -> io::Result<()> {
        let moves = WatchFlags::DELETE_SELF | WatchFlags::MOVE_SELF | WatchFlags::MASK_ADD;
        let entries = WatchFlags::DELETE | WatchFlags::MOVE | WatchFlags::MODIFY;
        let directory = directory.canonicalize()?;
        for path in directory.ancestors() {
            inotify::add_watch(
                &self.inotify,
                path,
                if path == directory { moves | entries } else { moves },
            )?;
        }
        self.directories.lock().push(directory);
        Ok(())
    }

    /// Returns whether anything has changed. It waits until then, until `until` is closed, or for `limit`.
    pub fn wait(&self, until: &PipeReader, limit: Duration) -> io::Result<bool> {
        let mut sources = [
            PollFd::new(&self.inotify, PollFlags::IN),
            PollFd::new(&self.mount_table, PollFlags::PRI),
            PollFd::new(until, PollFlags::IN),
        ];
        let limit = Timespec::try_from(limit).map_err(io::Error::other)?;
        rustix::io::retry_on_intr(|| poll(&mut sources, Some(&limit)))?;
        let [entries, mounts, _] = sources.map(|source| !source.revents().is_empty());
        Ok(entries || mounts && self.have_mounts_changed()?)
    }

    fn have_mounts_changed(&self) -> io::Result<bool> {
        let directories = self.directories.lock();
        let matters = |mount: &&Mount| directories.iter().any(|it| it.starts_with(&mount.target));
        Ok(mounts::here()?.iter().filter(matters).ne(self.mounts.iter().filter(matters)))
    }
}
