//! Checks every snapshot's tree in one pass.
//!
//! Each value of a key holds for a run of snapshots. Its facts count with the sum of those snapshots'
//! weights, so they cancel only if they do in each of them.

use super::balance::Balance;
use super::facts::{Fact, tree_facts};
use crate::error::{PoolError, Result};
use crate::format::{
    ExtentRecord, Ino, Inode, InodePart, KeySuffix, SavedValue, Snapshot, SnapshotId, SnapshotKind,
    SnapshotRecord, Table, decode_value, keys,
};
use crate::journal::Metadata;
use crate::kv::Index;
use crate::prelude::*;

type Entry = (Vec<u8>, Vec<u8>);

/// The keys of one table, without their first byte.
fn table<'a>(
    metadata: &'a Metadata,
    table: Table,
) -> Result<impl Iterator<Item = Result<Entry>> + 'a> {
    let mut changes = metadata.changes(0..metadata.live.root.runs.len(), &[table as u8])?;
    Ok(std::iter::from_fn(move || {
        loop {
            match changes.next_change() {
                Ok(Some((key, Some(value)))) if key[0] == table as u8 => {
                    return Some(Ok((key.to_vec(), value.to_vec())));
                }
                Ok(Some((key, _))) if key[0] <= table as u8 => {}
                ended => return ended.err().map(Err),
            }
        }
    }))
}

struct History<'a> {
    balance: &'a mut Balance<Fact>,
    index: &'a Index,
    /// Those that are not deleted, oldest first.
    snapshots: Vec<Snapshot>,
    /// The files that some snapshot has with no name, and so with only some of their extents.
    unlinked: HashSet<Ino>,
}

pub fn count_snapshots(
    balance: &mut Balance<Fact>,
    index: &Index,
    metadata: &Metadata,
    stop: impl Fn() -> bool,
) -> Result<()> {
    let mut snapshots = Vec::new();
    for entry in table(metadata, Table::Snapshot)? {
        let record: SnapshotRecord = decode_value(&entry?.1)?;
        snapshots.extend((record.kind != SnapshotKind::Deleted).then_some(record.snapshot));
    }
    if snapshots.is_empty() {
        return Ok(());
    }
    let mut history = History { balance, index, snapshots, unlinked: HashSet::new() };
    let saved = table(metadata, Table::Saved)?.map(|entry| {
        let (key, value) = entry?;
        let (key, id) = keys::split_saved(&key[1..])?;
        Ok((key.to_vec(), vec![(id, decode_value::<SavedValue>(&value)?)]))
    });
    let live = table(metadata, Table::Inode)?
        .map_ok(|(key, value)| (key, vec![(SnapshotId::LIMIT, Some(value.into()))]));
    let all = saved.merge_by(live, |a: &Result<_>, b| {
        a.as_ref().ok().map(|it| &it.0) <= b.as_ref().ok().map(|it| &it.0)
    });
    let by_key = all.coalesce(|a, b| match (a, b) {
        (Ok((key, mut earlier)), Ok((next, later))) if key == next => {
            earlier.extend(later);
            Ok(Ok((key, earlier)))
        }
        pair => Err(pair),
    });
    for entry in by_key {
        entry.and_then(|(key, values)| history.count_key(&key, &values))?;
        if stop() {
            return Err(PoolError::Interrupted);
        }
    }
    for entry in table(metadata, Table::SavedExtent)? {
        let (key, value) = entry?;
        let mut key = KeySuffix::new(key[..].into(), 1);
        let ino = Ino(key.number()?);
        history.count_extent(ino, key.extent_of(ino)?.saved_for.unwrap_or_default(), &value)?;
    }
    Ok(())
}

impl History<'_> {
    /// That of the snapshots after one id and up to another that may have this inode. The nth weighs 2n − 1.
    fn weight(&self, ino: Ino, after: SnapshotId, last: SnapshotId) -> i128 {
        let first = self.snapshots.partition_point(|it| it.id <= after || it.inode_limit <= ino);
        let end = self.snapshots.partition_point(|it| it.id <= last);
        end.pow(2).saturating_sub(first.pow(2)) as i128
    }

    fn add(&mut self, fact: Fact, amount: i128) {
        if amount != 0 && !matches!(fact, Fact::Allocated(ino) if self.unlinked.contains(&ino)) {
            self.balance.add(Fact::InSnapshots(fact.into()), amount);
        }
    }

    fn count_extent(&mut self, ino: Ino, last: SnapshotId, value: &[u8]) -> Result<()> {
        let ExtentRecord { location, written_after } = decode_value(value)?;
        self.add(
            Fact::Allocated(ino),
            -i128::from(location.len) * self.weight(ino, written_after, last),
        );
        Ok(())
    }

    /// Each value comes with the last snapshot that has it.
    fn count_key(&mut self, key: &[u8], values: &[(SnapshotId, SavedValue)]) -> Result<()> {
        let Some((ino, part, _)) = keys::split_inode_key(key) else { return Ok(()) };
        let afters = [SnapshotId(0)].into_iter().chain(values.iter().map(|(id, _)| *id));
        let weighed = afters.zip(values).filter_map(|(after, (last, value))| {
            Some((self.weight(ino, after, *last), value.as_ref()?))
        });
        let weighed = weighed.filter(|(weight, _)| *weight > 0).collect_vec();
        for (_, value) in weighed.iter().filter(|_| part == InodePart::Inode) {
            self.unlinked.extend((decode_value::<Inode>(value)?.links == 0).then_some(ino));
        }
        for (weight, value) in weighed {
            match part {
                InodePart::Extent => self.count_extent(ino, SnapshotId::LIMIT, value)?,
                _ => tree_facts(self.index, key, value, |fact, amount| {
                    self.add(fact, amount * weight)
                })?,
            }
        }
        Ok(())
    }
}
