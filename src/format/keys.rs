//! The keys of the metadata, each typed by its value.
//!
//! All keys of one inode are adjacent, so they share pages of the index.

use super::counters::{DeadBytes, MemberRecord, RepairTotals, ScrubState};
use super::ids::{Slot, StripeId};
use super::inode::{Cookie, Ino, Inode, ListEntry, NameEntry, XattrTotals};
use super::key::{Key, Table};
use super::settings::Settings;
use super::shape::{DiskRecord, Shape};
use super::stripe::{Placement, StripeRange, StripeRecord};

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
    Key::new(Table::Inode).number(ino.0).bytes(&[part as u8])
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

pub fn named(directory: Ino, name: &[u8]) -> Key<NameEntry> {
    of(directory, InodePart::Named).bytes(name)
}

/// Followed by a cookie.
pub fn listing(directory: Ino) -> Key<ListEntry> {
    of(directory, InodePart::Listed)
}

pub fn listed(directory: Ino, cookie: Cookie) -> Key<ListEntry> {
    listing(directory).number(cookie.0)
}

/// Followed by an offset in the file.
pub fn extents(ino: Ino) -> Key<StripeRange> {
    of(ino, InodePart::Extent)
}

pub fn xattr_totals(ino: Ino) -> Key<XattrTotals> {
    of(ino, InodePart::XattrTotals)
}

pub fn xattr(ino: Ino, name: &[u8]) -> Key<Vec<u8>> {
    of(ino, InodePart::Xattr).bytes(name)
}

/// Followed by the inode and the offset of each extent in the stripe.
pub fn back_references(stripe: StripeId) -> Key<()> {
    Key::new(Table::BackReference).stripe(stripe)
}

pub fn back_reference(stripe: StripeId, ino: Ino, offset: u64) -> Key<()> {
    back_references(stripe).number(ino.0).number(offset)
}

/// Followed by each inode that has no name left.
pub fn deleted_inodes() -> Key<()> {
    Key::new(Table::Deleted)
}

pub fn deleted_inode(ino: Ino) -> Key<()> {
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

/// The bytes of a stripe that files refer to.
pub fn usage(id: StripeId) -> Key<u64> {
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
