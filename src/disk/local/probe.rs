//! Decides what a directory is: a member, a lost disk, or something to leave alone.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use uuid::Uuid;

use super::files::list;
use super::{Anchor, LABEL_NAME, LocalDisk};
use crate::disk::{Found, Papers, PoolId, Result};

/// The papers in a directory whose pool is not known.
pub fn papers_at(root: &Path) -> Result<Papers> {
    let read = |pool| Papers::read(&LocalDisk::new(root, pool, Anchor::Nowhere));
    // The stamp lies in a directory named by the pool.
    let papers = read(PoolId(Uuid::nil()))?;
    match papers.label() {
        Some(label) => read(label.pool),
        None if papers.has_label_file() => match list(root, |name| name.parse().ok())?[..] {
            [pool] => read(PoolId(pool)),
            _ => Ok(papers),
        },
        None => Ok(papers),
    }
}

pub fn probe(disk: &LocalDisk) -> Result<Found> {
    let names = &disk.names;
    let unusable = |why: &str| Ok(Found::Unusable(why.to_owned()));
    if !names.root.is_dir() && names.root.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
        return unusable("it is not a directory");
    }
    let papers = Papers::read(disk)?;
    if papers.has_label_file() && papers.label().is_none() && !names.home.try_exists()? {
        return unusable("it has a label that is not this pool's");
    }
    if let Some(found) = papers.verdict(disk.pool, disk.check_claim().is_ok()) {
        return Ok(found);
    }

    if let Some(why) = disk.anchor.trouble() {
        return Ok(Found::Unusable(why));
    }
    let ours = [names.home.file_name(), Some(LABEL_NAME.as_ref()), Some("lost+found".as_ref())];
    match fs::read_dir(&names.root) {
        Ok(entries) => {
            for entry in entries {
                let name = entry?.file_name();
                if !ours.contains(&Some(&name)) {
                    return unusable(&format!("it holds {name:?}, which is not this pool's"));
                }
            }
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        Err(error) => return Err(error.into()),
    }
    Ok(Found::Blank { activity: activity(&names.home) })
}

/// A number that changes whenever a file is deleted from the leftovers.
fn activity(home: &Path) -> u64 {
    let children = fs::read_dir(home).into_iter().flatten().flatten().map(|entry| entry.metadata());
    let found = children.chain([home.metadata()]).flatten();
    found.fold(0, |sum, file| sum.wrapping_add((file.mtime() ^ file.mtime_nsec()) as u64))
}
