//! Whether this process may write to the pool now: its access, the write quorum and its epoch.
//!
//! A writer proposes a term, stores it on a majority of the voters, and then commits a first record, which
//! supersedes any that was never acknowledged. From then on it is active.

use super::load::{check_witnesses, find_journal};
use crate::devices::{Attachment, DeviceSet, Member, majority};
use crate::error::{PoolError, Result};
use crate::format::{Epoch, FormatError, Lsn, Nonce, Slot, StripeId, Term, Voters};
use crate::prelude::*;
use crate::sys::RunTime;

const POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    ReadOnly,
    /// With a `repair_delay`, lost disks get recreated after it, so writers wait for them.
    ReadWrite {
        repair_delay: Option<Duration>,
    },
}

pub struct Quorum {
    devices: Arc<DeviceSet>,
    access: RwLock<Access>,
    /// The members whose journals were read when the pool was opened.
    witnesses: Mutex<BTreeSet<Attachment>>,
    /// It is kept across attempts, since a higher one each time could overtake a later writer.
    proposed: OnceLock<Term>,
    /// The same term, once a majority has stored it.
    confirmed: OnceLock<Term>,
    is_active: AtomicBool,
    is_superseded: AtomicBool,
    /// How many stripes this writer has begun.
    stripes: AtomicU64,
}

impl Quorum {
    pub fn new(devices: Arc<DeviceSet>, access: Access, witnesses: BTreeSet<Attachment>) -> Self {
        let (proposed, confirmed, is_active, is_superseded, stripes) = Default::default();
        let witnesses = Mutex::new(witnesses);
        Self {
            devices,
            access: RwLock::new(access),
            witnesses,
            proposed,
            confirmed,
            is_active,
            is_superseded,
            stripes,
        }
    }

    fn access(&self) -> Access {
        *self.access.read()
    }

    /// For a pool that was opened read-only.
    pub fn allow_writes(&self, repair_delay: Option<Duration>) -> Result<()> {
        self.devices.refuse_if_read_only()?;
        // A reader takes an old copy's word for the journal, which a writer must not.
        let readable = self.devices.readable();
        let mut witnesses = self.witnesses.lock();
        let old = readable.iter().filter(|member| member.old_copy).collect_vec();
        if !old.is_empty() {
            let current = witnesses
                .iter()
                .copied()
                .filter(|&it| old.iter().all(|member| member.attachment != it))
                .collect();
            let refusal = |_| PoolError::OldCopy(old.iter().map(|member| member.slot).collect());
            check_witnesses(&current, &self.devices.roster().voters(), &self.devices)
                .map_err(refusal)?;
            *witnesses = current;
        }
        drop(witnesses);
        self.devices.allow_writes();
        *self.access.write() = Access::ReadWrite { repair_delay };
        Ok(())
    }

    /// Whether this writer has had a record acknowledged, and with it all records before that one.
    pub fn is_active(&self) -> bool {
        self.is_active.load(Ordering::SeqCst)
    }

    /// Whether another writer went on after this one had read the journal, so that it can never become active.
    pub fn is_superseded(&self) -> bool {
        self.is_superseded.load(Ordering::SeqCst)
    }

    /// Whether a change could be committed now, with no wait.
    pub fn is_writable(&self) -> bool {
        self.is_active() && self.check().is_ok()
    }

    /// Fails if nothing at all may be written to the disks.
    pub fn check_access(&self) -> Result<()> {
        if self.devices.is_observer() {
            return Err(PoolError::Follower);
        } else if self.access() == Access::ReadOnly {
            return Err(PoolError::ReadOnly);
        }
        self.devices.refuse_if_read_only()
    }

    /// Fails unless the pool has its write quorum.
    pub fn check(&self) -> Result<()> {
        self.check_access()?;
        self.devices.check_write_quorum()
    }

    /// Fails unless a slot may be given a new disk, which takes only `k` others.
    pub fn check_may_add_members(&self) -> Result<()> {
        self.check_access()?;
        self.devices.available().map(drop)
    }

    /// Like [`Self::check`], but waits if lost disks are about to be recreated, or slow ones taken back.
    pub fn wait(&self) -> Result<()> {
        let mut waiting_since = None;
        while let Err(error) = self.check() {
            let waited = waiting_since.get_or_insert_with(RunTime::now).elapsed();
            if self.returns_within().is_none_or(|limit| waited > limit) {
                return Err(error);
            }
            std::thread::sleep(POLL);
        }
        Ok(())
    }

    /// How long it may take for those to restore the quorum, if they are going to.
    fn returns_within(&self) -> Option<Duration> {
        self.check_may_add_members().ok()?;
        if self.devices.has_excluded() {
            return Some(self.devices.timeout());
        }
        let Access::ReadWrite { repair_delay: Some(delay) } = self.access() else { return None };
        self.devices.has_quorum_with_lost().then_some(delay.saturating_add(self.devices.timeout()))
    }

    /// This writer's term, once a majority has stored it.
    pub fn term(&self) -> Option<Term> {
        self.confirmed.get().copied()
    }

    /// This writer's epoch, or the one that it will propose.
    pub fn epoch(&self) -> Result<Epoch> {
        let next = || self.devices.watermarks().term.epoch.0.checked_add(1).map(Epoch);
        let epoch = self.proposed.get().map(|term| term.epoch).or_else(next);
        Ok(epoch.ok_or(FormatError::Damaged("the epoch is out of range"))?)
    }

    pub(super) fn propose_term(&self) -> Result<Term> {
        let epoch = self.epoch()?;
        Ok(*self.proposed.get_or_init(|| Term { epoch, nonce: Nonce(rand::random()) }))
    }

    /// Accepts the proposed term if the disks that have `stored` it are a majority, and no other writer
    /// has committed past `head`, or changed the voters, before it shut them out.
    pub(super) fn confirm_term(&self, stored: &BTreeSet<Slot>, head: Lsn) -> Result<()> {
        let (voters, mut witnesses) = (self.devices.roster().voters(), self.witnesses.lock());
        voters.check(|slot| stored.contains(&slot), majority)?;
        // While `k` witnesses stayed claimed, nobody else could do either.
        let readable = self.devices.readable();
        let among = |witnesses: &BTreeSet<Attachment>, is_wanted: &dyn Fn(&Member) -> bool| {
            readable
                .iter()
                .filter(|it| witnesses.contains(&it.attachment) && is_wanted(it))
                .map(|it| it.attachment)
                .collect()
        };
        let is_locked = |member: &Member| member.device.has_locks();
        if check_witnesses(&among(&witnesses, &is_locked), &voters, &self.devices).is_err() {
            let found = find_journal(&self.devices, None, |_| ())?;
            // A disk with no locks shuts the last writer out only by its stamp.
            let is_fenced = |member: &Member| is_locked(member) || stored.contains(&member.slot);
            check_witnesses(&among(&found.witnesses, &is_fenced), &voters, &self.devices)?;
            if found.live.head() != head || !found.voters.sets().eq(voters.sets()) {
                self.is_superseded.store(true, Ordering::SeqCst);
                return Err(PoolError::Superseded);
            }
            *witnesses = found.witnesses;
        }
        // This outvotes any change that an earlier writer began on disks that are away.
        let ballot = voters.ballot.next(self.epoch()?);
        self.devices.roster().set_voters(Voters { ballot, ..Voters::clone(&voters) });
        self.devices.update_history(|history| history.is_proposed = false);
        let _ = self.confirmed.set(self.propose_term()?);
        Ok(())
    }

    pub(super) fn note_acknowledged(&self) {
        self.is_active.store(true, Ordering::SeqCst);
    }

    /// No stripe that this writer begins from now on has a lower id.
    pub fn next_stripe_id(&self) -> Option<StripeId> {
        Some(StripeId { epoch: self.term()?.epoch, counter: self.stripes.load(Ordering::Relaxed) })
    }

    /// `None` until the writer is active. No two writers share an epoch, so no id is used twice.
    pub fn new_stripe_id(&self) -> Option<StripeId> {
        let epoch = self.term().filter(|_| self.is_active())?.epoch;
        Some(StripeId { epoch, counter: self.stripes.fetch_add(1, Ordering::Relaxed) })
    }
}
