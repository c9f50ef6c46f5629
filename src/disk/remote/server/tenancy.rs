//! Who may write to the directory: one claim at a time, and none from before the disk's epoch.
//!
//! Safety does not depend on time. The lease only keeps a working mount from being pushed out.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::Presence;
use super::calls::Caller;
use crate::disk::remote::protocol::{Fault, Pass};
use crate::disk::{Anchor, Disk, Epoch, LocalDisk, Papers, PoolId, Standing};

/// A mount probes its disks twice a second.
const LEASE: Duration = Duration::from_secs(10);
/// A write that is this far behind the latest is refused, since it may have been made already.
const REMEMBERED_WRITES: usize = 4096;

pub struct Tenancy {
    pub root: PathBuf,
    tenant: Mutex<Option<Arc<Tenant>>>,
    /// Read-locked by each write, so that none of an old claim lands after a new one is granted.
    writing: RwLock<()>,
}

struct Tenant {
    pool: PoolId,
    pass: Pass,
    /// The latest that it knew of when it made its claim.
    epoch: Option<Epoch>,
    disk: Arc<LocalDisk>,
    /// When it was last heard from, and on which connection. `None` once it has let go.
    lease: Mutex<Option<(Instant, Weak<Presence>)>>,
    outcomes: Mutex<BTreeMap<u64, Outcome>>,
}

type Outcome = Arc<OnceLock<Result<(), Fault>>>;

impl Tenant {
    fn is_present(&self) -> bool {
        let lease = self.lease.lock();
        lease.as_ref().is_some_and(|(heard, on)| heard.elapsed() < LEASE && on.strong_count() > 0)
    }

    fn has_vanished(&self) -> bool {
        let lease = self.lease.lock();
        lease.as_ref().is_some_and(|(heard, on)| heard.elapsed() >= LEASE && on.strong_count() == 0)
    }

    fn leave(&self) {
        self.lease.lock().take();
        self.disk.release();
    }
}

impl Tenancy {
    pub fn new(root: &Path) -> Self {
        Self { root: root.to_owned(), tenant: Mutex::default(), writing: RwLock::default() }
    }

    fn unclaimed(&self, pool: PoolId) -> Arc<LocalDisk> {
        // Each call that depends on the real mount point names it.
        Arc::new(LocalDisk::new(&self.root, pool, Anchor::MountPoint("/".into())))
    }

    /// Renews the lease, if this is the claim that holds.
    fn tenant(&self, pool: PoolId, pass: Option<Pass>, caller: &Caller) -> Option<Arc<Tenant>> {
        let tenant =
            self.tenant.lock().clone().filter(|t| (t.pool, Some(t.pass)) == (pool, pass))?;
        *tenant.lease.lock().as_mut()? = (Instant::now(), caller.presence.clone());
        Some(tenant)
    }

    /// The directory as this caller has it, claimed or not.
    pub fn disk(&self, pool: PoolId, pass: Option<Pass>, caller: &Caller) -> Arc<LocalDisk> {
        self.tenant(pool, pass, caller).map_or_else(|| self.unclaimed(pool), |t| t.disk.clone())
    }

    /// `vet` may refuse before the last tenant is put out, and `take` locks the directory after.
    pub fn claim(
        &self,
        (pool, pass): (PoolId, Option<Pass>),
        standing: Option<Standing>,
        caller: &Caller,
        vet: impl FnOnce(&LocalDisk) -> Result<(), Fault>,
        take: impl FnOnce(&LocalDisk) -> crate::disk::Result<()>,
    ) -> Result<(), Fault> {
        let (pass, disk) = (pass.ok_or(Fault::Gone)?, self.unclaimed(pool));
        let stored = check_fence(&disk, standing)?;
        // A mount that has been replaced must not keep disks from its successor.
        let begun = standing.filter(|ours| !ours.is_bid).map(|ours| ours.term.epoch);
        let stays = |last: &Tenant| {
            last.is_present() && (stored.is_none() || begun <= stored.max(last.epoch))
        };
        let check_free = || match &*self.tenant.lock() {
            Some(last) if last.pass.client != pass.client && stays(last) => Err(Fault::InUse),
            Some(last) if last.pass.client == pass.client && last.pass.number > pass.number => {
                Err(Fault::Gone)
            }
            _ => Ok(()),
        };
        // Also before the lock, so that a claim in vain does not hold the tenant's writes up.
        check_free()?;
        let _alone =
            self.writing.try_write_until(caller.deadline.into_std()).ok_or(Fault::Timeout)?;
        check_free()?;
        if self.tenant(pool, Some(pass), caller).is_some() {
            return Ok(());
        }
        // The last tenant may have stamped it since the first look.
        check_fence(&disk, standing)?;
        vet(&disk)?;
        let last = self.tenant.lock().clone();
        last.inspect(|last| last.leave());
        take(&disk)?;
        log::info!("a client of pool {} has claimed the disk", pool.0);
        let lease = Mutex::new(Some((Instant::now(), caller.presence.clone())));
        let (epoch, outcomes) = (standing.map(|ours| ours.term.epoch), Mutex::default());
        *self.tenant.lock() = Some(Tenant { pool, pass, epoch, disk, lease, outcomes }.into());
        Ok(())
    }

    pub fn release(&self, pool: PoolId, pass: Option<Pass>, caller: &Caller) -> Result<(), Fault> {
        let _alone =
            self.writing.try_write_until(caller.deadline.into_std()).ok_or(Fault::Timeout)?;
        self.tenant(pool, pass, caller).inspect(|tenant| tenant.leave());
        Ok(())
    }

    /// Unlocks the directory of a client that has died, so that its filesystem can be unmounted.
    pub fn drop_vanished(&self) {
        let vanished = || self.tenant.lock().clone().filter(|tenant| tenant.has_vanished());
        if let Some(_alone) = vanished().and_then(|_| self.writing.try_write()) {
            vanished().inspect(|tenant| tenant.leave());
        }
    }

    /// What became of this write, if it has been made.
    pub fn outcome(&self, pass: Option<Pass>, number: u64) -> Option<Result<(), Fault>> {
        let tenant = self.tenant.lock().clone().filter(|tenant| Some(tenant.pass) == pass)?;
        tenant.outcomes.lock().get(&number)?.get().cloned()
    }

    /// Makes the change once, however often it is asked for.
    pub fn write(
        &self,
        (pool, pass): (PoolId, Option<Pass>),
        number: u64,
        caller: &Caller,
        change: impl FnOnce(&LocalDisk) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let _shared =
            self.writing.try_read_until(caller.deadline.into_std()).ok_or(Fault::Timeout)?;
        let tenant = self.tenant(pool, pass, caller).ok_or(Fault::Gone)?;
        let mut outcomes = tenant.outcomes.lock();
        outcomes.entry(number).or_default();
        if outcomes.len() > REMEMBERED_WRITES {
            outcomes.pop_first();
        }
        let outcome = outcomes.get(&number).ok_or(Fault::Timeout)?.clone();
        drop(outcomes);
        outcome.get_or_init(|| change(&tenant.disk)).clone()
    }
}

/// The fence is the disk's own stamp, so it outlives the server. Returns its epoch, if it was read.
fn check_fence(disk: &LocalDisk, standing: Option<Standing>) -> Result<Option<Epoch>, Fault> {
    let Some(ours) = standing else { return Ok(None) };
    match Papers::read(disk)?.stamp().map(|stamp| stamp.marks.term) {
        Some(stored) if ours.yields_to(stored) => Err(Fault::Fenced(stored.epoch)),
        stored => Ok(stored.map(|term| term.epoch)),
    }
}
