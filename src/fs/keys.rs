//! The filesystem's keys. All of one inode's are adjacent, so they share pages of the index.

use super::directory::{Cookie, Listed, Named};
use super::xattr::Totals;
use super::{Ino, Inode};
use crate::disk::StripeId;
use crate::meta::{Key, Location, Table};

/// The byte that follows an inode's number.
#[derive(Clone, Copy, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub enum Part {
    Inode = 0,
    SymlinkTarget = 1,
    Parent = 2,
    Named = 3,
    Listed = 4,
    Extent = 5,
    XattrTotals = 6,
    Xattr = 7,
}

fn of<T>(ino: Ino, part: Part) -> Key<T> {
    Key::new(Table::Inode).number(ino.0).bytes(&[part as u8])
}

pub fn inode(ino: Ino) -> Key<Inode> {
    of(ino, Part::Inode)
}

pub fn symlink_target(ino: Ino) -> Key<Vec<u8>> {
    of(ino, Part::SymlinkTarget)
}

/// Followed by the directory and the cookie of each entry that names the inode.
pub fn parents(ino: Ino) -> Key<()> {
    of(ino, Part::Parent)
}

pub fn parent(ino: Ino, directory: Ino, cookie: Cookie) -> Key<()> {
    parents(ino).number(directory.0).number(cookie.0)
}

pub fn named(directory: Ino, name: &[u8]) -> Key<Named> {
    of(directory, Part::Named).bytes(name)
}

/// Followed by a cookie.
pub fn listing(directory: Ino) -> Key<Listed> {
    of(directory, Part::Listed)
}

pub fn listed(directory: Ino, cookie: Cookie) -> Key<Listed> {
    listing(directory).number(cookie.0)
}

/// Followed by an offset in the file.
pub fn extents(ino: Ino) -> Key<Location> {
    of(ino, Part::Extent)
}

pub fn xattr_totals(ino: Ino) -> Key<Totals> {
    of(ino, Part::XattrTotals)
}

pub fn xattr(ino: Ino, name: &[u8]) -> Key<Vec<u8>> {
    of(ino, Part::Xattr).bytes(name)
}

/// Followed by the inode and the offset of each extent in the stripe.
pub fn back_references(stripe: StripeId) -> Key<()> {
    Key::new(Table::BackReference).stripe(stripe)
}

pub fn back_reference(stripe: StripeId, ino: Ino, offset: u64) -> Key<()> {
    back_references(stripe).number(ino.0).number(offset)
}

/// Followed by each inode that has no name left.
pub fn orphans() -> Key<()> {
    Key::new(Table::Orphan)
}

pub fn orphan(ino: Ino) -> Key<()> {
    orphans().number(ino.0)
}

pub fn inode_count() -> Key<u64> {
    Key::new(Table::InodeCount)
}

/// No number from this one on has been handed out.
pub fn next_inode() -> Key<Ino> {
    Key::new(Table::NextInode)
}
