//! The filesystem's keys. All of one inode's are adjacent, so they share pages of the index.

use super::directory::{Cookie, Listed, Named};
use super::xattr::Totals;
use super::{Ino, Inode};
use crate::disk::StripeId;
use crate::meta::{Key, Location, Table};

fn of<T>(ino: Ino, part: u8) -> Key<T> {
    Key::new(Table::Inode).number(ino.0).bytes(&[part])
}

pub fn inode(ino: Ino) -> Key<Inode> {
    of(ino, 0)
}

pub fn symlink_target(ino: Ino) -> Key<Vec<u8>> {
    of(ino, 1)
}

/// Followed by the directory and the cookie of each entry that names the inode.
pub fn parents(ino: Ino) -> Key<()> {
    of(ino, 2)
}

pub fn parent(ino: Ino, directory: Ino, cookie: Cookie) -> Key<()> {
    parents(ino).number(directory.0).number(cookie.0)
}

pub fn named(directory: Ino, name: &[u8]) -> Key<Named> {
    of(directory, 3).bytes(name)
}

/// Followed by a cookie.
pub fn listing(directory: Ino) -> Key<Listed> {
    of(directory, 4)
}

pub fn listed(directory: Ino, cookie: Cookie) -> Key<Listed> {
    listing(directory).number(cookie.0)
}

/// Followed by an offset in the file.
pub fn extents(ino: Ino) -> Key<Location> {
    of(ino, 5)
}

pub fn xattr_totals(ino: Ino) -> Key<Totals> {
    of(ino, 6)
}

pub fn xattr(ino: Ino, name: &[u8]) -> Key<Vec<u8>> {
    of(ino, 7).bytes(name)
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
