//! The keys of the metadata, each typed by its value.
//!
//! All keys of one inode are adjacent, so they share pages of the index.

use super::FormatError;
use super::counters::{DeadBytes, MemberRecord, RepairTotals, ScrubState, TaskControl};
use super::extent::{ExtentKey, ExtentRecord, SharedRange, Unlinked, Usage};
use super::ids::{Slot, StripeId};
use super::inode::{Cookie, Ino, Inode, ListEntry, NameEntry, XattrRecord, XattrTotals};
use super::key::{Key, KeySuffix, SAVED_MARK, Table};
use super::settings::Settings;
use super::shape::{DiskRecord, Shape};
use super::snapshot::{Snapshot, SnapshotId, SnapshotRecord, SnapshotState};
use super::stripe::{Placement, StripeRecord};
use crate::prelude::*;

/// The byte that follows an inode's number.
#[derive(Clone, Copy, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub enum InodePart {
    Inode = 0,
    SymlinkTarget = 1,
    Parent = 2,
    Named = 3,
    Listed = 4,
    Extent = 5,
    XattrTotals = 6,
    Xattr = 7,
}

fn of<T>(ino: Ino, part: InodePart) -> Key<T> {
    Key::new(Table::Inode).number(ino.0).byte(part as u8)
}

pub fn inode(ino: Ino) -> Key<Inode> {
    of(ino, InodePart::Inode)
}

pub fn symlink_target(ino: Ino) -> Key<Vec<u8>> {
    of(ino, InodePart::SymlinkTarget)
}

/// Followed by the directory and the cookie of each entry that names the inode.
pub fn parents(ino: Ino) -> Key<()> {
    of(ino, InodePart::Parent)
}

pub fn parent(ino: Ino, directory: Ino, cookie: Cookie) -> Key<()> {
    parents(ino).number(directory.0).number(cookie.0)
}

/// A name as a key has it: itself, or in an encrypted pool a keyed hash.
pub enum KeyName<'a> {
    Plain(&'a [u8]),
    Hashed([u8; 16]),
}

impl KeyName<'_> {
    pub fn as_bytes(&self) -> &[u8] {
        match self {
            Self::Plain(name) => name,
            Self::Hashed(hash) => hash,
        }
    }
}

pub fn named(directory: Ino, name: KeyName) -> Key<NameEntry> {
    of(directory, InodePart::Named).bytes(name.as_bytes())
}

/// Followed by a cookie.
pub fn listing(directory: Ino) -> Key<ListEntry> {
    of(directory, InodePart::Listed)
}

pub fn listed(directory: Ino, cookie: Cookie) -> Key<ListEntry> {
    listing(directory).number(cookie.0)
}

/// The prefix of the file's live extents, or of all its saved ones.
pub fn extents_like(key: ExtentKey) -> Key<ExtentRecord> {
    match key.saved_for {
        None => of(key.ino, InodePart::Extent),
        Some(_) => Key::new(Table::SavedExtent).number(key.ino.0),
    }
}

pub fn extent(key: ExtentKey) -> Key<ExtentRecord> {
    key.saved_for
        .iter()
        .fold(extents_like(key).number(key.start), |key, id| key.number(id.0.into()))
}

/// Followed by each stripe that has extents which are saved for the snapshot.
pub fn saved_stripes(id: SnapshotId) -> Key<u64> {
    Key::new(Table::SavedStripe).number(id.0.into())
}

/// How many it has.
pub fn saved_stripe(id: SnapshotId, stripe: StripeId) -> Key<u64> {
    saved_stripes(id).stripe(stripe)
}

/// Followed by the offset of each range. The value is its length.
pub fn preallocations(ino: Ino) -> Key<u64> {
    Key::new(Table::Preallocation).number(ino.0)
}

pub fn preallocation(ino: Ino, start: u64) -> Key<u64> {
    preallocations(ino).number(start)
}

/// Of all files.
pub fn preallocated_bytes() -> Key<u64> {
    Key::new(Table::PreallocatedBytes)
}

pub fn xattr_totals(ino: Ino) -> Key<XattrTotals> {
    of(ino, InodePart::XattrTotals)
}

/// Followed by each name.
pub fn xattrs(ino: Ino) -> Key<XattrRecord> {
    of(ino, InodePart::Xattr)
}

pub fn xattr(ino: Ino, name: KeyName) -> Key<XattrRecord> {
    xattrs(ino).bytes(name.as_bytes())
}

/// Followed by the key of each extent in the stripe.
pub fn back_references(stripe: StripeId) -> Key<()> {
    Key::new(Table::BackReference).stripe(stripe)
}

/// Followed by the inode and the offset of each extent there that is saved for the snapshot.
pub fn saved_back_references(stripe: StripeId, id: SnapshotId) -> Key<()> {
    back_references(stripe).byte(SAVED_MARK).number(id.0.into())
}

pub fn back_reference(stripe: StripeId, ExtentKey { saved_for, ino, start }: ExtentKey) -> Key<()> {
    let prefix =
        saved_for.map_or_else(|| back_references(stripe), |id| saved_back_references(stripe, id));
    prefix.number(ino.0).number(start)
}

/// Followed by an offset in the stripe.
pub fn shared_ranges(stripe: StripeId) -> Key<SharedRange> {
    Key::new(Table::Shared).stripe(stripe)
}

pub fn shared_range(stripe: StripeId, offset: usize) -> Key<SharedRange> {
    shared_ranges(stripe).number(offset as u64)
}

/// Followed by each inode that has no name left.
pub fn deleted_inodes() -> Key<Unlinked> {
    Key::new(Table::Deleted)
}

pub fn deleted_inode(ino: Ino) -> Key<Unlinked> {
    deleted_inodes().number(ino.0)
}

pub fn inode_count() -> Key<u64> {
    Key::new(Table::InodeCount)
}

/// No number from this one on has been handed out.
pub fn next_inode() -> Key<Ino> {
    Key::new(Table::NextInode)
}

pub fn inconsistencies() -> Key<u64> {
    Key::new(Table::Inconsistencies)
}

pub fn stripes() -> Key<StripeRecord> {
    Key::new(Table::Stripe)
}

pub fn stripe(id: StripeId) -> Key<StripeRecord> {
    stripes().stripe(id)
}

/// Followed by each stripe that has [`discarded`] shards.
pub fn discards() -> Key<Vec<Slot>> {
    Key::new(Table::Discarded)
}

/// The slots that may have a shard of the stripe which no record names.
pub fn discarded(id: StripeId) -> Key<Vec<Slot>> {
    discards().stripe(id)
}

pub fn usage(id: StripeId) -> Key<Usage> {
    Key::new(Table::Usage).stripe(id)
}

pub fn dead_bytes() -> Key<DeadBytes> {
    Key::new(Table::Dead)
}

/// A key of the table [`Table::PlacementTotals`], or a prefix of those of [`Table::Placed`].
pub fn placement<T>(table: Table, placement: &Placement) -> Key<T> {
    Key::new(table).bytes(&postcard::to_stdvec(placement).expect("plain data"))
}

pub fn member(slot: Slot) -> Key<MemberRecord> {
    Key::new(Table::Member).number(slot.0.into())
}

/// Followed by each slot.
pub fn disks() -> Key<DiskRecord> {
    Key::new(Table::Disk)
}

pub fn disk(slot: Slot) -> Key<DiskRecord> {
    disks().number(slot.0.into())
}

pub fn shape() -> Key<Shape> {
    Key::new(Table::Shape)
}

/// There while a rebalance is wanted.
pub fn rebalancing() -> Key<()> {
    Key::new(Table::Rebalancing)
}

/// In seconds since 1970: when stripes began to wait for a lazy repair.
pub fn lazy_since() -> Key<u64> {
    Key::new(Table::LazySince)
}

pub fn repair_totals() -> Key<RepairTotals> {
    Key::new(Table::RepairTotals)
}

/// By the name of the task.
pub fn task_controls() -> Key<BTreeMap<String, TaskControl>> {
    Key::new(Table::TaskControls)
}

pub fn scrub_state() -> Key<ScrubState> {
    Key::new(Table::ScrubState)
}

/// Roughly the bytes of large values that have been done away with since the last checkpoint.
pub fn dropped_bytes() -> Key<u64> {
    Key::new(Table::Dropped)
}

pub fn settings() -> Key<Settings> {
    Key::new(Table::Settings)
}

/// Followed by each id.
pub fn snapshots() -> Key<SnapshotRecord> {
    Key::new(Table::Snapshot)
}

pub fn snapshot(id: SnapshotId) -> Key<SnapshotRecord> {
    snapshots().number(id.0.into())
}

pub fn snapshot_state() -> Key<SnapshotState> {
    Key::new(Table::SnapshotState)
}

/// How many bytes compression saves, of all that extents refer to.
pub fn compression_saving() -> Key<u64> {
    Key::new(Table::Compressed)
}

/// The stored bytes that only snapshots refer to.
pub fn snapshot_bytes() -> Key<u64> {
    Key::new(Table::SnapshotBytes)
}

/// A key's encoded value before it was changed, if it had one.
pub type SavedValue = Option<Bytes>;

/// Followed by the id of each snapshot that `key` has a value saved for. No key goes on from another with
/// a zero, so these sort as the keys do.
pub fn saved_values(key: &[u8]) -> Key<SavedValue> {
    Key::new(Table::Saved).bytes(key).byte(0)
}

pub fn saved(key: &[u8], id: SnapshotId) -> Key<SavedValue> {
    saved_values(key).bytes(&id.0.to_be_bytes())
}

/// Takes apart what follows the table in a [`saved`] key.
pub fn split_saved(rest: &[u8]) -> Result<(&[u8], SnapshotId), FormatError> {
    let (key, &[_, id @ ..]) =
        rest.split_last_chunk::<5>().ok_or(FormatError::Damaged("a bad key"))?;
    Ok((key, SnapshotId(u32::from_be_bytes(id))))
}

pub fn saved_by_snapshot(id: SnapshotId, key: &[u8]) -> Key<()> {
    Key::new(Table::SavedBySnapshot).number(id.0.into()).bytes(key)
}

/// The inode that a key belongs to, which of its parts it is, and the rest of it.
pub fn split_inode_key(key: &[u8]) -> Option<(Ino, InodePart, KeySuffix)> {
    let mut rest =
        (key.first() == Some(&(Table::Inode as u8))).then(|| KeySuffix::new(key.into(), 1))?;
    Some((Ino(rest.number().ok()?), InodePart::from_repr(rest.byte().ok()?)?, rest))
}

/// Whether the snapshot may have a value for one of an inode's keys.
pub fn is_within(key: &[u8], snapshot: Snapshot) -> bool {
    key < inode(snapshot.inode_limit).as_bytes()
}
