//! What each key of the metadata says about the others.

use super::balance::Balance;
use crate::error::Result;
use crate::format::*;
use crate::kv::Index;
use crate::prelude::*;

/// Something on which two or more keys must agree.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display)]
pub enum Fact {
    #[strum(to_string = "the back-reference from stripe {0} to {1}")]
    BackReference(StripeId, ExtentKey),
    #[strum(to_string = "the count of dead bytes")]
    DeadBytes,
    #[strum(to_string = "the bytes in use in stripe {0}")]
    Usage(StripeId),
    #[strum(to_string = "the shared bytes in stripe {0}")]
    Shared(StripeId),
    #[strum(to_string = "the bytes that only snapshots hold in stripe {0}")]
    Held(StripeId),
    #[strum(to_string = "the count of bytes that compression saves")]
    CompressionSaving,
    #[strum(to_string = "the count of bytes that only snapshots hold")]
    SnapshotBytes,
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
    #[strum(to_string = "the bytes preallocated for inode {0}")]
    Preallocated(Ino),
    #[strum(to_string = "the count of preallocated bytes")]
    PreallocatedBytes,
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
    #[strum(to_string = "whether snapshot {0} exists")]
    Snapshot(SnapshotId),
    #[strum(to_string = "whether the key {1:x?} is listed as saved for snapshot {0}")]
    Saved(SnapshotId, Vec<u8>),
    #[strum(to_string = "the count of extents in stripe {1} that are saved for snapshot {0}")]
    SavedExtents(SnapshotId, StripeId),
    #[strum(to_string = "{0}, in a snapshot")]
    InSnapshots(Box<Fact>),
}

/// Takes all the keys once, in order.
pub struct FactCounter<'a, R> {
    balance: &'a mut Balance<Fact>,
    index: &'a Index,
    /// Stripes with bytes in the journal, less those that turn out to be sealed.
    open: BTreeSet<StripeId>,
    is_reachable: R,
    /// The last that was met. Its other keys follow it.
    inode: Option<(Ino, Inode)>,
    extents_end: u64,
    /// Their records come before all that is saved for them.
    snapshots: BTreeSet<SnapshotId>,
}

impl<'a, R: Fn(Ino) -> Result<bool>> FactCounter<'a, R> {
    pub fn new(
        balance: &'a mut Balance<Fact>,
        index: &'a Index,
        open: BTreeSet<StripeId>,
        is_reachable: R,
    ) -> Self {
        Self {
            balance,
            index,
            open,
            is_reachable,
            inode: None,
            extents_end: 0,
            snapshots: BTreeSet::new(),
        }
    }

    pub fn count(&mut self, whole_key: &[u8], value: &[u8]) -> Result<()> {
        // The table may be a later release's.
        let Some(mut stored) = StoredEntry::parse(whole_key, value) else { return Ok(()) };
        let (balance, key) = (&mut *self.balance, &mut stored.key);
        match stored.table {
            Table::BackReference => {
                balance.state(Fact::BackReference(key.stripe()?, key.back_reference()?), 1);
            }
            Table::PlacementTotals => {
                let (placement, PlacementTotals { stripes, bytes }) =
                    (key.placement()?, stored.value()?);
                balance.state(Fact::PlacedStripes(placement.clone()), stripes);
                balance.state(Fact::PlacedBytes(placement), bytes);
            }
            Table::Compressed => balance.state(Fact::CompressionSaving, stored.value()?),
            Table::PreallocatedBytes => balance.state(Fact::PreallocatedBytes, stored.value()?),
            Table::Preallocation => {
                let (ino, len) = (Ino(key.number()?), stored.value()?);
                balance.confirm(Fact::Preallocated(ino), len);
                balance.confirm(Fact::PreallocatedBytes, len);
            }
            Table::InodeCount => balance.state(Fact::Inodes, stored.value()?),
            Table::Dead => balance.state(Fact::DeadBytes, stored.value::<DeadBytes>()?.all),
            Table::Inode => {
                tree_facts(self.index, whole_key, value, |fact, amount| balance.add(fact, amount))?;
                self.count_part_of_inode(stored)?;
            }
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
                    balance.confirm(Fact::DeadBytes, record.packed_len());
                }
            }
            Table::Usage => {
                let (id, usage): (_, Usage) = (key.stripe()?, stored.value()?);
                balance.state(Fact::Usage(id), usage.bytes);
                balance.state(Fact::Shared(id), usage.shared);
                balance.state(Fact::Held(id), usage.held);
                balance.confirm(Fact::SnapshotBytes, usage.stored_held());
                balance.confirm(Fact::CompressionSaving, usage.saving);
                if !self.open.contains(&id) {
                    balance.confirm(Fact::Stripe(id), 1);
                    balance.state(Fact::DeadBytes, usage.stored());
                }
            }
            Table::Shared => {
                let (id, SharedRange { len, references }) = (key.stripe()?, stored.value()?);
                let times = |count: u64| count.saturating_mul(len.into());
                balance.confirm(Fact::Shared(id), len.into());
                // The extents count these bytes once each.
                balance.state(Fact::Usage(id), times(references.total().saturating_sub(1)));
                balance.state(
                    Fact::Held(id),
                    times(references.saved - u64::from(references.are_only_saved())),
                );
            }
            _ => self.count_for_snapshots(stored)?,
        }
        Ok(())
    }

    fn count_for_snapshots(&mut self, mut stored: StoredEntry) -> Result<()> {
        let (balance, key) = (&mut *self.balance, &mut stored.key);
        match stored.table {
            Table::SnapshotBytes => balance.state(Fact::SnapshotBytes, stored.value()?),
            Table::Snapshot => drop(self.snapshots.insert(key.snapshot()?)),
            Table::Saved => {
                let (key, id) = keys::split_saved(key.rest())?;
                balance.state(Fact::Saved(id, key.to_vec()), 1);
                balance.state(Fact::Snapshot(id), (!self.snapshots.contains(&id)).into());
            }
            Table::SavedBySnapshot => {
                balance.confirm(Fact::Saved(key.snapshot()?, key.rest().to_vec()), 1)
            }
            Table::SavedExtent => {
                let ino = Ino(key.number()?);
                let (extent, record): (_, ExtentRecord) = (key.extent_of(ino)?, stored.value()?);
                let id = extent.saved_for.unwrap_or_default();
                balance.confirm(Fact::SavedExtents(id, record.location.stripe), 1);
                balance.state(Fact::Snapshot(id), (!self.snapshots.contains(&id)).into());
                balance.confirm(Fact::Held(record.location.stripe), record.location.len.into());
                self.count_extent(extent, record.location);
            }
            Table::SavedStripe => {
                let fact = Fact::SavedExtents(key.snapshot()?, key.stripe()?);
                balance.state(fact, stored.value()?);
            }
            _ => {}
        }
        Ok(())
    }

    fn count_extent(&mut self, key: ExtentKey, StripeRange { stripe, len, .. }: StripeRange) {
        self.balance.confirm(Fact::BackReference(stripe, key), 1);
        self.balance.confirm(Fact::Usage(stripe), len.into());
    }

    /// What only the live keys have to agree on.
    fn count_part_of_inode(&mut self, mut stored: StoredEntry) -> Result<()> {
        let ino = Ino(stored.key.number()?);
        let part = InodePart::from_repr(stored.key.byte()?);
        if part == Some(InodePart::Inode) {
            let inode: Inode = stored.value()?;
            (self.inode, self.extents_end) = (Some((ino, inode)), 0);
            self.balance.confirm(Fact::Inodes, 1);
            self.balance.state(Fact::Preallocated(ino), inode.preallocated);
            self.balance.confirm(Fact::Deleted(ino), (inode.links == 0).into());
        }
        let (balance, key) = (&mut *self.balance, &mut stored.key);
        let inode = self.inode.filter(|(last, _)| *last == ino).map(|(_, inode)| inode);
        let is = |kind| inode.filter(|inode| inode.kind == kind);
        let mut fits = inode.is_some();
        match part {
            Some(InodePart::SymlinkTarget) => fits = is(Kind::Symlink).is_some(),
            // Once every directory has one parent, only a cycle can be cut off from the root,
            // and a cycle has a directory that is not younger than its parent.
            Some(InodePart::Parent)
                if is(Kind::Directory).is_some() && Ino(key.number()?) >= ino =>
            {
                balance.state(Fact::Reachable(ino), (!(self.is_reachable)(ino)?).into());
            }
            Some(InodePart::Listed) => {
                let cookie = key.number()?;
                fits =
                    is(Kind::Directory).is_some_and(|it| it.links > 0 && cookie <= it.last_cookie);
            }
            Some(InodePart::Extent) => {
                let (start, ExtentRecord { location, .. }) = (key.number()?, stored.value()?);
                let end = start.saturating_add(location.len.into());
                fits = is(Kind::File).is_some_and(|it| self.extents_end <= start && end <= it.size);
                self.extents_end = end;
                self.count_extent(ExtentKey::live(ino, start), location);
            }
            _ => {}
        }
        if !fits {
            self.balance.state(Fact::Keys(ino), 1);
        }
        Ok(())
    }
}

/// What one of an inode's keys states, or with a negative amount confirms, in any tree that has it.
pub fn tree_facts(
    index: &Index,
    key: &[u8],
    value: &[u8],
    mut add: impl FnMut(Fact, i128),
) -> Result<()> {
    let Some((ino, part, mut key)) = keys::split_inode_key(key) else { return Ok(()) };
    match part {
        InodePart::Inode => {
            let Inode { kind, links, size, allocated, .. } = decode_value(value)?;
            add(Fact::Allocated(ino), allocated.into());
            if kind == Kind::Directory {
                add(Fact::Links(ino, kind), (links > 0 && ino != Ino::ROOT).into());
                add(Fact::Subdirectories(ino), links.saturating_sub(2).into());
                add(Fact::Entries(ino), size.into());
            } else {
                add(Fact::Links(ino, kind), links.into());
            }
        }
        InodePart::SymlinkTarget => {}
        InodePart::Parent => {
            add(Fact::Parent { directory: Ino(key.number()?), cookie: key.number()?, ino }, 1)
        }
        InodePart::Named => {
            let (name, NameEntry { ino: child, kind, cookie }) =
                (key.rest().to_vec(), decode_value(value)?);
            add(Fact::Entry { directory: ino, cookie: cookie.0, ino: child, kind, name }, 1);
        }
        InodePart::Listed => {
            let (directory, cookie, ListEntry { ino, kind, name }) =
                (ino, key.number()?, decode_value(value)?);
            let name = index.key_name(directory, &name).as_bytes().to_vec();
            add(Fact::Entry { directory, cookie, ino, kind, name }, -1);
            add(Fact::Parent { directory, cookie, ino }, -1);
            add(Fact::Links(ino, kind), -1);
            add(Fact::Entries(directory), -1);
            add(Fact::Subdirectories(directory), -i128::from(kind == Kind::Directory));
        }
        InodePart::Extent => add(
            Fact::Allocated(ino),
            -i128::from(decode_value::<ExtentRecord>(value)?.location.len),
        ),
        InodePart::XattrTotals => {
            add(Fact::Attributes(ino), decode_value::<XattrTotals>(value)?.bytes().into())
        }
        InodePart::Xattr => {
            let XattrRecord { value, name } = decode_value(value)?;
            let len = name.map_or(key.rest().len(), |name| name.len()) + 1 + value.len();
            add(Fact::Attributes(ino), -(len as i128));
        }
    }
    Ok(())
}
