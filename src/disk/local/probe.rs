//! Decides what a directory is: a member, a lost disk, or something to leave alone.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::{LABEL_NAME, LocalDisk};
use crate::disk::{Disk, DiskError, Found, FrameError, Framed, Label, Object, Result};

const MAX_LABEL: usize = 4096;

pub fn probe(disk: &LocalDisk) -> Result<Found> {
    let names = &disk.names;
    let unusable = |why: &str| Ok(Found::Unusable(why.to_owned()));
    if !names.root.is_dir() && names.root.symlink_metadata().is_ok_and(|found| !found.is_dir()) {
        return unusable("it is not a directory");
    }
    let label = match disk.read_up_to(Object::Label, MAX_LABEL) {
        Ok(bytes) => Some(Label::from_frame(&bytes)),
        Err(DiskError::Missing) => None,
        Err(error) => return Err(error),
    };
    let has_home = names.home.try_exists()?;
    match label {
        Some(Ok(label)) if label.pool != disk.pool => return unusable("it is another pool's disk"),
        Some(Ok(label)) if label.features.incompatible != 0 => {
            let bits = label.features.incompatible;
            return Ok(Found::TooNew(format!("it uses unknown incompatible features {bits:#x}")));
        }
        Some(Ok(label)) if names.path(Object::Stamp).try_exists()? => {
            return Ok(Found::Labelled { label, claimed: disk.check_claim().is_ok() });
        }
        Some(Err(_)) if !has_home => return unusable("it has a label that is not this pool's"),
        Some(Err(error @ FrameError::Version(_))) => return Ok(Found::TooNew(error.to_string())),
        Some(Ok(_) | Err(FrameError::Damaged)) | None => {}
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
