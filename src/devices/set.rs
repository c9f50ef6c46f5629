//! The pool's disks as the layers above see them: which ones are at hand, and calls on those.

use super::allocator::Allocator;
use super::device::Device;
use super::faults::FaultReports;
use super::health::{HealthChecker, ProbeDepth};
use super::history::History;
use super::members::{Member, Members};
use super::new_member::{MemberOrigin, NewMember};
use super::places::DiskPlaces;
use super::queue::{PendingIo, Priority};
use super::roster::Roster;
use super::slots::{Departure, Health, SlotInfo, SlotTable, SuperblockState};
use super::{DiskAccess, DiskSettings, Standby, majority};
use crate::backend::{self, Backend, DiskError, DiskSpace, ProbeResult};
use crate::code::Geometry;
use crate::crypto::PoolKey;
use crate::error::{PoolError, Result};
use crate::format::{
    Epoch, Features, FormatVersion, Identity, Label, Object, PoolId, Rotational, Shortage, Slot,
    Voters, Watermarks, WrappedKey, Writer,
};
use crate::prelude::*;
use crate::sys::DirectoryWatch;

/// A change in a disk's free space is negligible if it is below both this part of it and this many bytes.
const NEGLIGIBLE_PART: u64 = 4096;
const NEGLIGIBLE_BYTES: u64 = 1 << 20;

/// The least that a write waits for a remote disk.
const WRITE_GRACE: Duration = Duration::from_secs(3);

pub struct DeviceSet {
    pool: PoolId,
    /// The one that the pool was made with, which its labels keep.
    first_geometry: Geometry,
    roster: Roster,
    allocator: Allocator,
    timeout: Duration,
    standby: Standby,
    table: Arc<RwLock<SlotTable>>,
    checker: HealthChecker,
    faults: FaultReports,
    key: OnceLock<Arc<PoolKey>>,
}

/// A call on a member. If it times out, the member is faulted.
pub struct MemberIo<'a, T> {
    devices: &'a DeviceSet,
    member: &'a Member,
    pending: PendingIo<T>,
}

impl<T> MemberIo<'_, T> {
    pub fn wait(self) -> backend::Result<T> {
        let result = self.pending.wait();
        if let Err(error @ DiskError::Timeout) = &result {
            let faulted = Health::Faulted(error.to_string());
            self.devices.table.write().set_health_of(&self.member.device, faulted);
        }
        result
    }

    /// For a write that users wait for. A remote disk that is far slower than its peers is taken out of the writing
    /// for a while, if the pool can do without it. The call may yet land, but not on top of a later one: the disk
    /// returns only by a new claim, which a server grants once the old one's writes have ended, and in a bucket the
    /// order does not matter.
    pub fn wait_for_write(self) -> backend::Result<T> {
        let (table, member) = (&self.devices.table, self.member);
        if member.is_remote() {
            let is_out = || !table.read().writable.contains(member.slot);
            let grace =
                || if is_out() { Duration::ZERO } else { WRITE_GRACE.max(member.read_timeout()) };
            if let Some(result) = self.pending.wait_while(grace) {
                return result;
            }
            if self.pending.elapsed() < self.devices.timeout && table.write().exclude_slow(member) {
                return Err(DiskError::Timeout);
            }
        }
        self.wait()
    }

    /// For a caller who can do without a slow disk, which is not faulted for that.
    pub fn wait_briefly(self) -> backend::Result<T> {
        self.pending.poll();
        self.pending.wait_while(|| self.member.read_timeout()).unwrap_or(Err(DiskError::Timeout))
    }

    /// For a caller who may never wait for the result.
    pub fn detach(self) -> PendingIo<T> {
        self.pending
    }
}

impl DeviceSet {
    /// Probes each device, and claims the pool's members. Writes nothing.
    pub fn open(
        pool: PoolId,
        geometry: Geometry,
        devices: Vec<Arc<Device>>,
        settings: DiskSettings,
    ) -> Result<Arc<Self>> {
        let table = Arc::new(RwLock::new(SlotTable::new(devices, geometry)));
        let checker = HealthChecker::new(settings, geometry, table.clone());
        let (roster, faults) =
            (Roster::new(table.clone(), pool, settings.timeout), FaultReports::default());
        let allocator = Allocator::new(table.clone());
        let set = Self {
            pool,
            first_geometry: geometry,
            roster,
            allocator,
            timeout: settings.timeout,
            standby: Standby::default(),
            table,
            checker,
            faults,
            key: OnceLock::new(),
        };
        set.probe_all(settings.timeout);
        set.refuse_if_not_ours().inspect_err(|_| set.release_all())?;
        Ok(Arc::new(set))
    }

    /// Unlocks the disks now, whichever threads still refer to them.
    pub fn release_all(&self) {
        self.slots().iter().for_each(|info| info.device.release());
    }

    pub fn pool(&self) -> PoolId {
        self.pool
    }

    /// That of new stripes.
    pub fn geometry(&self) -> Geometry {
        self.table.read().geometry
    }

    pub fn first_geometry(&self) -> Geometry {
        self.first_geometry
    }

    pub fn allocator(&self) -> &Allocator {
        &self.allocator
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    pub fn may_write(&self) -> bool {
        self.checker.access() == DiskAccess::Write
    }

    pub fn is_observer(&self) -> bool {
        self.checker.access() == DiskAccess::Observe
    }

    pub fn allow_writes(&self) {
        self.checker.set_access(DiskAccess::Write);
    }

    /// Leaves the disks to another writer, for good.
    pub fn only_observe(&self) {
        self.checker.set_access(DiskAccess::Observe);
        self.release_all();
    }

    /// The epoch of a later writer, if a disk has shown one.
    pub fn fenced_by(&self) -> Option<Epoch> {
        let epoch = |info: &SlotInfo| {
            if let Health::Fenced(epoch) = info.health { Some(epoch) } else { None }
        };
        self.table.read().slots.iter().filter_map(epoch).max()
    }

    pub fn standby(&self) -> &Standby {
        &self.standby
    }

    /// Readies the disks for a standby, and returns whether `watch` does for all of them.
    pub fn watch_all(&self, watch: &Arc<DirectoryWatch>) -> bool {
        let slots = self.table.read().in_pool().cloned().collect_vec();
        let stand_by =
            |info: &SlotInfo| info.device.stand_by(info.health.attachment().map(|_| watch.clone()));
        slots.iter().filter(|info| !stand_by(info)).count() == 0
    }

    /// Looks for the disk of a slot at another location from now on, unless it is in use where it is.
    pub fn relocate(&self, slot: Slot, device: Arc<Device>) -> Result<()> {
        let old =
            self.slots().into_iter().nth(slot.index()).ok_or(PoolError::Changed(slot))?.device;
        // Whoever probes the old location, or makes a new disk there, holds this.
        let _probing =
            old.lock_for_probe(self.timeout).ok_or(PoolError::Disk(slot, DiskError::Timeout))?;
        self.table.write().change(|table| {
            let info = &mut table.slots[slot.index()];
            if info.health.attachment().is_some() || !Arc::ptr_eq(&info.device, &old) {
                return Err(PoolError::Changed(slot));
            }
            (info.device, info.health) =
                (device, Health::Offline("it has not answered yet".into()));
            Ok(())
        })
    }

    pub fn faults(&self) -> &FaultReports {
        &self.faults
    }

    /// Probes every disk without writing to those that work, and waits at most `timeout`.
    pub fn probe_all(&self, timeout: Duration) {
        self.slots().iter().for_each(|info| info.device.backend().forget_probe());
        self.probe(ProbeDepth::Read, timeout);
    }

    /// For routine probes. In standby it leaves out the disks that are watched, and a bucket may repeat its last answer.
    pub fn probe(&self, depth: ProbeDepth, timeout: Duration) {
        self.checker
            .probe_all(depth, timeout, |device| !(self.standby.is_on() && device.is_watched()));
    }

    pub fn may_block(&self) -> bool {
        self.table.read().readable.iter().any(|member| member.device.backend().may_block())
    }

    /// Whether the disks that can tell all say that nobody has them.
    pub fn is_abandoned(&self) -> bool {
        let readable = self.readable();
        let claims = readable
            .iter()
            .filter_map(|member| member.device.backend().was_claimed())
            .collect_vec();
        self.is_observer() && !claims.is_empty() && !claims.contains(&true)
    }

    /// Directly, or behind servers.
    pub fn has_buckets(&self) -> bool {
        self.readable().iter().any(|member| !member.device.has_locks())
    }

    pub fn has_remote_disks(&self) -> bool {
        self.readable().iter().any(Member::is_remote)
    }

    /// Whether calls to most disks take so long that more of them at once could time out.
    pub fn is_congested(&self) -> bool {
        let readable = self.readable();
        let slow =
            readable.iter().filter(|member| member.device.queue().latency() > self.timeout / 8);
        2 * slow.count() >= readable.count()
    }

    /// The disks that take writes.
    pub fn writable(&self) -> Members {
        self.table.read().writable.clone()
    }

    /// The disks that can be read.
    pub fn readable(&self) -> Members {
        self.table.read().readable.clone()
    }

    /// In slot order, with those whose disks have been removed.
    pub fn slots(&self) -> Vec<SlotInfo> {
        self.table.read().slots.clone()
    }

    /// The disks that have stopped being online since the last call, however briefly.
    pub fn take_departures(&self) -> Vec<Departure> {
        std::mem::take(&mut self.table.write().departures)
    }

    /// The disks that wait to be recreated.
    pub fn lost(&self) -> Vec<Slot> {
        self.table
            .read()
            .slots
            .iter()
            .filter(|info| info.awaits_recreation())
            .map(|info| info.slot)
            .collect()
    }

    /// Whether a disk is left out for being slow. It is taken back as soon as the write quorum needs it.
    pub fn has_excluded(&self) -> bool {
        self.table.read().slots.iter().any(SlotInfo::is_excluded)
    }

    /// Whether there is a write quorum once the lost disks have been recreated.
    pub fn has_quorum_with_lost(&self) -> bool {
        let table = self.table.read();
        let is_lost =
            |slot: Slot| table.slots.get(slot.index()).is_some_and(SlotInfo::awaits_recreation);
        let counts = |slot| table.writable.contains(slot) || is_lost(slot);
        table.voters.check(counts, |geometry| table.write_margin.quorum(geometry)).is_ok()
    }

    /// How long no disk has become lost, and nothing has changed on those that are.
    pub fn losses_steady_for(&self) -> Duration {
        self.table.read().losses_changed.map_or(Duration::MAX, |at| at.elapsed())
    }

    /// Says why this process must leave the whole pool alone, if it must.
    fn refuse_if_not_ours(&self) -> Result<()> {
        let table = self.table.read();
        if let Some((name, why)) = table.too_new.clone() {
            return Err(PoolError::TooNew(name, why));
        }
        // A process that has ended can keep one disk locked, while a call hangs in it.
        let holder = table.slots.iter().find_map(|info| match info.health {
            Health::InUse(holder) if table.readable.count() < self.first_geometry.k() => {
                Some(holder)
            }
            _ => None,
        });
        holder.map_or(Ok(()), |holder| Err(PoolError::InUse(holder)))
    }

    pub fn refuse_if_read_only(&self) -> Result<()> {
        match self.table.read().features.read_only {
            0 => Ok(()),
            bits => Err(PoolError::ReadOnlyFeatures(bits)),
        }
    }

    /// Takes the journal's word on who fills `slot`, unless a later disk has been seen there.
    pub fn expect(&self, slot: Slot, identity: Identity) {
        let mut table = self.table.write();
        let Some(info) = table.slots.get_mut(slot.index()) else { return };
        if info
            .identity
            .is_none_or(|seen| seen != identity && seen.generation <= identity.generation)
        {
            info.identity = Some(identity);
            table.change(|table| table.retire(slot));
        }
    }

    /// Whether stripes get all their shards, and no disk is waited for.
    pub fn is_complete(&self) -> bool {
        self.table.read().is_complete
    }

    /// The disks that can be read, unless too few of them are voters to know the journal.
    pub fn available(&self) -> Result<Members> {
        let table = self.table.read();
        let checked = table.voters.check(|slot| table.readable.contains(slot), Geometry::k);
        checked.map_err(|Shortage { have, need }| PoolError::Unavailable { have, need })?;
        Ok(table.readable.clone())
    }

    /// Fails unless enough voters take writes for a write to count.
    pub fn check_write_quorum(&self) -> Result<()> {
        self.refuse_if_read_only()?;
        Ok(self.table.read().check_write_quorum()?)
    }

    /// Whether the member has been in use without a break since it was listed.
    pub fn is_attached(&self, member: &Member) -> bool {
        self.checker.health_of(&member.device).attachment() == Some(member.attachment)
    }

    /// Runs a call on one of the member's own threads.
    pub fn submit<'a, T: Send + 'static>(
        &'a self,
        member: &'a Member,
        call: impl FnOnce(&dyn Backend) -> backend::Result<T> + Send + 'static,
    ) -> MemberIo<'a, T> {
        self.submit_as(Priority::User, member, call)
    }

    pub fn submit_as<'a, T: Send + 'static>(
        &'a self,
        priority: Priority,
        member: &'a Member,
        call: impl FnOnce(&dyn Backend) -> backend::Result<T> + Send + 'static,
    ) -> MemberIo<'a, T> {
        self.standby.note_use();
        let (checker, device, attachment) =
            (self.checker.clone(), member.device.clone(), member.attachment);
        let pending = member.device.submit_as(priority, move |disk| {
            let check_attached = || match checker.health_of(&device).attachment() {
                Some(now) if now == attachment => Ok(()),
                _ => Err(DiskError::Gone),
            };
            // The location may hold another disk by now.
            check_attached()?;
            call(disk).or_else(|error| {
                checker.probe_after(&device, &error);
                // If the whole disk has failed, the object that was asked for is not to blame.
                check_attached().and(Err(error))
            })
        });
        MemberIo { devices: self, member, pending }
    }

    /// Makes the same call on several members at once, and waits for all of them.
    pub fn call_each<'a, T: Send + 'static>(
        &'a self,
        members: impl IntoIterator<Item = &'a Member>,
        call: impl FnOnce(&dyn Backend) -> backend::Result<T> + Clone + Send + 'static,
    ) -> Vec<(&'a Member, backend::Result<T>)> {
        let calls: Vec<_> = members.into_iter().map(|m| self.submit(m, call.clone())).collect();
        calls.into_iter().map(|call| (call.member, call.wait())).collect()
    }

    /// Takes what a disk reported of its space along with a write, if it reported anything. A change too
    /// small to matter is left to the next probe, since each one has all disks' limits worked out anew.
    pub fn note_space(&self, member: &Member, space: Option<DiskSpace>) {
        let known = self.table.read().slots[member.slot.index()].space;
        let matters = |new: &DiskSpace| {
            let slack = (new.free / NEGLIGIBLE_PART).min(NEGLIGIBLE_BYTES);
            known.is_none_or(|old| {
                old.reserved != new.reserved || old.free.abs_diff(new.free) > slack
            })
        };
        if let Some(space) = space.filter(matters) {
            self.table.write().set_space(&member.device, space);
        }
    }

    /// The most that this disk can take, its reserve included.
    pub fn space_on(&self, member: &Member) -> u64 {
        let space = self.table.read().slots[member.slot.index()].space;
        space.map_or(u64::MAX, |space| space.free.saturating_add(space.reserved))
    }

    /// Changes whenever a disk's state or space has, so that what follows from those can be cached.
    pub fn version(&self) -> u64 {
        self.table.read().space_version
    }

    pub fn places(&self) -> Arc<DiskPlaces> {
        self.table.read().places.clone().unwrap_or_default()
    }

    pub fn set_places(&self, places: DiskPlaces) {
        self.table.write().places = Some(Arc::new(places));
    }

    /// Says why no disk may be made at a spare's or a replacement's location, if none may.
    pub fn check_place(&self, device: &Arc<Device>) -> Result<(), String> {
        device.check_serves(self.features().version()).map_err(|error| error.to_string())?;
        let found =
            device.submit(|disk| disk.filesystem()).wait().map_err(|error| error.to_string())?;
        found.map_or(Ok(()), |found| self.table.read().check_blank(device, &found))
    }

    pub fn set_rotational(&self, rotational: Rotational) {
        self.table.write().change(|table| table.rotational = rotational);
    }

    /// What every label says, or will once its disk has been stamped.
    pub fn features(&self) -> Features {
        self.table.read().features
    }

    pub fn is_encrypted(&self) -> bool {
        self.features().is_encrypted()
    }

    /// No pool that is encrypted opens without it.
    pub fn key(&self) -> Option<&Arc<PoolKey>> {
        self.key.get()
    }

    pub fn set_key(&self, key: Arc<PoolKey>, wrapped: WrappedKey) {
        self.key.get_or_init(|| key);
        self.set_wrapped_key(wrapped);
    }

    pub fn wrapped_key(&self) -> Option<WrappedKey> {
        self.table.read().wrapped_key.clone()
    }

    /// The next stamps will have it.
    pub fn set_wrapped_key(&self, wrapped: WrappedKey) {
        self.table.write().wrapped_key = Some(wrapped);
    }

    pub fn add_features(&self, features: Features) {
        let mut table = self.table.write();
        table.features = table.features.union(features);
    }

    /// The format of what is written now. It rises only once a majority is labelled with it, so
    /// that any `k` disks turn away a release that cannot read it.
    pub fn written_format(&self) -> FormatVersion {
        self.table.read().written_format
    }

    /// Notes that these disks have been labelled with this version.
    pub fn note_labelled(&self, version: FormatVersion, slots: &BTreeSet<Slot>) {
        let mut table = self.table.write();
        if table.voters.check(|slot| slots.contains(&slot), majority).is_ok() {
            table.written_format = table.written_format.max(version);
        }
    }

    pub fn voters_to_stamp(&self) -> Option<Voters> {
        self.table.read().voters_to_stamp()
    }

    pub fn watermarks(&self) -> Watermarks {
        self.table.read().watermarks()
    }

    /// As the stamps have it, or will.
    pub fn writer(&self) -> Option<Writer> {
        self.table.read().history.as_ref()?.writer.clone()
    }

    /// Changes what the disks' stamps should say.
    pub fn update_history(&self, change: impl FnOnce(&mut History)) {
        change(self.table.write().history.get_or_insert_default());
    }

    pub fn mark_old_copy(&self, slot: Slot) {
        let mut table = self.table.write();
        let state = SuperblockState { old_copy: true, ..table.slots[slot.index()].condition };
        table.set_condition(slot.index(), state);
    }

    /// Notes that the member has a sound superblock again, and whether that calls it an old copy.
    pub fn note_stamped(&self, member: &Member, old_copy: bool) {
        let mut table = self.table.write();
        let Some(slot) = table.slot_of(&member.device) else { return };
        // A disk that has only now been found to be an old copy is attached anew by the next probe.
        let is_news = old_copy && !table.slots[slot].condition.old_copy;
        if !is_news && table.slots[slot].health == Health::Online(member.attachment) {
            table.set_condition(slot, SuperblockState { old_copy, is_damaged: false });
        }
    }

    /// Begins to make a new member for `slot` on `device`. See [`NewMember`].
    pub fn new_member<'a>(
        &'a self,
        slot: Slot,
        device: &'a Arc<Device>,
        origin: MemberOrigin,
        epoch: Epoch,
    ) -> Result<NewMember<'a>> {
        let probing = device
            .lock_for_probe(self.timeout())
            .ok_or(PoolError::Disk(slot, DiskError::Timeout))?;
        let (old, features) = {
            let table = self.table.read();
            (table.slots.get(slot.index()).cloned(), table.features)
        };
        let identity = origin.identity(old.as_ref().and_then(|old| old.identity), epoch);
        let old = old.map_or_else(|| device.clone(), |old| old.device);
        let label =
            Label { features, pool: self.pool, slot, identity, geometry: self.first_geometry };
        NewMember::begin(&self.table, &self.checker, (device, probing), old, origin, label)
    }

    /// Makes a location blank if it holds a disk of this pool whose label `is_unwanted`.
    pub fn unlabel_if(
        &self,
        device: &Device,
        is_unwanted: impl Fn(&Label) -> bool + Send + 'static,
    ) -> Result<()> {
        let known_term = self.table.read().history.as_ref().map(History::known_term);
        let unlabelled = device.submit(move |disk| match disk.probe()? {
            ProbeResult::Labelled { label, .. } if is_unwanted(&label) => {
                disk.claim(known_term).and_then(|()| disk.delete(Object::Label))
            }
            _ => Ok(()),
        });
        unlabelled.wait().map_err(|error| device.unfit(error))
    }

    /// Readies and claims a location that was blank when it was chosen to replace the disk in
    /// `slot`.
    pub fn prepare_replacement(&self, slot: Slot, device: &Arc<Device>) -> Result<()> {
        let current = self.slots()[slot.index()].identity.map(|known| known.generation);
        // An earlier attempt may have been cut short after it had written the label.
        self.unlabel_if(device, move |label| {
            label.slot == slot && Some(label.identity.generation) > current
        })?;
        let fit = device.capacity_if_blank(self.timeout()).and_then(|_| self.check_place(device));
        fit.map_err(|why| device.unfit(why))?;
        device.submit(|disk| disk.prepare()).wait().map_err(|error| device.unfit(error))
    }
}
