//! Compares the shards that a disk lists with those that it should have.
//!
//! A crash leaves shards that no record came to name, but only of the newest stripes. So a disk that
//! arrives is listed from where its record says, and is given the deletions that it has missed. All
//! of it is listed only in a scrub or a `repair`, if it is new or an old copy, and in format version 1.

use super::runner::Stop;
use crate::devices::{Attachment, Member, Priority};
use crate::error::{PoolError, Result};
use crate::format::{FormatVersion, MemberRecord, Slot, StripeId, keys};
use crate::kv::View;
use crate::prelude::*;
use crate::stripes::Stripe;
use crate::volume::{Volume, discard_orphans};

const RECORDS_PER_PAGE: usize = 1024;
/// Where a disk's listing starts is moved on once it would cover this many stripes.
const STRIPES_PER_ADVANCE: usize = 64;
/// Each batch of orphans costs a read of the journal and of a part of each run.
const MAX_ORPHANS: usize = 65_536;

#[derive(Default)]
pub struct Auditor {
    audited: BTreeSet<Attachment>,
}

/// Lists every disk whole.
pub fn audit_all(volume: &Volume, stop: &Stop) -> Result<()> {
    Auditor::default().audit_arrivals(volume, stop, |_| Ok(StripeId::default()))
}

/// The disk's record, unless that is still its predecessor's.
fn record_of(view: &View, member: &Member) -> Result<Option<MemberRecord>> {
    Ok(view.get(&keys::member(member.slot))?.filter(|record| record.identity == member.identity))
}

impl Auditor {
    pub fn step(&mut self, volume: &Volume, stop: &Stop) -> Result<()> {
        self.audit_arrivals(volume, stop, |member| {
            let record = volume.read(|view| record_of(view, member))?.filter(|_| !member.old_copy);
            Ok(record.map(|record| record.audited_to).unwrap_or_default())
        })?;
        self.advance(volume)
    }

    /// Audits each disk that has come online since the last call, and each old copy.
    fn audit_arrivals(
        &mut self,
        volume: &Volume,
        stop: &Stop,
        start: impl Fn(&Member) -> Result<StripeId>,
    ) -> Result<()> {
        let writable = volume.devices().writable();
        self.audited.retain(|&seen| writable.iter().any(|member| member.attachment == seen));
        let is_new =
            |member: &&Member| member.old_copy || !self.audited.contains(&member.attachment);
        let arrivals = writable.iter().filter(is_new).collect_vec();
        if arrivals.is_empty() || !volume.is_writable() {
            return Ok(());
        }
        let (mut audit, mut result) = (Audit { volume, stop, orphans: BTreeMap::new() }, Ok(()));
        audit.repeat_deletions()?;
        let mut done = Vec::new();
        for member in arrivals {
            result = result
                .and(audit.disk(member, start(member)?).map(|()| done.push(member.attachment)));
        }
        let old = writable.iter().filter(|m| m.old_copy && done.contains(&m.attachment));
        let confirmed: Vec<_> = old.map(|member| member.attachment).collect();
        audit.free_orphans()?;
        if !confirmed.is_empty() {
            // From here on the records say what they lack, and other disks have their journal.
            volume.commit().and_then(|()| volume.committer().replicate_journal())?;
            volume.stamper().restamp(&confirmed);
        }
        self.audited.extend(done);
        result
    }

    /// Records that the disks which have stayed since their audit need no listing up to here.
    fn advance(&self, volume: &Volume) -> Result<()> {
        // The first release frees stripes without a trace, and may use the pool again.
        if volume.devices().written_format() == FormatVersion::V1 {
            return Ok(());
        }
        // Taken first, since a disk that leaves later can have missed only later stripes.
        let Some(audited_to) = volume.first_in_flight().filter(|_| volume.is_writable()) else {
            return Ok(());
        };
        for member in
            volume.devices().writable().iter().filter(|it| self.audited.contains(&it.attachment))
        {
            let Some(record) = volume.read(|view| record_of(view, member))? else { continue };
            let since =
                volume.stripe_table(|table| table.page(record.audited_to, STRIPES_PER_ADVANCE))?;
            if since.get(STRIPES_PER_ADVANCE - 1).is_some_and(|(id, _)| *id < audited_to) {
                volume.update(|txn| {
                    if let Some(record) = record_of(txn, member)? {
                        txn.put(keys::member(member.slot), &MemberRecord { audited_to, ..record });
                    }
                    Ok::<_, PoolError>(())
                })?;
                log::debug!("disk {} needs no listing before stripe {audited_to}", member.slot);
            }
        }
        Ok(())
    }
}

struct Audit<'a> {
    volume: &'a Volume,
    stop: &'a Stop,
    orphans: BTreeMap<StripeId, Vec<Slot>>,
}

impl Audit<'_> {
    /// Has the disks delete the discarded shards that one of them may have missed.
    fn repeat_deletions(&self) -> Result<()> {
        let (volume, mut start) = (self.volume, StripeId::default());
        loop {
            self.stop.check()?;
            let mut stripes =
                volume.stripe_table(|table| table.discarded(start, RECORDS_PER_PAGE))?;
            let Some(last) = stripes.last().filter(|last| last.next() > start) else {
                return Ok(());
            };
            start = last.next();

            // Some may have been discarded only just now.
            volume.commit()?;
            volume.deleter().add(&mut stripes, Duration::ZERO);
            volume.deleter().delete_discarded();
        }
    }

    fn disk(&mut self, member: &Member, mut start: StripeId) -> Result<()> {
        loop {
            let listing =
                self.volume
                    .devices()
                    .submit_as(Priority::Background, member, move |disk| disk.list_shards(start));
            let listed = listing.wait().map_err(|error| PoolError::Disk(member.slot, error))?;
            self.find_missing(member, start, &listed)?;
            for &id in &listed {
                if self
                    .volume
                    .get(&keys::stripe(id))?
                    .is_none_or(|it| !it.slots().contains(&member.slot))
                {
                    self.orphans.entry(id).or_default().push(member.slot);
                }
            }
            if self.orphans.len() >= MAX_ORPHANS {
                self.free_orphans()?;
            }
            match listed.last() {
                Some(&last) if last.next() > last => start = last.next(),
                _ => break,
            }
        }
        Ok(())
    }

    /// Checks the records from `first` to the end of `listed`, or to the last one if it is empty.
    fn find_missing(&self, member: &Member, first: StripeId, listed: &[StripeId]) -> Result<()> {
        let (volume, devices, mut start) = (self.volume, self.volume.devices(), first);
        loop {
            self.stop.check()?;
            let mut records = volume.stripe_table(|table| table.page(start, RECORDS_PER_PAGE))?;
            records.retain(|(id, _)| listed.last().is_none_or(|last| id <= last));
            for (id, record) in records.iter().filter(|(id, _)| listed.binary_search(id).is_err()) {
                let node = record.node_held_by(member.slot, member.identity.holder);
                let Some(node) = node else { continue };
                // The shard may be newer than the listing.
                let shard = Stripe { id: *id, record }.shard(node);
                if let Err(error) = devices.submit(member, move |d| shard.read_table(d)).wait()
                    && !devices.faults().report(*id, member, &error)
                {
                    return Err(PoolError::Disk(member.slot, error));
                }
            }
            volume.record_faults()?;
            match records.last() {
                Some((last, _)) => start = last.next(),
                None => break,
            }
        }
        Ok(())
    }

    fn free_orphans(&mut self) -> Result<()> {
        let orphans = std::mem::take(&mut self.orphans);
        if orphans.is_empty() { Ok(()) } else { discard_orphans(self.volume, orphans) }
    }
}
