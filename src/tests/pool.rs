//! A pool on faulty disks, with no background threads: tests do that work when they choose.

use super::*;

pub const OWNER: Owner = Owner { uid: 1, gid: 2 };
/// n, k, d and h.
pub type Params = (usize, usize, usize, usize);
pub const DEFAULT: Params = (8, 5, 6, 2);
/// The bytes of data in one of its full stripes.
pub const STRIPE: usize = 15 << 20;

pub struct TestPool {
    id: PoolId,
    pub geometry: Geometry,
    pub disks: Vec<Arc<Mutex<Medium>>>,
    pub plan: Arc<FaultPlan>,
    /// With none, the index is in memory, and so is rebuilt at every opening.
    pub index: Option<TempDir>,
    pub passphrase: Option<Passphrase>,
    pub has_buckets: bool,
}

impl TestPool {
    pub fn new(params: Params) -> Self {
        Self::of_version(params, FormatVersion::NEWEST)
    }

    pub fn of_version(params: Params, version: FormatVersion) -> Self {
        Self::blank(params, params.0).formatted(version, params.0)
    }

    pub fn encrypted(params: Params) -> Self {
        Self { passphrase: Some(passphrase(0)), ..Self::blank(params, params.0) }
            .formatted(FormatVersion::NEWEST, params.0)
    }

    pub fn on_buckets(params: Params) -> Self {
        Self { has_buckets: true, ..Self::blank(params, params.0) }
            .formatted(FormatVersion::NEWEST, params.0)
    }

    /// A disk's domain is its slot's number, modulo `domains`.
    pub fn wide(params: Params, disks: usize, domains: usize) -> Self {
        Self::blank(params, disks).formatted(FormatVersion::NEWEST, domains)
    }

    fn blank((n, k, d, h): Params, disks: usize) -> Self {
        Self {
            id: PoolId(uuid::Uuid::new_v4()),
            geometry: Geometry::new(n, k, d, h).unwrap(),
            disks: (0..disks).map(|_| Arc::default()).collect(),
            plan: Arc::default(),
            index: None,
            passphrase: None,
            has_buckets: false,
        }
    }

    fn formatted(self, version: FormatVersion, domains: usize) -> Self {
        let (disks, pool) = (self.disks.len(), self);
        label_new_pool(
            &pool.devices(DiskSettings::WRITING).unwrap(),
            version,
            pool.passphrase.as_ref(),
        )
        .unwrap();
        let volume = pool.volume(DiskSettings::WRITING).unwrap();
        for slot in Slot::first(disks).filter(|_| domains < disks) {
            let name = (slot.index() % domains).to_string().parse().ok();
            volume.devices().roster().update(slot, |record| record.named = name);
        }
        volume.restore_redundancy().unwrap();
        Fs::format(&volume, OWNER).unwrap();
        pool
    }

    fn devices(&self, settings: DiskSettings) -> crate::error::Result<Arc<DeviceSet>> {
        let disks = self.disks.iter().map(|medium| self.device(medium)).collect();
        DeviceSet::open(self.id, self.geometry, disks, settings)
    }

    pub fn device(&self, medium: &Arc<Mutex<Medium>>) -> Arc<Device> {
        Device::new(
            "disk".into(),
            self.backend(medium, self.plan.clone()),
            DiskSettings::DEFAULT_TIMEOUT,
        )
    }

    fn backend(&self, medium: &Arc<Mutex<Medium>>, plan: Arc<FaultPlan>) -> Arc<dyn Backend> {
        match self.has_buckets {
            true => Arc::new(BucketDisk::on(FaultyStore(medium.clone(), plan), self.id)),
            false => Arc::new(FaultyDisk::new(self.id, medium.clone(), plan)),
        }
    }

    /// As `mount --follow` would on another machine, which the planned faults leave alone.
    pub fn follow(&self) -> Result<Arc<Fs>> {
        let (id, geometry, index, passphrase) = (self.id, self.geometry, None, None);
        let other = Self {
            id,
            geometry,
            disks: self.disks.clone(),
            plan: Arc::default(),
            index,
            passphrase,
            ..*self
        };
        let volume = open_volume(
            &other.devices(DiskSettings::OBSERVING)?,
            IndexOptions::default(),
            Access::ReadOnly,
            self.passphrase.as_ref(),
        )?;
        let fs = Fs::open(volume)?;
        fs.begin_following().map(|_| fs.into())
    }

    fn volume(&self, settings: DiskSettings) -> crate::error::Result<Volume> {
        let access = match settings.access == crate::devices::DiskAccess::Write {
            true => Access::ReadWrite { repair_delay: None },
            false => Access::ReadOnly,
        };
        let directory = self.index_path();
        let index = IndexOptions { directory: directory.as_deref(), ..IndexOptions::default() };
        open_volume(&self.devices(settings)?, index, access, self.passphrase.as_ref())
    }

    /// Whatever was open before can no longer touch the disks, as after a crash.
    pub fn open_with(&mut self, settings: DiskSettings) -> Result<Arc<Fs>> {
        std::mem::take(&mut self.plan).crash();
        Ok(Arc::new(Fs::open(self.volume(settings)?)?))
    }

    /// As another machine would, which leaves what is open here running.
    pub fn open_beside(&self) -> Arc<Fs> {
        Arc::new(Fs::open(self.volume(DiskSettings::WRITING).unwrap()).unwrap())
    }

    pub fn try_open(&mut self) -> Result<Arc<Fs>> {
        self.open_with(DiskSettings::WRITING)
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

    pub fn copy_disks(&self) -> Vec<Medium> {
        self.disks.iter().map(|disk| disk.lock().clone()).collect()
    }

    pub fn wipe(&self, disks: &[usize]) {
        disks.iter().for_each(|&disk| *self.disks[disk].lock() = Medium::default());
    }

    /// Unplugs these disks, and plugs in all others.
    pub fn unplug(&self, disks: &[usize]) {
        for (number, disk) in self.disks.iter().enumerate() {
            disk.lock().unplugged = disks.contains(&number);
        }
    }

    pub fn stripes_on(&self, disk: usize) -> BTreeSet<StripeId> {
        if self.has_buckets {
            let backend = self.backend(&self.disks[disk], Arc::default());
            let next =
                |page: &Vec<StripeId>| Some(backend.list_shards(page.last()?.next()).unwrap());
            return std::iter::successors(
                Some(backend.list_shards(StripeId::default()).unwrap()),
                next,
            )
            .flatten()
            .collect();
        }

        let shard = |object: &Object| if let Object::Shard(id) = object { Some(*id) } else { None };
        self.disks[disk].lock().objects.keys().filter_map(shard).collect()
    }

    /// Changes every shard on `disk`.
    pub fn damage(&self, disk: usize, how: impl Fn(&mut Vec<u8>)) {
        self.change(disk, |object| matches!(object, Object::Shard(_)), how);
    }

    pub fn change(&self, disk: usize, which: impl Fn(&Object) -> bool, how: impl Fn(&mut Vec<u8>)) {
        let objects = &mut self.disks[disk].lock().objects;
        objects.iter_mut().filter(|(object, _)| which(object)).for_each(|(_, bytes)| how(bytes));
    }

    /// Since the last call.
    pub fn costs(&self) -> Costs {
        self.disks
            .iter()
            .fold(Costs::default(), |sum, disk| sum + mem::take(&mut disk.lock().costs))
    }

    pub fn bytes_read(&self) -> usize {
        self.costs().bytes_read
    }
}

pub fn passphrase(number: u32) -> Passphrase {
    Passphrase::read(format!("passphrase {number}").as_bytes()).unwrap()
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
    fs.create(name, NewInode::of(kind, 0o644, OWNER))
        .map(|(ino, _)| ino)
        .inspect(|&ino| fs.reclaimer().forget(ino, 1))
}

pub fn find(fs: &Fs, name: Name) -> Result<Ino> {
    fs.lookup(name).map(|(ino, _)| ino).inspect(|&ino| fs.reclaimer().forget(ino, 1))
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
    entries.iter().for_each(|&(.., ino)| fs.reclaimer().forget(ino, 1));
    entries.into_iter().map(|(cookie, name, _)| (cookie, name)).collect()
}

pub fn names_in(fs: &Fs, directory: Ino) -> Vec<String> {
    list(fs, directory, Cookie(0), usize::MAX).into_iter().map(|(_, name)| name).collect()
}

pub fn repair(fs: &Arc<Fs>) -> Result<()> {
    Repairer::new(fs.clone()).repair(Scheme::default(), unlimited())
}

/// As `coopfs add` does it, with the list of disks in the place of the pool's file.
pub fn add_disk(pool: &mut TestPool, fs: &Fs) -> Result<()> {
    check_may_resize(fs.volume())?;
    let slot = Slot(fs.volume().devices().slots().len() as u16);
    let capacity = pool.disks[0].lock().capacity;
    pool.disks.resize_with(slot.index(), Arc::default);
    pool.disks.push(Arc::default());
    pool.disks[slot.index()].lock().capacity = capacity;
    let (device, mut change) =
        (pool.device(&pool.disks[slot.index()]), MembershipChange::begin(fs.volume())?);
    let disk = change.label(slot, &device, MemberOrigin::Added, None)?;
    change.admit(disk)?;
    Ok(change.finish()?)
}

pub fn resizer(fs: &Arc<Fs>) -> Resizer {
    Resizer::new(fs.clone(), Repairer::new(fs.clone()).into())
}

pub fn remove(fs: &Arc<Fs>, slots: &[Slot]) -> Result<()> {
    let resizer = resizer(fs);
    resizer.run(Resize::Remove, &|| resizer.begin_remove(slots), unlimited())
}

pub fn reshape(fs: &Arc<Fs>, geometry: Geometry) -> Result<()> {
    let resizer = resizer(fs);
    resizer.run(Resize::Reshape, &|| resizer.begin_reshape(geometry), unlimited())
}

pub fn unlimited() -> TaskContext<'static> {
    static LIMITS: LazyLock<(Throttle, Stop)> = LazyLock::new(Default::default);
    TaskContext::new(&LIMITS.0, &LIMITS.1)
}

pub fn new_pool(params: Params) -> (TestPool, Arc<Fs>) {
    let mut pool = TestPool::new(params);
    let fs = pool.open();
    (pool, fs)
}

/// Like [`pool_with`], for any format.
pub fn pool_of_version_with(
    version: FormatVersion,
    bytes: Vec<u8>,
) -> (TestPool, Arc<Fs>, Vec<u8>) {
    let mut pool = TestPool::of_version(DEFAULT, version);
    let fs = pool.open();
    write_sealed(&fs, "file", &bytes);
    (pool, fs, bytes)
}

/// Like [`new_pool`], on disks of `mib` MiB each.
pub fn small_pool(params: Params, mib: u64) -> (TestPool, Arc<Fs>) {
    let mut pool = TestPool::new(params);
    pool.disks.iter().for_each(|disk| disk.lock().capacity = Some(mib << 20));
    let fs = pool.open();
    (pool, fs)
}

/// A pool whose only file, "file", holds these bytes and has been sealed.
pub fn pool_with(bytes: Vec<u8>) -> (TestPool, Arc<Fs>, Vec<u8>) {
    pool_of_version_with(FormatVersion::NEWEST, bytes)
}

pub fn seal(fs: &Fs) {
    fs.volume().committer().seal_all().unwrap();
}

pub fn checkpoint(fs: &Fs) {
    fs.volume().checkpointer().checkpoint(Scope::All).unwrap();
}

/// Makes the journal one more run of the checkpoint.
pub fn add_run(fs: &Fs) {
    fs.volume().checkpointer().checkpoint(Scope::Journal).unwrap();
}

pub fn run_sizes(fs: &Fs) -> Vec<u64> {
    fs.volume().live_journal().root.runs.iter().map(Run::bytes).collect()
}

pub fn write_sealed(fs: &Fs, name: &str, bytes: &[u8]) {
    write_file(fs, name, bytes);
    seal(fs);
}

pub fn write_synced(fs: &Fs, name: &str, bytes: &[u8]) {
    write_file(fs, name, bytes);
    fs.sync().unwrap();
}

/// Seals what is buffered, and deletes what has been freed.
pub fn settle(fs: &Fs) {
    seal(fs);
    fs.volume().deleter().delete_discarded();
}

pub fn compactable(fs: &Fs) -> Vec<StripeId> {
    fs.volume().stripe_table(|table| table.compactable(StripeId::default(), 9)).unwrap()
}

pub fn resize(fs: &Fs, ino: Ino, size: u64) -> Result<Inode> {
    fs.set_attributes(ino, SetAttributes { size: Some(size), ..SetAttributes::default() })
}

/// Every sealed stripe.
pub fn stripes(fs: &Fs) -> Vec<(StripeId, StripeRecord)> {
    fs.volume().stripe_table(|table| table.page(StripeId::default(), usize::MAX)).unwrap()
}

pub fn stripe_bytes(fs: &Fs, id: StripeId, record: &StripeRecord) -> Vec<u8> {
    let whole = StripeRead { stripe: Stripe { id, record }, range: 0..record.frames.len };
    fs.volume().stripes().reader().read(&[whole]).unwrap().concat().concat()
}

pub fn first_stripe_bytes(fs: &Fs) -> Vec<u8> {
    let (id, record) = &stripes(fs)[0];
    stripe_bytes(fs, *id, record)
}

pub fn scrub(fs: &Arc<Fs>) -> Result<ScrubTotals> {
    Scrubber::new(fs.clone(), Repairer::new(fs.clone()).into()).scrub(unlimited(), unlimited())?;
    Ok(Status::of(fs, false)?.scrub.last.unwrap())
}

pub fn status(fs: &Fs) -> Status {
    fs.volume().devices().probe_all(DiskSettings::DEFAULT_TIMEOUT);
    Status::of(fs, false).unwrap()
}
