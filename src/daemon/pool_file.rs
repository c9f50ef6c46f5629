//! The small file in a pool's directory that says where its disks are.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use crate::code::Geometry;
use crate::disk::{Anchor, Disk, FORMAT_VERSION, LocalDisk, PoolId, stored_geometry};
use crate::store::Store;

pub const NAME: &str = "pool.json";
const MAX_BYTES: u64 = 4 << 20;

#[derive(Debug, Serialize, Deserialize)]
pub struct PoolFile {
    pub version: u32,
    pub id: PoolId,
    #[serde(with = "stored_geometry")]
    pub geometry: Geometry,
    pub disks: Vec<DiskEntry>,
}

/// Paths inside the pool's directory are relative to it, so that a copy of it uses its own disks.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DiskEntry {
    pub path: PathBuf,
    /// `None` for a disk inside the pool's directory and on the same filesystem.
    pub mount_point: Option<PathBuf>,
}

impl PoolFile {
    pub fn read(pool: &Path) -> Result<Self> {
        let (path, mut bytes) = (pool.join(NAME), Vec::new());
        match File::open(&path).and_then(|file| file.take(MAX_BYTES).read_to_end(&mut bytes)) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!("{pool:?} is not a pool: it has no {NAME}; `coopfs format` makes one")
            }
            result => result.with_context(|| format!("cannot read {path:?}"))?,
        };
        Self::parse(&bytes).with_context(|| format!("cannot use {path:?}"))
    }

    fn parse(bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = str::from_utf8(bytes).context("it must be saved as UTF-8")?;
        let text = text.trim_start_matches('\u{feff}');
        let Versioned { version } = serde_json::from_str(text)?;
        ensure!(
            version == FORMAT_VERSION,
            "it has format version {version}, and this coopfs reads only version {FORMAT_VERSION}"
        );
        let file: Self = serde_json::from_str(text)?;
        let (listed, n) = (file.disks.len(), file.geometry.n());
        ensure!(listed == n, "it lists {listed} disks, and the pool has {n}");
        for DiskEntry { path, mount_point } in &file.disks {
            ensure!(path.file_name().is_some(), "{path:?} is no place for a disk");
            ensure!(path.is_relative() || mount_point.is_some(), "{path:?} needs its mount_point");
        }
        Ok(file)
    }

    pub fn write(&self, pool: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self).context("paths must be UTF-8")?;
        let temporary = pool.join(NAME).with_extension("new");
        let mut file = File::create(&temporary)?;
        writeln!(file, "{text}")?;
        file.sync_all()?;
        fs::rename(temporary, pool.join(NAME))?;
        pool.ancestors().take(2).try_for_each(|directory| File::open(directory)?.sync_all())?;
        Ok(())
    }

    /// `witness` is a file whose presence shows that the pool's directory is still there.
    pub fn open_store(&self, pool: &Path, witness: &Path) -> Result<Arc<Store>> {
        let disk = |entry: &DiskEntry| {
            let anchor = match &entry.mount_point {
                Some(mount_point) => Anchor::MountPoint(pool.join(mount_point)),
                None => Anchor::File(witness.to_owned()),
            };
            let path = pool.join(&entry.path);
            let disk: Arc<dyn Disk> = Arc::new(LocalDisk::new(&path, self.id, anchor));
            (path.to_string_lossy().into_owned(), disk)
        };
        Ok(Arc::new(Store::open(self.id, self.geometry, self.disks.iter().map(disk).collect())?))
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
        assert_eq!(PoolFile::parse(text.as_bytes()).unwrap().disks[1].path, Path::new("/b/disk"));
    }

    #[test]
    fn each_wrong_edit_is_named() {
        for (from, to, complaint) in [
            ("\"version\": 1", "\"version\": 2", "format version 2"),
            ("\"k\": 1", "\"k\": 2", "1 <= k < n"),
            ("{\"path\": \"disk0\"},", "", "lists 1 disks"),
            ("disk0", "", "no place for a disk"),
            (", \"mount_point\": \"/b\"", "", "needs its mount_point"),
            ("mount_point", "mountpoint", "unknown field `mountpoint`"),
        ] {
            let error = PoolFile::parse(GOOD.replace(from, to).as_bytes()).unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
