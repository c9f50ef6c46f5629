//! What each key of the metadata says about the others.

use super::balance::Balance;
use crate::error::Result;
use crate::format::*;
use crate::prelude::*;

/// Something on which two or more keys must agree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display)]
pub enum Fact {
    #[strum(to_string = "the back-reference from stripe {stripe} to inode {ino} at {start}")]
    BackReference { stripe: StripeId, ino: Ino, start: u64 },
    #[strum(to_string = "the count of dead bytes")]
    DeadBytes,
    #[strum(to_string = "the bytes in use in stripe {0}")]
    Usage(StripeId),
    #[strum(to_string = "the count of inodes")]
    Inodes,
    #[strum(to_string = "whether stripe {0} exists")]
    Stripe(StripeId),
    #[strum(to_string = "whether stripe {0} has the {1:?}")]
    Placed(StripeId, Placement),
    #[strum(to_string = "the count of stripes on a set of disks")]
    PlacedStripes(Placement),
    #[strum(to_string = "the count of bytes on a set of disks")]
    PlacedBytes(Placement),
    #[strum(to_string = "entry {cookie} of directory {directory}")]
    Entry { directory: Ino, cookie: u64, ino: Ino, kind: Kind, name: Vec<u8> },
    #[strum(to_string = "the link from inode {ino} back to directory {directory}")]
    Parent { directory: Ino, cookie: u64, ino: Ino },
    #[strum(to_string = "the links to inode {0}, of kind {1:?}")]
    Links(Ino, Kind),
    #[strum(to_string = "the count of entries in directory {0}")]
    Entries(Ino),
    #[strum(to_string = "the count of subdirectories in directory {0}")]
    Subdirectories(Ino),
    #[strum(to_string = "the bytes allocated to inode {0}")]
    Allocated(Ino),
    #[strum(to_string = "the size of the attributes of inode {0}")]
    Attributes(Ino),
    #[strum(to_string = "whether inode {0} is deleted")]
    Deleted(Ino),
    #[strum(to_string = "the keys of inode {0}, which do not fit it")]
    Keys(Ino),
    #[strum(to_string = "the next inode number")]
    NextInode,
    #[strum(to_string = "whether directory {0} can be reached from the root")]
    Reachable(Ino),
}

/// Takes all the keys once, in order.
pub struct FactCounter<'a, R> {
    balance: &'a mut Balance<Fact>,
    /// Stripes with bytes in the journal, less those that turn out to be sealed.
    open: BTreeSet<StripeId>,
    is_reachable: R,
    /// The last that was met. Its other keys follow it.
    inode: Option<(Ino, Inode)>,
    extents_end: u64,
}

impl<'a, R: Fn(Ino) -> Result<bool>> FactCounter<'a, R> {
    pub fn new(balance: &'a mut Balance<Fact>, open: BTreeSet<StripeId>, is_reachable: R) -> Self {
        Self { balance, open, is_reachable, inode: None, extents_end: 0 }
    }

    pub fn count(&mut self, mut stored: StoredEntry) -> Result<()> {
        let (balance, key) = (&mut *self.balance, &mut stored.key);
        match stored.table {
            Table::BackReference => {
                let (stripe, ino, start) = (key.stripe()?, Ino(key.number()?), key.number()?);
                balance.state(Fact::BackReference { stripe, ino, start }, 1);
            }
            Table::PlacementTotals => {
                let (placement, PlacementTotals { stripes, bytes }) =
                    (key.placement()?, stored.value()?);
                balance.state(Fact::PlacedStripes(placement.clone()), stripes);
                balance.state(Fact::PlacedBytes(placement), bytes);
            }
            Table::InodeCount => balance.state(Fact::Inodes, stored.value()?),
            Table::Dead => balance.state(Fact::DeadBytes, stored.value::<DeadBytes>()?.all),
            Table::Inode => self.count_part_of_inode(stored)?,
            Table::NextInode => {
                let next: Ino = stored.value()?;
                let is_taken = self.inode.is_some_and(|(last, _)| last >= next);
                balance.state(Fact::NextInode, is_taken.into());
            }
            Table::Deleted => balance.state(Fact::Deleted(Ino(key.number()?)), 1),
            Table::Placed => {
                let placement = key.placement()?;
                balance.state(Fact::Placed(key.stripe()?, placement), 1);
            }
            Table::Stripe => {
                let (id, record): (_, StripeRecord) = (key.stripe()?, stored.value()?);
                let (placement, len) = (record.placement(), record.len as u64);
                balance.confirm(Fact::Placed(id, placement.clone()), 1);
                balance.confirm(Fact::PlacedStripes(placement.clone()), 1);
                balance.confirm(Fact::PlacedBytes(placement), len);
                if record.purpose == Purpose::Files {
                    self.open.remove(&id);
                    balance.state(Fact::Stripe(id), 1);
                    balance.confirm(Fact::DeadBytes, len);
                }
            }
            Table::Usage => {
                let (id, usage) = (key.stripe()?, stored.value()?);
                balance.state(Fact::Usage(id), usage);
                if !self.open.contains(&id) {
                    balance.confirm(Fact::Stripe(id), 1);
                    balance.state(Fact::DeadBytes, usage);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn count_inode(&mut self, ino: Ino, inode: Inode) {
        let (balance, links) = (&mut *self.balance, u64::from(inode.links));
        (self.inode, self.extents_end) = (Some((ino, inode)), 0);
        balance.confirm(Fact::Inodes, 1);
        balance.confirm(Fact::Deleted(ino), (links == 0).into());
        balance.state(Fact::Allocated(ino), inode.allocated);
        if inode.kind != Kind::Directory {
            return balance.state(Fact::Links(ino, inode.kind), links);
        }
        balance.state(Fact::Links(ino, inode.kind), (links > 0 && ino != Ino::ROOT).into());
        balance.state(Fact::Subdirectories(ino), links.saturating_sub(2));
        balance.state(Fact::Entries(ino), inode.size);
    }

    fn count_part_of_inode(&mut self, mut stored: StoredEntry) -> Result<()> {
        let ino = Ino(stored.key.number()?);
        let part = InodePart::from_repr(stored.key.byte()?);
        if part == Some(InodePart::Inode) {
            self.count_inode(ino, stored.value()?);
        }
        let (balance, key) = (&mut *self.balance, &mut stored.key);
        let inode = self.inode.filter(|(last, _)| *last == ino).map(|(_, inode)| inode);
        let is = |kind| inode.filter(|inode| inode.kind == kind);
        let mut fits = inode.is_some();
        match part {
            Some(InodePart::Inode) | None => {}
            Some(InodePart::SymlinkTarget) => fits = is(Kind::Symlink).is_some(),
            Some(InodePart::Parent) => {
                let (directory, cookie) = (Ino(key.number()?), key.number()?);
                balance.state(Fact::Parent { directory, cookie, ino }, 1);
                // Once every directory has one parent, only a cycle can be cut off from the root,
                // and a cycle has a directory that is not younger than its parent.
                if is(Kind::Directory).is_some() && directory >= ino {
                    balance.state(Fact::Reachable(ino), (!(self.is_reachable)(ino)?).into());
                }
            }
            Some(InodePart::Named) => {
                let (name, NameEntry { ino: child, kind, cookie }) =
                    (key.rest().to_vec(), stored.value()?);
                let (directory, cookie) = (ino, cookie.0);
                balance.state(Fact::Entry { directory, cookie, ino: child, kind, name }, 1);
            }
            Some(InodePart::Listed) => {
                let (cookie, ListEntry { ino: child, kind, name }) =
                    (key.number()?, stored.value()?);
                let directory = ino;
                fits =
                    is(Kind::Directory).is_some_and(|it| it.links > 0 && cookie <= it.last_cookie);
                balance.confirm(Fact::Entry { directory, cookie, ino: child, kind, name }, 1);
                balance.confirm(Fact::Parent { directory, cookie, ino: child }, 1);
                balance.confirm(Fact::Links(child, kind), 1);
                balance.confirm(Fact::Entries(directory), 1);
                balance.confirm(Fact::Subdirectories(directory), (kind == Kind::Directory).into());
            }
            Some(InodePart::Extent) => {
                let (start, StripeRange { stripe, len, .. }) = (key.number()?, stored.value()?);
                let end = start.saturating_add(len.into());
                fits = is(Kind::File).is_some_and(|it| self.extents_end <= start && end <= it.size);
                self.extents_end = end;
                balance.confirm(Fact::BackReference { stripe, ino, start }, 1);
                balance.confirm(Fact::Usage(stripe), len.into());
                balance.confirm(Fact::Allocated(ino), len.into());
            }
            Some(InodePart::XattrTotals) => {
                balance.state(Fact::Attributes(ino), stored.value::<XattrTotals>()?.bytes());
            }
            Some(InodePart::Xattr) => {
                let len = key.rest().len() + 1 + stored.value::<Vec<u8>>()?.len();
                balance.confirm(Fact::Attributes(ino), len as u64);
            }
        }
        if !fits {
            balance.state(Fact::Keys(ino), 1);
        }
        Ok(())
    }
}
