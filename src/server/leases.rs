//! Who may write to the disk: one claim at a time, and none from before the disk's epoch.
//!
//! Safety does not depend on time. The lease only keeps a working mount from being pushed out.

use super::context::{CallContext, OpenConnection, Result};
use super::place::ServedPlace;
use crate::backend::{self, *};
use crate::format::{Epoch, KnownTerm, PoolId};
use crate::prelude::*;

/// A lease lapses after this much silence. A mount renews it with each probe, also in standby.
const LEASE_TIME: Duration = Duration::from_secs(7);
/// A write that is this far behind the latest is refused, since it may have been made already.
const REMEMBERED_WRITES: usize = 4096;

/// Lets a test show that its check would notice two writers. A release build has no such switch.
static IS_FENCE_OFF: LazyLock<bool> =
    LazyLock::new(|| cfg!(debug_assertions) && std::env::var_os("COOPFS_TEST_NO_FENCE").is_some());

pub struct Leases {
    pub place: ServedPlace,
    lease: Mutex<Option<Arc<Lease>>>,
    /// Read-locked by each write, so that none of an old claim lands after a new one is granted.
    writing: RwLock<()>,
}

struct Lease {
    pool: PoolId,
    claim_id: ClaimId,
    /// The latest that it knew of when it made its claim.
    epoch: Option<Epoch>,
    disk: Arc<dyn Backend>,
    /// When it was last heard from, and on which connection. `None` once it has let go.
    renewed: Mutex<Option<(Instant, Weak<OpenConnection>)>>,
    outcomes: Mutex<BTreeMap<u64, WriteOutcome>>,
}

type WriteOutcome = Arc<OnceLock<Result<()>>>;

/// What a client takes the directory for.
#[derive(Clone, Copy)]
pub enum ClaimKind<'a> {
    Member(Option<KnownTerm>),
    /// It is to become a disk, if it is still under this mount point.
    Blank(&'a str),
}

impl Lease {
    fn is_active(&self) -> bool {
        let renewed = self.renewed.lock();
        renewed
            .as_ref()
            .is_some_and(|(heard, on)| heard.elapsed() < LEASE_TIME && on.strong_count() > 0)
    }

    fn has_vanished(&self) -> bool {
        let renewed = self.renewed.lock();
        renewed
            .as_ref()
            .is_some_and(|(heard, on)| heard.elapsed() >= LEASE_TIME && on.strong_count() == 0)
    }

    fn revoke(&self) {
        self.renewed.lock().take();
        self.disk.release();
    }
}

impl Leases {
    pub fn new(place: ServedPlace) -> Self {
        Self { place, lease: Mutex::default(), writing: RwLock::default() }
    }

    /// Renews the lease, if this is the claim that holds.
    fn lease(&self, context: &CallContext) -> Option<Arc<Lease>> {
        let holds =
            |it: &Arc<Lease>| (it.pool, Some(it.claim_id)) == (context.pool, context.claim_id);
        let lease = self
            .lease
            .lock()
            .clone()
            .filter(|it| holds(it) || *IS_FENCE_OFF && context.claim_id.is_some())?;
        *lease.renewed.lock().as_mut()? = (Instant::now(), context.open.clone());
        Some(lease)
    }

    pub fn is_held(&self) -> bool {
        self.lease.lock().clone().is_some_and(|lease| lease.is_active())
    }

    /// The disk as this caller has it, claimed or not.
    pub fn disk(&self, context: &CallContext) -> Arc<dyn Backend> {
        self.lease(context).map_or_else(|| self.place.disk(context.pool), |it| it.disk.clone())
    }

    pub fn probe(&self, disk: &dyn Backend, mount_point: &str) -> Result<ProbeResult> {
        let found = disk.probe()?;
        let why_missing = || self.place.why_missing(mount_point);
        let why_missing = matches!(found, ProbeResult::Blank { .. }).then(why_missing).flatten();
        Ok(why_missing.map_or(found, ProbeResult::Unusable))
    }

    pub fn claim(&self, context: &CallContext, kind: ClaimKind) -> Result<()> {
        let (pool, claim_id) = (context.pool, context.claim_id.ok_or(WireError::Gone)?);
        let known_term = if let ClaimKind::Member(term) = kind { term } else { None };
        let disk = self.place.disk(pool);
        let stored = check_fence(&*disk, known_term)?;
        // A mount that has been replaced must not keep disks from its successor.
        let begun = known_term.filter(|ours| !ours.is_proposed).map(|ours| ours.term.epoch);
        let stays = |last: &Lease| {
            !*IS_FENCE_OFF
                && last.is_active()
                && (stored.is_none() || begun <= stored.max(last.epoch))
        };
        let check_free = || match self.lease.lock().as_deref().map(|last| (last, last.claim_id)) {
            Some((last, id)) if id.client != claim_id.client && stays(last) => {
                Err(WireError::InUse)
            }
            Some((_, id)) if id.client == claim_id.client && id.number > claim_id.number => {
                Err(WireError::Gone)
            }
            _ => Ok(()),
        };
        // Also before the lock, so that a claim in vain does not delay the leaseholder's writes.
        check_free()?;
        let _alone =
            self.writing.try_write_until(context.deadline.into_std()).ok_or(WireError::Timeout)?;
        check_free()?;
        if self.lease(context).is_some() {
            return Ok(());
        }
        // The last leaseholder may have stamped it since the first look.
        check_fence(&*disk, known_term)?;
        if let ClaimKind::Blank(at) = kind
            && !matches!(self.probe(&*disk, at)?, ProbeResult::Blank { .. })
        {
            return Err(WireError::Gone);
        }
        let last = self.lease.lock().clone();
        last.inspect(|last| last.revoke());
        if let ClaimKind::Blank(_) = kind { disk.prepare() } else { disk.claim(known_term) }?;
        log::info!("a client of pool {} has claimed the disk", pool.0);
        let renewed = Mutex::new(Some((Instant::now(), context.open.clone())));
        let (epoch, outcomes) = (known_term.map(|ours| ours.term.epoch), Mutex::default());
        *self.lease.lock() = Some(Lease { pool, claim_id, epoch, disk, renewed, outcomes }.into());
        Ok(())
    }

    pub fn release(&self, context: &CallContext) -> Result<()> {
        let _alone =
            self.writing.try_write_until(context.deadline.into_std()).ok_or(WireError::Timeout)?;
        self.lease(context).inspect(|lease| lease.revoke());
        Ok(())
    }

    /// Unlocks the directory of a client that has died, so that its filesystem can be unmounted.
    pub fn drop_vanished(&self) {
        let vanished = || self.lease.lock().clone().filter(|lease| lease.has_vanished());
        if let Some(_alone) = vanished().and_then(|_| self.writing.try_write()) {
            vanished().inspect(|lease| lease.revoke());
        }
    }

    /// What became of this write, if it has been made.
    pub fn outcome(&self, claim_id: Option<ClaimId>, number: u64) -> Option<Result<()>> {
        let lease = self.lease.lock().clone().filter(|lease| Some(lease.claim_id) == claim_id)?;
        lease.outcomes.lock().get(&number)?.get().cloned()
    }

    /// Makes the change once, however often it is asked for.
    pub fn write(
        &self,
        number: u64,
        context: &CallContext,
        change: impl FnOnce(&dyn Backend) -> backend::Result<()>,
    ) -> Result<()> {
        let _shared =
            self.writing.try_read_until(context.deadline.into_std()).ok_or(WireError::Timeout)?;
        let lease = self.lease(context).ok_or(WireError::Gone)?;
        if *IS_FENCE_OFF {
            return Ok(change(&*lease.disk)?);
        }
        let mut outcomes = lease.outcomes.lock();
        outcomes.entry(number).or_default();
        if outcomes.len() > REMEMBERED_WRITES {
            outcomes.pop_first();
        }
        let outcome = outcomes.get(&number).ok_or(WireError::Timeout)?.clone();
        drop(outcomes);
        outcome.get_or_init(|| Ok(change(&*lease.disk)?)).clone()
    }
}

/// The fence is the disk's own stamp, so it outlives the server. Returns its epoch, if it was read.
fn check_fence(disk: &dyn Backend, known_term: Option<KnownTerm>) -> Result<Option<Epoch>> {
    let Some(ours) = known_term else { return Ok(None) };
    match Superblock::read(disk)?.stamp().map(|stamp| stamp.watermarks.term) {
        Some(stored) if ours.yields_to(stored) => Err(WireError::Fenced(stored.epoch)),
        stored => Ok(stored.map(|term| term.epoch)),
    }
}
