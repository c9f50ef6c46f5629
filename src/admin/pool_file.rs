//! The small file in a pool's directory that says where its disks are.

use std::fs;

use anyhow::{Context, Result, bail, ensure};

use super::location::{Surveyor, open_bucket};
use super::{LOCK, POOL_FILE, directories};
use crate::backend::{
    Backend, BucketDisk, ClusterKey, LABEL_NAME, LocalDisk, RemoteDisk, RequiredPath,
};
use crate::code::Geometry;
use crate::devices::{Device, DeviceSet, DiskSettings};
use crate::format::*;
use crate::prelude::*;

const MAX_SPARES: usize = 64;
const MAX_BYTES: u64 = 4 << 20;
pub const WAYS: &str =
    "`coopfs recover` remakes a pool from its disks, and `coopfs format` makes a new one";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PoolFile {
    /// The labels have the last word on this.
    pub version: FormatVersion,
    pub id: PoolId,
    /// The one that the pool was made with, as its labels have it.
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    /// One for each slot. That of a disk which has been removed has no path.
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
    pub key: Option<Arc<ClusterKey>>,
    /// It says to ask for the passphrase, and so has plain disks refused.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub encrypted: bool,
    /// The pool's directory, which holds this file. Relative paths start there.
    #[serde(skip)]
    pub pool: PathBuf,
}

/// One that was asked for, and has not taken its slot yet.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Replacement {
    pub slot: Slot,
    pub by: DiskEntry,
}

impl PoolFile {
    /// The disks' places are not known yet.
    pub fn new(pool: &Path, id: PoolId, geometry: Geometry) -> Self {
        let (pool, disks) = (pool.to_owned(), vec![DiskEntry::default(); geometry.n()]);
        let (version, (spares, replacements, key_file, key)) =
            (FormatVersion::NEWEST, Default::default());
        Self {
            version,
            id,
            geometry,
            disks,
            spares,
            replacements,
            key_file,
            key,
            encrypted: false,
            pool,
        }
    }

    /// Reads the key from `given`, which it then names, or else from the file that it names.
    pub fn use_key(&mut self, given: Option<&Path>) -> Result<()> {
        let is_needed = given.is_some() || self.needs_key();
        let in_use = self.key.take().filter(|_| self.has_servers());
        if let Some(path) = given {
            self.key_file = Some(directories::absolute(path)?);
        }
        match self.key_file.as_deref().map(ClusterKey::load) {
            Some(Err(error)) if is_needed => return Err(error.into()),
            loaded => self.key = loaded.and_then(Result::ok).map(Arc::new),
        }
        if in_use.is_some_and(|old| self.key.as_ref().is_none_or(|new| !old.admits(new))) {
            bail!("the pool's servers have another key; give all machines the same key file");
        }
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
        self.disks.iter().chain(self.candidates())
    }

    pub fn candidates(&self) -> impl Iterator<Item = &DiskEntry> {
        self.spares.iter().chain(self.replacements.iter().map(|replacement| &replacement.by))
    }

    /// Whether one of the disks is at the same place.
    pub fn lists(&self, entry: &DiskEntry) -> bool {
        self.disks.iter().any(|disk| disk.place(&self.pool) == entry.place(&self.pool))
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
        let (path, mut bytes) = (pool.join(POOL_FILE), Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound && pool.join(LABEL_NAME).exists() => {
                bail!("{pool:?} is not a pool, but one of its disks; `coopfs scan` says which")
            }
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("{pool:?} is not a pool: it has no {POOL_FILE}; {WAYS}")
            }
            Err(error) if error.kind() == ErrorKind::PermissionDenied => {
                bail!("{pool:?} is private; run this as the pool's owner, or as root")
            }
            result => result.with_context(|| format!("cannot read {path:?}"))?,
        };
        let file = Self::parse(&bytes).map(|file| Self { pool: pool.to_owned(), ..file });
        file.map_err(|error| match error.is::<FrameError>() {
            true => error.context(format!("cannot use {path:?}")),
            false => error.context(format!("cannot use {path:?} (`coopfs recover` can remake it)")),
        })
    }

    pub fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: FormatVersion,
        }
        let text = str::from_utf8(bytes).context("it must be saved as UTF-8")?;
        let text = text.trim_start_matches('\u{feff}');
        let Versioned { version } = serde_json::from_str(text)?;
        version.check()?;
        let file: Self = serde_json::from_str(text)?;
        let (listed, n) = (file.disks.len(), file.geometry.n());
        let most = if version == FormatVersion::V1 { n } else { MAX_SLOTS };
        ensure!(
            (n..=most).contains(&listed),
            "it lists {listed} disks, and the pool was made with {n}"
        );
        ensure!(file.spares.len() <= MAX_SPARES, "a pool has at most {MAX_SPARES} spares");
        ensure!(file.candidates().all(|entry| entry.path.is_some()), "a new disk needs its path");
        let mut slots = file.replacements.iter().map(|replacement| replacement.slot.index());
        let are_sound = slots.clone().all(|slot| slot < listed) && slots.all_unique();
        ensure!(are_sound, "each replacement needs a slot of its own, below {listed}");
        let has_buckets = file.entries().any(DiskEntry::is_bucket);
        ensure!(
            !has_buckets || version > FormatVersion::V1,
            "buckets need format version 2; run `coopfs upgrade` first"
        );
        let has_key = file.key_file.as_ref().is_some_and(|path| path.is_absolute());
        if !has_key && file.needs_key() {
            bail!("its servers need the whole path of a key_file, as --key-file gives it");
        }
        for DiskEntry { path, mount_point } in file.entries() {
            let Some(path) = path else { continue };
            let directory = path.directory();
            let has_name = directory.is_none_or(|it| it.file_name().is_some());
            ensure!(has_name, "{path:?} is no place for a disk");
            let is_inside = directory.is_some_and(Path::is_relative);
            ensure!(is_inside || mount_point.is_some(), "{path:?} needs its mount_point");
        }
        Ok(file)
    }

    /// Writes only what can be read back.
    pub fn write(&self) -> Result<()> {
        self.store(&self.pool)
            .with_context(|| format!("cannot write {:?}", self.pool.join(POOL_FILE)))
    }

    fn store(&self, pool: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self).context("paths must be UTF-8")?;
        Self::parse(text.as_bytes())?;
        let temporary = pool.join(POOL_FILE).with_extension("new");
        let mut file = File::create(&temporary)?;
        writeln!(file, "{text}")?;
        file.sync_all()?;
        fs::rename(temporary, pool.join(POOL_FILE))?;
        pool.ancestors().take(2).try_for_each(|directory| File::open(directory)?.sync_all())?;
        Ok(())
    }

    pub fn open_devices(&self, settings: DiskSettings) -> Result<Arc<DeviceSet>> {
        let devices = self.disks.iter().map(|disk| self.open_device(disk, settings.timeout));
        Ok(DeviceSet::open(self.id, self.geometry, devices.try_collect()?, settings)?)
    }

    pub fn open_device(&self, entry: &DiskEntry, timeout: Duration) -> Result<Arc<Device>> {
        Ok(Device::new(entry.name(&self.pool), self.open_backend(entry, timeout)?, timeout))
    }

    /// Picks the back end for a disk's location.
    fn open_backend(&self, entry: &DiskEntry, timeout: Duration) -> Result<Arc<dyn Backend>> {
        let (path, required) = match (entry.place(&self.pool), entry.mount_point.as_deref()) {
            (Some(Location::Server(address)), at) => {
                let at = at.unwrap_or("".as_ref()).to_string_lossy().into_owned();
                let key = self.surveyor().key_for(&address)?;
                return Ok(Arc::new(RemoteDisk::new(address, key, self.id, at, timeout)));
            }
            (Some(Location::Bucket(address)), store) => {
                let store = store.map(|it| it.to_string_lossy().into_owned());
                return Ok(Arc::new(BucketDisk::new(
                    open_bucket(&address, timeout)?,
                    self.id,
                    store,
                )));
            }
            (Some(Location::Directory(path)), Some(at)) => {
                (path, RequiredPath::MountPoint(self.pool.join(at)))
            }
            (Some(Location::Directory(path)), None) => {
                (path, RequiredPath::File(self.pool.join(self.marker())))
            }
            (None, _) => return Ok(Arc::new(LocalDisk::nowhere(self.id))),
        };
        Ok(Arc::new(LocalDisk::new(&path, self.id, required)))
    }

    /// The file whose presence shows that the pool's directory is still there. A pool that is being
    /// made or recovered has only its lock.
    fn marker(&self) -> &str {
        if self.pool.join(POOL_FILE).exists() { POOL_FILE } else { LOCK }
    }

    pub fn surveyor(&self) -> Surveyor<'_> {
        Surveyor(self.key.as_ref())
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
            ("\"version\": 1", "\"version\": 3", "format version 3"),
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
            ("/b/disk", "ftp://b:1", "coopfs://HOST:PORT"),
            ("/b/disk", "s3://b", "coopfs upgrade"),
            ("mount_point", "mountpoint", "unknown field `mountpoint`"),
        ] {
            let error = PoolFile::parse(GOOD.replace(from, to).as_bytes()).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
