//! The index's directory, and the manifest in it that says whether sled's files can be trusted.
//!
//! The manifest is written after each flush. Before sled sees its files again, they must give the
//! same [table of leaves](super::leaves), and none may have been put back from an earlier time.

use std::fs;

use super::leaves::{LeafDigest, Leaves};
use crate::format::{FormatVersion, Framed};
use crate::prelude::*;
use crate::sys::uncache;

const MANIFEST: &str = "note";
const MAX_MANIFEST: u64 = 64 << 10;
/// sled's own names: a file that it writes only once, and the directory of its leaves.
const COOKIE: &str = "durability_cookie";
const SLABS: &str = "slabs";
/// With less free than this, or than a 64th of a small filesystem, no new files are taken.
const HEADROOM: u64 = 32 << 20;
const LAST_FLUSH: u64 = 1 << 20;

#[derive(Clone)]
pub struct IndexRoot(pub PathBuf);

/// One database's directory. A new one is built beside the old, which serves until it is done.
#[derive(Clone)]
pub struct DatabaseDir {
    pub root: IndexRoot,
    name: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    directory: u32,
    /// The cookie's inode and change time, which no copy has. One made while sled ran may mix
    /// its states.
    original: (u64, i64, i64),
    leaves: LeafDigest,
    /// When each file of leaves was last changed.
    slabs: BTreeMap<OsString, SystemTime>,
    /// Whether sled has changed none of them since.
    is_closed: bool,
}

impl Framed for Manifest {
    /// Version 1's manifests have another magic number, since the indexes that they describe may be
    /// wrong.
    const MAGIC: [u8; 4] = *b"CFSN";
}

impl IndexRoot {
    /// The database that the manifest vouches for and its table of leaves, or why there is none.
    pub fn trusted(&self) -> Result<(DatabaseDir, LeafDigest), String> {
        let mut bytes = Vec::new();
        let read = File::open(self.0.join(MANIFEST))
            .and_then(|f| f.take(MAX_MANIFEST).read_to_end(&mut bytes));
        read.map_err(|error| format!("it is missing or incomplete ({error})"))?;
        let manifest = Manifest::from_frame(&bytes)
            .map_err(|_| "its manifest is damaged, or from another release")?;
        let directory = DatabaseDir { root: self.clone(), name: manifest.directory };
        let leaves = directory.check(&manifest).map_err(|error| match error.kind() {
            ErrorKind::NotFound => "some of its files are missing".into(),
            _ => error.to_string(),
        })?;
        Ok((directory, leaves))
    }

    /// Never makes the pool's directory, which may have been deleted.
    pub fn new_directory(&self) -> io::Result<DatabaseDir> {
        if !self.0.is_dir() {
            let _ = fs::remove_file(&self.0);
            fs::create_dir(&self.0)?;
        }
        let directory = DatabaseDir { root: self.clone(), name: rand::random() };
        fs::create_dir(directory.path()).map(|()| directory)
    }

    /// Removes every database but `kept`.
    pub fn clear(&self, kept: Option<&DatabaseDir>) {
        let kept = kept.map(DatabaseDir::path);
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let ours = entry.file_name().to_str().is_some_and(|name| name.starts_with("sled-"));
            if ours && Some(entry.path()) != kept {
                remove(&entry.path());
            }
        }
    }

    /// Whether `bytes` more would leave the headroom. Not knowing is no reason to refuse a write.
    pub fn has_space_for(&self, bytes: u64) -> bool {
        self.space().is_none_or(|(free, total)| free > bytes + HEADROOM.min(total / 64))
    }

    fn space(&self) -> Option<(u64, u64)> {
        let found = self.0.ancestors().take(2).find_map(|path| rustix::fs::statvfs(path).ok())?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        Some((bytes(found.f_bavail), bytes(found.f_blocks)))
    }
}

/// A database that failed is never closed, so its files give their space back only if emptied.
fn remove(directory: &Path) {
    for_each_file(directory, |path| drop(File::options().write(true).truncate(true).open(path)));
    let _ = fs::remove_dir_all(directory);
}

/// sled keeps its files one directory down.
fn for_each_file(directory: &Path, visit: impl Fn(&Path)) {
    let children = |path: &Path| fs::read_dir(path).into_iter().flatten().flatten();
    let is = |entry: &fs::DirEntry, kind: fn(&fs::FileType) -> bool| {
        entry.file_type().as_ref().is_ok_and(kind)
    };
    let directories = children(directory).filter(|entry| is(entry, fs::FileType::is_dir));
    let files = directories.flat_map(|directory| children(&directory.path()));
    files.filter(|entry| is(entry, fs::FileType::is_file)).for_each(|file| visit(&file.path()));
}

impl DatabaseDir {
    pub fn path(&self) -> PathBuf {
        self.root.0.join(format!("sled-{:08x}", self.name))
    }

    pub fn remove(&self) {
        remove(&self.path());
    }

    /// sled does not flush this file, and cannot open without it.
    pub fn flush_cookie(&self) -> io::Result<()> {
        File::open(self.path().join(COOKIE))?.sync_all()
    }

    pub fn uncache(&self) {
        for_each_file(&self.path(), uncache);
    }

    pub fn can_take_a_flush(&self) -> bool {
        self.path().is_dir() && self.root.space().is_some_and(|(free, _)| free > LAST_FLUSH)
    }

    /// If this fails, the index is rebuilt at the next opening.
    pub fn write_manifest(&self, leaves: LeafDigest, is_closed: bool) {
        let written = self.describe(leaves, is_closed).and_then(|manifest| {
            let temporary = self.path().join(MANIFEST);
            let mut file = File::create(&temporary)?;
            file.write_all(&manifest.to_frame(FormatVersion::V1))?;
            file.sync_data()?;
            fs::rename(temporary, self.root.0.join(MANIFEST))
        });
        if let Err(error) = written {
            log::debug!("cannot write the index's manifest: {error}");
            let _ = fs::remove_file(self.root.0.join(MANIFEST));
        }
    }

    fn describe(&self, leaves: LeafDigest, is_closed: bool) -> io::Result<Manifest> {
        let cookie = fs::metadata(self.path().join(COOKIE))?;
        let original = (cookie.ino(), cookie.ctime(), cookie.ctime_nsec());
        let slabs = fs::read_dir(self.path().join(SLABS))?.map(|entry| {
            entry.and_then(|entry| Ok((entry.file_name(), entry.metadata()?.modified()?)))
        });
        let slabs = slabs.collect::<io::Result<_>>()?;
        Ok(Manifest { directory: self.name, original, leaves, slabs, is_closed })
    }

    fn check(&self, manifest: &Manifest) -> io::Result<LeafDigest> {
        let now = self.describe(manifest.leaves, manifest.is_closed)?;
        let is_as_noted = |(name, noted): (_, &SystemTime)| {
            now.slabs
                .get(name)
                .is_some_and(|now| now == noted || now > noted && !manifest.is_closed)
        };
        if now.original != manifest.original || !manifest.slabs.iter().all(is_as_noted) {
            return Err(io::Error::other("it is a copy, or has been changed"));
        }
        let mut leaves = Leaves::load(&self.path())?;
        leaves.verify(manifest.leaves).map(|()| leaves.digest())
    }
}
