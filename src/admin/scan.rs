//! Finds pools and their disks under some directories. It only reads.

use std::fs;

use anyhow::{Context, Result, ensure};

use super::POOL_FILE;
use super::mount_point::{is_coopfs, pool_around};
use super::pool_file::PoolFile;
use crate::backend::{DirectoryInfo, LABEL_NAME};
use crate::code::Geometry;
use crate::format::{FormatVersion, Label, PoolId, Slot, stored_geometry};
use crate::prelude::*;
use crate::sys::{escape_path, mounts};

/// Enough for `/mnt/DISK/PARENT/POOL`.
const MAX_DEPTH: usize = 3;
/// For each directory that is given. The search goes level by level, so it is the deepest that are left out.
const MAX_DIRECTORIES: usize = 100_000;

/// Fields may be added, but never changed.
#[derive(Serialize)]
pub struct Scan {
    pub pools: Vec<FoundPool>,
    /// What could not be looked at, in words.
    pub problems: Vec<String>,
}

#[derive(Serialize)]
pub struct FoundPool {
    pub id: PoolId,
    pub format_version: FormatVersion,
    pub encrypted: bool,
    /// The one that the pool was made with.
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    /// The pool's own directories, which `recover` makes.
    pub directories: Vec<String>,
    /// By slot, and the newest first.
    pub disks: Vec<FoundDisk>,
}

#[derive(Serialize)]
pub struct FoundDisk {
    pub slot: Slot,
    pub path: String,
    /// Another that was found has taken its slot since, or is a later copy.
    pub superseded: bool,
}

/// What lies under some directories, with canonical paths.
#[derive(Default)]
pub struct Findings {
    pub disks: Vec<(PathBuf, Label, u64)>,
    pub files: Vec<PoolFile>,
    pub problems: Vec<String>,
}

impl Findings {
    /// It follows no link below `top`, and enters neither a disk nor a pool's mount.
    pub fn search(&mut self, top: &Path) {
        let mounted = mounts::here()
            .unwrap_or_default()
            .into_iter()
            .filter(is_coopfs)
            .map(|it| it.target)
            .collect_vec();
        let (mut queue, mut count) = (VecDeque::from([(top.to_owned(), 0)]), 0);
        while let Some((directory, depth)) = queue.pop_front() {
            if mounted.contains(&directory) || self.take(&directory) || depth == MAX_DEPTH {
                continue;
            }
            let entries = match fs::read_dir(&directory) {
                Ok(entries) => entries
                    .flatten()
                    .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir())),
                Err(_) if directory.ends_with("lost+found") => continue,
                Err(error) => {
                    self.problems.push(format!("cannot look into {directory:?}: {}", error.kind()));
                    continue;
                }
            };
            for entry in entries {
                count += 1;
                if count <= MAX_DIRECTORIES {
                    queue.push_back((entry.path(), depth + 1));
                }
            }
        }
        if count > MAX_DIRECTORIES {
            self.problems.push(format!("{top:?} has too many directories to look into all; name one that is nearer to the disks"));
        }
    }

    /// Returns whether the directory is a disk.
    fn take(&mut self, directory: &Path) -> bool {
        if directory.join(POOL_FILE).exists() {
            self.files.extend(PoolFile::read(directory).ok());
        }
        if !directory.join(LABEL_NAME).exists() {
            return false;
        }
        match DirectoryInfo::survey(directory) {
            Ok(DirectoryInfo { too_new: Some(why), .. }) => {
                self.problems.push(format!("{directory:?} needs a newer coopfs: {why}"))
            }
            Ok(DirectoryInfo { label: Some(label), commit_lsn, .. }) => {
                self.disks.push((directory.into(), label, commit_lsn))
            }
            Ok(_) => self.problems.push(format!("{directory:?} is a disk whose label is damaged")),
            Err(error) => {
                self.problems.push(format!("cannot read the disk {directory:?}: {error}"))
            }
        }
        true
    }
}

pub fn scan(directories: &[PathBuf]) -> Result<Scan> {
    let mut found = Findings::default();
    for given in directories {
        let top = given.canonicalize().with_context(|| format!("cannot look into {given:?}"))?;
        ensure!(
            top.is_dir(),
            "{given:?} is not a directory; mount the disk, and name its mount point"
        );
        if let Some(pool) = pool_around(&top) {
            found.take(&pool);
            continue;
        }
        found.search(top.ancestors().find(|it| it.join(LABEL_NAME).exists()).unwrap_or(&top));
    }
    let Findings { mut disks, files, problems } = found;
    disks.sort_by_key(|(path, label, lsn)| {
        (label.slot, Reverse((label.identity.generation, *lsn)), path.clone())
    });
    let known = disks
        .iter()
        .map(|(_, it, _)| (it.pool, it.geometry))
        .chain(files.iter().map(|it| (it.id, it.geometry)));
    let pool = |(id, geometry): (PoolId, Geometry)| {
        let own = disks
            .iter()
            .filter(|(_, label, _)| label.pool == id)
            .unique_by(|(path, ..)| path)
            .collect_vec();
        let (files, labels) =
            (files.iter().filter(|it| it.id == id), own.iter().map(|(_, label, _)| label));
        let disk = |(path, label, lsn): &(PathBuf, Label, u64)| FoundDisk {
            slot: label.slot,
            path: escape_path(path),
            superseded: own.iter().any(|(_, other, later)| {
                other.slot == label.slot
                    && (other.identity.generation, later) > (label.identity.generation, lsn)
            }),
        };
        FoundPool {
            id,
            format_version: labels
                .clone()
                .map(Label::version)
                .chain(files.clone().map(|it| it.version))
                .max()
                .unwrap_or_default(),
            encrypted: labels.clone().any(|it| it.features.is_encrypted())
                || files.clone().any(|it| it.encrypted),
            geometry,
            directories: files.map(|it| escape_path(&it.pool)).sorted().dedup().collect(),
            disks: own.iter().copied().map(disk).collect(),
        }
    };
    let pools = known.unique_by(|(id, _)| id.0).map(pool).sorted_by_key(|it| it.id.0).collect();
    Ok(Scan { pools, problems: problems.into_iter().unique().collect() })
}
