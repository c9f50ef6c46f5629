//! A pool on faulty disks, with no background threads: tests do that work when they choose.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::prelude::*;
use tempfile::TempDir;

use crate::code::Geometry;
use crate::daemon::status::Status;
use crate::disk::faulty::{FaultyDisk, Life, Platter};
use crate::disk::{Disk, Object, PoolId, StripeId};
use crate::fs::{Cookie, Fs, Ino, Kind, Name, New, Owner, Result};
use crate::maintenance::{Findings, Manner, Scrubber, Stop, Verifier};
use crate::meta::{Access, Meta};
use crate::store::{Drive, Settings, Store, StripeRecord};

pub const OWNER: Owner = Owner { uid: 1, gid: 2 };
/// n, k, d and h.
pub type Params = (usize, usize, usize, usize);
pub const DEFAULT: Params = (8, 5, 6, 2);

pub struct TestPool {
    id: PoolId,
    pub geometry: Geometry,
    pub disks: Vec<Arc<Mutex<Platter>>>,
    pub life: Arc<Life>,
    /// With none, the index is in memory, and so is rebuilt at every opening.
    pub index: Option<TempDir>,
}

impl TestPool {
    pub fn new((n, k, d, h): Params) -> Self {
        let pool = Self {
            id: PoolId(uuid::Uuid::new_v4()),
            geometry: Geometry::new(n, k, d, h).unwrap(),
            disks: (0..n).map(|_| Arc::default()).collect(),
            life: Arc::default(),
            index: None,
        };
        Meta::format(&pool.store(Settings::WRITING).unwrap()).unwrap();
        Fs::format(&pool.meta(Settings::WRITING).unwrap(), OWNER).unwrap();
        pool
    }

    fn store(&self, settings: Settings) -> crate::meta::Result<Arc<Store>> {
        let disk = |platter: &Arc<_>| {
            let disk = FaultyDisk::new(self.id, Arc::clone(platter), self.life.clone());
            (String::from("disk"), Arc::new(disk) as Arc<dyn Disk>)
        };
        let disks = self.disks.iter().map(disk).collect();
        Ok(Arc::new(Store::open(self.id, self.geometry, disks, settings)?))
    }

    /// A location that is not one of the pool's.
    pub fn drive(&self, platter: &Arc<Mutex<Platter>>) -> Arc<Drive> {
        let disk = FaultyDisk::new(self.id, platter.clone(), self.life.clone());
        Drive::new("new".into(), Arc::new(disk), Settings::DEFAULT_DEADLINE)
    }

    fn meta(&self, settings: Settings) -> crate::meta::Result<Meta> {
        let access = match settings.may_write {
            true => Access::ReadWrite { repair_delay: None },
            false => Access::ReadOnly,
        };
        Meta::open(self.store(settings)?, self.index_path().as_deref(), access)
    }

    /// Whatever was open before can no longer touch the disks, as after a crash.
    pub fn open_with(&mut self, settings: Settings) -> Result<Arc<Fs>> {
        std::mem::take(&mut self.life).crash();
        Ok(Arc::new(Fs::open(self.meta(settings)?)?))
    }

    /// As another machine would, which leaves what is open here running.
    pub fn open_beside(&self) -> Arc<Fs> {
        Arc::new(Fs::open(self.meta(Settings::WRITING).unwrap()).unwrap())
    }

    pub fn try_open(&mut self) -> Result<Arc<Fs>> {
        self.open_with(Settings::WRITING)
    }

    pub fn open(&mut self) -> Arc<Fs> {
        self.try_open().unwrap()
    }

    pub fn use_sled(&mut self) {
        self.index = Some(TempDir::new().unwrap());
    }

    pub fn index_path(&self) -> Option<PathBuf> {
        self.index.as_ref().map(|scratch| scratch.path().join("index"))
    }

    pub fn lose_index(&mut self) {
        self.index = self.index.take().map(|_| TempDir::new().unwrap());
    }

    pub fn snapshot(&self) -> Vec<Platter> {
        self.disks.iter().map(|disk| disk.lock().clone()).collect()
    }

    pub fn wipe(&self, disks: &[usize]) {
        disks.iter().for_each(|&disk| *self.disks[disk].lock() = Platter::default());
    }

    /// Unplugs these disks, and plugs in all others.
    pub fn unplug(&self, disks: &[usize]) {
        for (number, disk) in self.disks.iter().enumerate() {
            disk.lock().unplugged = disks.contains(&number);
        }
    }

    pub fn stripes_on(&self, disk: usize) -> BTreeSet<StripeId> {
        let shard = |object: &Object| if let Object::Shard(id) = object { Some(*id) } else { None };
        self.disks[disk].lock().objects.keys().filter_map(shard).collect()
    }

    /// Changes every shard on `disk`.
    pub fn damage(&self, disk: usize, change: impl Fn(&mut Vec<u8>)) {
        let objects = &mut self.disks[disk].lock().objects;
        let shards = objects.iter_mut().filter(|(object, _)| matches!(object, Object::Shard(_)));
        shards.for_each(|(_, bytes)| change(bytes));
    }

    /// Since the last call.
    pub fn bytes_read(&self) -> usize {
        self.disks.iter().map(|disk| std::mem::take(&mut disk.lock().bytes_read)).sum()
    }
}

pub fn random_bytes(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

pub fn at(directory: Ino, name: &str) -> Name<'_> {
    Name { directory, name: name.as_bytes() }
}

pub fn top(name: &str) -> Name<'_> {
    at(Ino::ROOT, name)
}

/// The inode is not held afterwards, as with `find`.
pub fn make(fs: &Fs, name: Name, kind: Kind) -> Result<Ino> {
    fs.create(name, New::of(kind, 0o644, OWNER))
        .map(|(ino, _)| ino)
        .inspect(|&ino| fs.forget(ino, 1))
}

pub fn find(fs: &Fs, name: Name) -> Result<Ino> {
    fs.lookup(name).map(|(ino, _)| ino).inspect(|&ino| fs.forget(ino, 1))
}

pub fn write_file(fs: &Fs, name: &str, bytes: &[u8]) {
    let ino = make(fs, top(name), Kind::File).unwrap();
    assert_eq!(fs.write(ino, 0, bytes).unwrap(), bytes.len());
}

pub fn read_file(fs: &Fs, name: &str) -> Result<Vec<u8>> {
    Ok(fs.read(find(fs, top(name))?, 0, u32::MAX)?.into())
}

/// Up to `limit` entries after `cookie`, which are not held afterwards.
pub fn list(fs: &Fs, directory: Ino, cookie: Cookie, limit: usize) -> Vec<(Cookie, String)> {
    let mut entries = Vec::new();
    let take = |cookie, name: &[u8], (ino, _)| {
        entries.push((cookie, String::from_utf8(name.to_vec()).unwrap(), ino));
        entries.len() <= limit
    };
    fs.list(directory, cookie, take).unwrap();
    entries.truncate(limit);
    entries.iter().for_each(|&(.., ino)| fs.forget(ino, 1));
    entries.into_iter().map(|(cookie, name, _)| (cookie, name)).collect()
}

pub fn names_in(fs: &Fs, directory: Ino) -> Vec<String> {
    list(fs, directory, Cookie(0), usize::MAX).into_iter().map(|(_, name)| name).collect()
}

pub fn repair(fs: &Arc<Fs>) -> Result<()> {
    Scrubber::new(fs.clone()).repair(&Manner::default(), &Stop::default(), drop)
}

/// Every sealed stripe.
pub fn stripes(fs: &Fs) -> Vec<(StripeId, StripeRecord)> {
    fs.meta.read(|view| view.stripes_from(StripeId::default(), usize::MAX)).unwrap()
}

pub fn scrub(fs: &Arc<Fs>) -> Result<Findings> {
    let (scrubber, stop) = (Arc::new(Scrubber::new(fs.clone())), Stop::default());
    let verifier = Verifier::new(fs.clone(), scrubber.clone());
    let manner = Manner::default();
    verifier.scrub(&manner.throttle, &stop, drop, |report| {
        drop(scrubber.mend(&manner, &stop, report))
    })?;
    Ok(Status::of(fs, false)?.scrub.last.unwrap())
}

pub fn status(fs: &Fs) -> Status {
    fs.meta.store.members.survey(Settings::DEFAULT_DEADLINE);
    Status::of(fs, false).unwrap()
}
