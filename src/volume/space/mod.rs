//! How much the pool holds, and whether a change still fits.

mod limits;
mod reserves;
mod shard_bytes;

use crate::devices::placement::{Disk, GroupLoad};
pub use limits::{DiskLimit, DiskLimits, limit_of_blank};
use reserves::Reserves;
use shard_bytes::{ShardBytes, group_load};
pub use shard_bytes::{shard_file_bytes, with_overhead};

use super::buffer::{BufferedStripe, WriteBuffer, WriteStream};
use super::stripe_table::{StripeTable, dead_bytes_of};
use crate::backend::JOURNAL_RESERVE;
use crate::error::{PoolError, Result};
use crate::format::{DeadBytes, Placement, StripeId, Usage, keys};
use crate::journal::Journal;
use crate::kv::{KvStore, View};
use crate::prelude::*;

/// Past this much memory in pending changes, a writer commits before it adds more. The lower bound
/// applies on disks that are nearly full.
pub const PENDING_MEMORY: RangeInclusive<usize> = 1 << 20..=16 << 20;

/// What changes that only a snapshot makes costly may take of a full pool. The rest is kept for deleting
/// that snapshot.
pub const OVERDRAFT: u64 = 2 << 20;

/// A preallocation also sets this part of itself aside for metadata, which is enough for writes of 4 KiB in
/// any order.
const PREALLOCATION_METADATA_PART: u64 = 24;

/// What is set aside for these preallocated bytes in all. The overdraft covers the journal and the padding of
/// the last writes.
fn claim_of(preallocated: u64) -> u64 {
    let margin = preallocated / PREALLOCATION_METADATA_PART + OVERDRAFT;
    if preallocated == 0 { 0 } else { preallocated.saturating_add(margin) }
}

/// An index that fails here fails the change too.
fn preallocated(view: &View) -> u64 {
    view.get(&keys::preallocated_bytes()).ok().flatten().unwrap_or(0)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct PoolSpace {
    /// Files' bytes and the checkpoint of the metadata, as they are stored, and what is set aside for preallocations.
    pub used: u64,
    pub free: u64,
    /// The part of `free` that writers can have. The rest is dead bytes not worth compacting.
    pub available: u64,
    /// The part of `free` that is still in stripes.
    pub dead: u64,
    /// What `used` would be more without compression.
    pub saving: u64,
}

/// What moves are planned by.
pub struct PoolLoad {
    pub disks: Vec<Disk>,
    pub groups: Vec<GroupLoad>,
    /// One for each of the groups.
    pub placements: Vec<Placement>,
}

/// What a change does to the space in use.
#[derive(Clone, Copy)]
pub enum Growth {
    Adds,
    /// It takes space in the journal only.
    Alters,
    /// It is never refused, since it is the way out of a full pool.
    Frees,
    /// It would take no space, or free some, but for a snapshot that keeps what it replaces.
    Saves,
    /// It sets space aside for this many bytes.
    Preallocates(u64),
}

pub struct SpaceAccount {
    journal: Arc<Journal>,
    kv: Arc<KvStore>,
    buffer: Arc<WriteBuffer>,
    reserves: Reserves,
    cache: Mutex<CachedLimits>,
}

/// Every change asks for the limits, and few change them.
#[derive(Default)]
struct CachedLimits {
    /// The versions of the disks' state and of the stripe table that `limits` follow from.
    versions: Option<(u64, u64)>,
    recorded: HashMap<String, u64>,
    limits: Arc<DiskLimits>,
}

impl SpaceAccount {
    pub fn new(journal: Arc<Journal>, kv: Arc<KvStore>, buffer: Arc<WriteBuffer>) -> Self {
        let reserves = Reserves(journal.stripes().clone());
        Self { reserves, journal, kv, buffer, cache: Mutex::default() }
    }

    /// Takes how many bytes of shards each location could hold when its disk was last seen.
    pub fn set_recorded_limits(&self, recorded: HashMap<String, u64>) {
        *self.cache.lock() = CachedLimits { recorded, ..CachedLimits::default() };
    }

    /// Whenever they are worked out anew, the allocator is given them too.
    pub fn limits(&self) -> Arc<DiskLimits> {
        self.kv.read(|view| self.limits_in(view))
    }

    fn limits_in(&self, view: &View) -> Arc<DiskLimits> {
        let (devices, mut cache) = (self.journal.devices(), self.cache.lock());
        let versions = Some((devices.version(), view.pending().placements_version));
        if cache.versions != versions {
            match StripeTable::of(view).placements() {
                Ok(placements) => {
                    let shards = ShardBytes::of(&placements);
                    let limits = DiskLimits::of(devices, &shards, &cache.recorded);
                    let groups =
                        placements.iter().map(|(placement, _)| placement.slots().collect());
                    devices.allocator().set_load(limits.rooms.clone(), groups);
                    (cache.versions, cache.limits) = (versions, Arc::new(limits));
                }
                Err(error) => log::warn!("cannot count the shards that disks are owed: {error}"),
            }
        }
        cache.limits.clone()
    }

    /// The disks' room leaves out what has been promised to the write buffer, to preallocations and to the next checkpoint.
    pub fn load(&self) -> Result<PoolLoad> {
        self.kv.read(|view| {
            let (placed, mut rooms) =
                (StripeTable::of(view).placements()?, self.limits_in(view).rooms.clone());
            let unwritten = self.buffer.bytes() + claim_of(preallocated(view));
            let share = self.per_disk(unwritten + self.journal.live().checkpoint_bytes());
            let promised =
                share * self.journal.devices().geometry().n() as u64 / rooms.len().max(1) as u64;
            rooms
                .iter_mut()
                .for_each(|room| room.free = room.free.saturating_sub_unsigned(promised));
            let (disks, groups) = (
                self.journal.devices().roster().disks(&rooms),
                placed.iter().map(group_load).collect(),
            );
            Ok(PoolLoad {
                disks,
                groups,
                placements: placed.into_iter().map(|(it, _)| it).collect(),
            })
        })
    }

    /// What `df` shows. Dead bytes count as free, since a writer who finds no space compacts.
    pub fn pool_space(&self) -> Result<PoolSpace> {
        self.kv.read(|view| {
            let table = StripeTable::of(view);
            let mut stored: u64 = table.placements()?.iter().map(|(_, totals)| totals.bytes).sum();
            let mut dead = table.dead_bytes()?;
            let mut saving = table.compression_saving()?;
            for BufferedStripe { id, len, packed_len } in self.buffer.stripes() {
                // Until the stripe is sealed, all its data is taken to shrink alike.
                let usage = table.usage(id)?.bytes.min(len);
                let usage = Usage {
                    bytes: usage,
                    saving: usage.saturating_sub(usage * packed_len / len.max(1)),
                    ..Usage::default()
                };
                (stored, saving) = (stored + packed_len, saving + usage.saving);
                dead = dead.combine(dead_bytes_of(packed_len, usage), u64::saturating_add);
            }
            let checkpoint = self
                .journal
                .live()
                .root
                .stripes()
                .map(|it| it.record.frames.len.saturating_sub(it.record.len) as u64)
                .sum::<u64>();
            let reclaimable = self.reclaimable(dead);
            Ok(PoolSpace {
                used: stored.saturating_sub(dead.all) + claim_of(preallocated(view)),
                free: self.free_bytes(view, dead.all),
                available: self.free_bytes(view, reclaimable),
                dead: dead.all,
                saving: saving + checkpoint,
            })
        })
    }

    /// While a disk is away, a copy takes more space than its bytes did.
    fn reclaimable(&self, dead: DeadBytes) -> u64 {
        if self.journal.devices().is_complete() { dead.reclaimable } else { 0 }
    }

    /// Whether this many more bytes could be preallocated. Their writer would compact if need be.
    pub fn fits_preallocation(&self, view: &View, bytes: u64) -> Result<bool> {
        let (before, dead) = (preallocated(view), StripeTable::of(view).dead_bytes()?);
        let claim = claim_of(before.saturating_add(bytes)) - claim_of(before);
        Ok(claim <= self.free_bytes(view, self.reclaimable(dead)))
    }

    /// The bytes of data that new stripes can hold once `dead` bytes have been given back. The
    /// write buffer's stripes, the next checkpoint and preallocations have a claim on their space.
    fn free_bytes(&self, view: &View, dead: u64) -> u64 {
        let k = self.journal.devices().geometry().k() as u64;
        let claimed =
            self.buffer.bytes() + self.per_disk(self.journal.live().checkpoint_bytes() * k);
        let free = self.limits_in(view).for_users * i128::from(k) + i128::from(dead)
            - i128::from(claimed)
            - i128::from(claim_of(preallocated(view)));
        let free =
            if self.kv.index().has_space() { free.clamp(0, u64::MAX.into()) as u64 } else { 0 };
        self.journal.stripes().writer().plain_bytes_in(free)
    }

    /// What each disk takes of these bytes, if they are sealed now with all their parity.
    pub fn per_disk(&self, bytes: u64) -> u64 {
        bytes / self.journal.stripes().writer().current_geometry().k() as u64
    }

    /// Whether a copy of the stripe's live bytes would take less of each disk than the stripe does.
    pub fn gains_by_compacting(&self, id: StripeId) -> Result<bool> {
        let k = self.journal.stripes().writer().current_geometry().k() as u64;
        self.kv.read(|view| {
            let table = StripeTable::of(view);
            let share = table.usage(id)?.stored().div_ceil(k);
            Ok(table
                .get(id)?
                .is_some_and(|old| share < old.packed_len() / old.code.geometry().k() as u64))
        })
    }

    /// The bytes that users may write now, with no compacting.
    pub fn writable_bytes(&self) -> u64 {
        self.kv.read(|view| self.writable_bytes_in(view, 0))
    }

    /// Leaves out what the metadata has yet to take. A journal replica gets all of the pending
    /// changes, and two checkpoints will hold those that are in the journal.
    fn writable_bytes_in(&self, view: &View, overdraft: u64) -> u64 {
        let k = self.journal.devices().geometry().k() as u64;
        let beyond_journal = 2_u64.saturating_sub(k) * self.journal.live().journal_bytes();
        self.free_bytes(view, overdraft)
            .saturating_sub(k.max(2) * view.pending().memory as u64 + beyond_journal)
    }

    /// What the journal may grow by and still leave space for deletions and for the next
    /// checkpoint. `None` if a disk has no space for that checkpoint even now.
    pub(super) fn journal_headroom(&self, view: &View) -> Option<u64> {
        let checkpoint = self.per_disk(self.journal.live().checkpoint_bytes());
        let limits = self.limits_in(view);
        limits.in_all.checked_sub(checkpoint)?.min(limits.on_voters).checked_sub(JOURNAL_RESERVE)
    }

    pub(super) fn fits_checkpoint(&self, bytes: u64) -> bool {
        self.per_disk(bytes) <= self.limits().in_all.saturating_sub(JOURNAL_RESERVE)
    }

    /// Whether the pending changes must be committed before more are added.
    pub(super) fn is_pending_full(&self) -> bool {
        let memory = self.kv.pending().memory;
        let headroom = || self.kv.read(|view| self.journal_headroom(view)).unwrap_or(0);
        memory > *PENDING_MEMORY.start()
            && (memory > *PENDING_MEMORY.end() || memory as u64 > headroom())
    }

    /// Fails unless a change to the metadata fits.
    pub fn check_change(&self, view: &View, growth: Growth) -> Result<()> {
        let fits = match growth {
            Growth::Adds => self.writable_bytes_in(view, 0) > 0,
            Growth::Alters => self.journal_headroom(view) > Some(view.pending().memory as u64 / 4),
            Growth::Frees => true,
            Growth::Preallocates(bytes) => self.fits_preallocation(view, bytes)?,
            Growth::Saves => self.writable_bytes_in(view, OVERDRAFT) > 0,
        };
        if fits { Ok(()) } else { Err(PoolError::Full) }
    }

    /// Fails unless `len` more bytes fit in the pool, and has the disks set space aside for them.
    /// A compaction may use what is kept back from users, since it frees more than it takes.
    pub(super) fn reserve_for_append(
        &self,
        stream: WriteStream,
        len: u64,
        covered: u64,
    ) -> Result<()> {
        // A write that is preallocated whole may also draw on the margin of all preallocations.
        let credit =
            |view: &View| if covered < len { covered } else { claim_of(preallocated(view)) };
        let fits = || self.kv.read(|view| self.writable_bytes_in(view, credit(view))) >= len;
        if stream != WriteStream::Compaction && !fits() {
            return Err(PoolError::Full);
        }
        let needed = self.reserves.needed(stream, self.buffer.bytes() + len);
        if self.limits().reserved >= needed { Ok(()) } else { self.reserves.grow_to(needed) }
    }

    /// Gives up the space that was set aside for the write buffer, which must be empty.
    pub fn shrink_reserves(&self) {
        self.reserves.shrink();
    }
}
