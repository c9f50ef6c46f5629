//! The small file in a pool's directory that says where its disks are.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use itertools::Itertools;
use serde::{Deserialize, Serialize};

use super::location::{self, Location};
use crate::code::Geometry;
use crate::disk::{Anchor, Disk, FORMAT_VERSION, FrameError, LocalDisk, PoolId};
use crate::disk::{Key, Slot, mount_point_of, stored_geometry};
use crate::store::{Settings, Store};

pub const NAME: &str = "pool.json";
const MAX_SPARES: usize = 64;
const MAX_BYTES: u64 = 4 << 20;
pub const WAYS: &str =
    "`coopfs recover` remakes a pool from its disks, and `coopfs format` makes a new one";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolFile {
    pub version: u32,
    pub id: PoolId,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    pub disks: Vec<DiskEntry>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spares: Vec<DiskEntry>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replacements: Vec<Replacement>,
    /// For the disks that are at servers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_file: Option<PathBuf>,
    /// What [`Self::use_key`] has read from it.
    #[serde(skip)]
    pub key: Option<Arc<Key>>,
}

/// One that was asked for, and has not taken its slot yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    pub slot: Slot,
    pub by: DiskEntry,
}

/// Paths inside the pool's directory are relative to it, so that a copy of it uses its own disks.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskEntry {
    /// Null for a disk that `recover` was not given and could not place.
    #[serde(deserialize_with = "Option::deserialize")]
    pub path: Option<Location>,
    /// `None` for a disk inside the pool's directory and on the same filesystem. A server's is
    /// on its own machine.
    pub mount_point: Option<PathBuf>,
}

impl DiskEntry {
    /// For a disk where it is now. Both are canonical.
    pub fn of(pool: &Path, location: &Location, key: Option<&Arc<Key>>) -> Result<Self> {
        let Some(disk) = location.directory() else {
            let mount_point = Some(location.survey(key)?.mount_point.into());
            return Ok(Self { path: Some(location.clone()), mount_point });
        };
        let mount_point = mount_point_of(disk)?;
        let beside_pool = disk.starts_with(pool) && mount_point == mount_point_of(pool)?;
        let relative = |path: &Path| path.strip_prefix(pool).unwrap_or(path).to_owned();
        Ok(Self {
            path: Some(Location::Directory(relative(disk))),
            mount_point: (!beside_pool).then(|| relative(mount_point)),
        })
    }

    pub fn place(&self, pool: &Path) -> Option<Location> {
        self.directory(pool).map(Location::Directory).or_else(|| self.path.clone())
    }

    /// Unless it is at a server, or its place is not known.
    pub fn directory(&self, pool: &Path) -> Option<PathBuf> {
        Some(pool.join(self.path.as_ref()?.directory()?))
    }

    fn is_server(&self) -> bool {
        matches!(self.path, Some(Location::Server(_)))
    }

    pub fn is_at(&self, pool: &Path, location: &Location) -> bool {
        self.place(pool).is_some_and(|place| place == *location)
    }

    /// As users know it, or empty if its place is not known.
    pub fn name(&self, pool: &Path) -> String {
        self.place(pool).map(|place| place.to_string()).unwrap_or_default()
    }
}

impl PoolFile {
    pub fn new(id: PoolId, geometry: Geometry, disks: Vec<DiskEntry>) -> Self {
        let (spares, replacements, key_file, key) = Default::default();
        Self { version: FORMAT_VERSION, id, geometry, disks, spares, replacements, key_file, key }
    }

    /// Reads the key from `given`, which it then names, or else from the file that it names.
    pub fn use_key(&mut self, given: Option<&Path>) -> Result<()> {
        let is_needed = given.is_some() || self.needs_key();
        let in_use = self.key.take().filter(|_| self.has_servers());
        if let Some(path) = given {
            self.key_file = Some(super::directories::absolute(path)?);
        }
        match self.key_file.as_deref().map(Key::load) {
            Some(Err(error)) if is_needed => return Err(error.into()),
            loaded => self.key = loaded.and_then(Result::ok).map(Arc::new),
        }
        let is_same = in_use.is_none() || in_use == self.key;
        ensure!(
            is_same,
            "the pool's servers have another key; give all machines the same key file"
        );
        Ok(())
    }

    /// A spare that cannot be reached is no reason to keep the pool shut.
    fn needs_key(&self) -> bool {
        self.disks.iter().any(DiskEntry::is_server)
    }

    fn has_servers(&self) -> bool {
        self.entries().any(DiskEntry::is_server)
    }

    /// The disks, the spares and the replacements.
    pub fn entries(&self) -> impl Iterator<Item = &DiskEntry> {
        self.disks.iter().chain(self.outsiders())
    }

    pub fn outsiders(&self) -> impl Iterator<Item = &DiskEntry> {
        self.spares.iter().chain(self.replacements.iter().map(|replacement| &replacement.by))
    }

    /// Whether one of the disks is at the same place.
    pub fn lists(&self, entry: &DiskEntry, pool: &Path) -> bool {
        self.disks.iter().any(|disk| disk.place(pool) == entry.place(pool))
    }

    /// Whether the user has asked for a disk to be rebuilt at this one of the disks' places,
    /// whatever filesystem is there. That is written as a replacement of the disk by itself.
    pub fn is_chosen(&self, disk: &DiskEntry) -> bool {
        self.replacements.iter().any(|replacement| replacement.by == *disk)
    }

    /// The replacements that move a slot to another place.
    pub fn pending(&self) -> impl Iterator<Item = &Replacement> {
        self.replacements.iter().filter(|replacement| !self.disks.contains(&replacement.by))
    }

    pub fn read(pool: &Path) -> Result<Self> {
        let (path, mut bytes) = (pool.join(NAME), Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("{pool:?} is not a pool: it has no {NAME}; {WAYS}")
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("{pool:?} is private; run this as the pool's owner, or as root")
            }
            result => result.with_context(|| format!("cannot read {path:?}"))?,
        };
        Self::parse(&bytes).map_err(|error| match error.is::<FrameError>() {
            true => error.context(format!("cannot use {path:?}")),
            false => error.context(format!("cannot use {path:?} (`coopfs recover` can remake it)")),
        })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = str::from_utf8(bytes).context("it must be saved as UTF-8")?;
        let text = text.trim_start_matches('\u{feff}');
        let Versioned { version } = serde_json::from_str(text)?;
        ensure!(version == FORMAT_VERSION, FrameError::Version(version));
        let file: Self = serde_json::from_str(text)?;
        let (listed, n) = (file.disks.len(), file.geometry.n());
        ensure!(listed == n, "it lists {listed} disks, and the pool has {n}");
        ensure!(file.spares.len() <= MAX_SPARES, "a pool has at most {MAX_SPARES} spares");
        ensure!(file.outsiders().all(|entry| entry.path.is_some()), "a new disk needs its path");
        let mut slots = file.replacements.iter().map(|replacement| replacement.slot.index());
        let are_sound = slots.clone().all(|slot| slot < n) && slots.all_unique();
        ensure!(are_sound, "each replacement needs a slot of its own, below {n}");
        let has_key = file.key_file.as_ref().is_some_and(|path| path.is_absolute());
        ensure!(
            has_key || !file.needs_key(),
            "its servers need the whole path of a key_file, as --key-file gives it"
        );
        for DiskEntry { path, mount_point } in file.entries() {
            let Some(path) = path else { continue };
            let directory = path.directory();
            ensure!(
                directory.is_none_or(|d| d.file_name().is_some()),
                "{path:?} is no place for a disk"
            );
            let is_inside = directory.is_some_and(Path::is_relative);
            ensure!(is_inside || mount_point.is_some(), "{path:?} needs its mount_point");
        }
        Ok(file)
    }

    /// Writes only what can be read back.
    pub fn write(&self, pool: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self).context("paths must be UTF-8")?;
        Self::parse(text.as_bytes())?;
        let temporary = pool.join(NAME).with_extension("new");
        let mut file = File::create(&temporary)?;
        writeln!(file, "{text}")?;
        file.sync_all()?;
        fs::rename(temporary, pool.join(NAME))?;
        pool.ancestors().take(2).try_for_each(|directory| File::open(directory)?.sync_all())?;
        Ok(())
    }

    /// `witness` is a file whose presence shows that the pool's directory is still there.
    pub fn open_store(
        &self,
        pool: &Path,
        witness: &Path,
        settings: Settings,
    ) -> Result<Arc<Store>> {
        let disk = |entry: &DiskEntry| {
            anyhow::Ok((entry.name(pool), self.open_disk(entry, pool, witness, settings.deadline)?))
        };
        let disks = self.disks.iter().map(disk).try_collect()?;
        Ok(Arc::new(Store::open(self.id, self.geometry, disks, settings)?))
    }

    pub fn open_disk(
        &self,
        entry: &DiskEntry,
        pool: &Path,
        witness: &Path,
        deadline: Duration,
    ) -> Result<Arc<dyn Disk>> {
        let (path, anchor) = match (entry.place(pool), &entry.mount_point) {
            (Some(Location::Server(address)), mount_point) => {
                let mount_point = mount_point.clone().unwrap_or_default();
                let disk =
                    location::connect(&address, self.key.as_ref(), self.id, &mount_point, deadline);
                return Ok(Arc::new(disk?));
            }
            (Some(Location::Directory(path)), Some(mount_point)) => {
                (path, Anchor::MountPoint(pool.join(mount_point)))
            }
            (Some(Location::Directory(path)), None) => (path, Anchor::File(witness.to_owned())),
            (None, _) => (PathBuf::from("/nonexistent"), Anchor::Nowhere),
        };
        Ok(Arc::new(LocalDisk::new(&path, self.id, anchor)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOOD: &str = r#"{"version": 1, "id": "67e55044-10b1-426f-9247-bb680e5fe0c8",
        "geometry": {"n": 2, "k": 1, "d": 1, "h": 1},
        "disks": [{"path": "disk0"}, {"path": "/b/disk", "mount_point": "/b"}]}"#;

    #[test]
    fn a_file_saved_on_windows_is_read() {
        let text = format!("\u{feff}{}", GOOD.replace('\n', "\r\n"));
        let file = PoolFile::parse(text.as_bytes()).unwrap();
        assert_eq!(file.disks[1].path, Some(Location::Directory("/b/disk".into())));
    }

    #[test]
    fn each_wrong_edit_is_named() {
        for (from, to, complaint) in [
            ("\"version\": 1", "\"version\": 2", "format version 2"),
            ("\"k\": 1", "\"k\": 2", "1 <= k < n"),
            ("{\"path\": \"disk0\"},", "", "lists 1 disks"),
            ("\"path\": \"disk0\"", "", "missing field `path`"),
            ("disk0", "", "no place for a disk"),
            (", \"mount_point\": \"/b\"", "", "needs its mount_point"),
            ("\"disks", "\"spare\": [], \"disks", "unknown field `spare`"),
            ("\"disks", "\"spares\": [{\"path\": \"/c\"}], \"disks", "needs its mount_point"),
            ("\"disks", "\"spares\": [{\"path\": null}], \"disks", "needs its path"),
            ("\"disks", r#""replacements": [{"slot": 2, "by": {"path": "c"}}], "disks"#, "below 2"),
            ("/b/disk", "coopfs://b:7400", "key_file"),
            ("/b/disk", "s3://b:1", "coopfs://HOST:PORT"),
            ("mount_point", "mountpoint", "unknown field `mountpoint`"),
        ] {
            let error = PoolFile::parse(GOOD.replace(from, to).as_bytes()).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
