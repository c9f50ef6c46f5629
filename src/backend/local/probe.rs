//! Decides what a directory is: a member, a lost disk, or something to leave alone.

use std::fs;

use super::LocalDisk;
use super::files::list;
use super::names::LABEL_NAME;
use super::required::RequiredPath;
use crate::backend::ProbeResult;
use crate::backend::error::Result;
use crate::backend::superblock::Superblock;
use crate::format::PoolId;
use crate::prelude::*;

/// The superblock in a directory whose pool is not known.
pub fn superblock_at(root: &Path) -> Result<Superblock> {
    let read = |pool| Superblock::read(&LocalDisk::new(root, pool, RequiredPath::Nowhere));
    // The stamp lies in a directory named by the pool.
    let superblock = read(PoolId(Uuid::nil()))?;
    match superblock.label() {
        Some(label) => read(label.pool),
        None if superblock.has_label_file() => match list(root, |name| name.parse().ok())?[..] {
            [pool] => read(PoolId(pool)),
            _ => Ok(superblock),
        },
        None => Ok(superblock),
    }
}

pub fn probe(disk: &LocalDisk) -> Result<ProbeResult> {
    let names = &disk.names;
    let unusable = |why: &str| Ok(ProbeResult::Unusable(why.to_owned()));
    if !names.root.is_dir() && names.root.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
        return unusable("it is not a directory");
    }
    let superblock = Superblock::read(disk)?;
    if superblock.has_label_file() && superblock.label().is_none() && !names.home.try_exists()? {
        return unusable("it has a label that is not this pool's");
    }
    if let Some(found) = superblock.identify(disk.pool, disk.check_claim().is_ok()) {
        return Ok(found);
    }

    if let Some(why) = disk.required.why_missing() {
        return Ok(ProbeResult::Unusable(why));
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
    Ok(ProbeResult::Blank { activity: activity(&names.home) })
}

/// A number that changes whenever a file is deleted from the leftovers.
fn activity(home: &Path) -> u64 {
    let children = fs::read_dir(home).into_iter().flatten().flatten().map(|entry| entry.metadata());
    let found = children.chain([home.metadata()]).flatten();
    found.fold(0, |sum, file| sum.wrapping_add((file.mtime() ^ file.mtime_nsec()) as u64))
}
