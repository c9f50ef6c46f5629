//! Compares the shards that a disk lists with those that it should have.
//!
//! A disk that was out of sight may have lost shards, or missed deletions. A crash leaves shards
//! that no record came to name.

use super::runner::Stop;
use crate::devices::{Attachment, Member};
use crate::error::{PoolError, Result};
use crate::format::StripeId;
use crate::prelude::*;
use crate::stripes::Stripe;
use crate::volume::{Volume, free_orphans};

const RECORDS_PER_PAGE: usize = 1024;
/// Each batch of orphans costs a read of the checkpoint and the journal.
const MAX_ORPHANS: usize = 65_536;

#[derive(Default)]
pub struct Auditor {
    audited: BTreeSet<Attachment>,
}

impl Auditor {
    /// Audits each disk that has come online since the last call, and each old copy.
    pub fn audit_arrivals(&mut self, volume: &Volume, stop: &Stop) -> Result<()> {
        if !volume.is_writable() {
            return Ok(());
        }
        let writable = volume.devices().writable();
        self.audited.retain(|&seen| writable.iter().any(|member| member.attachment == seen));
        let (mut audit, mut result) = (Audit { volume, stop, orphans: BTreeSet::new() }, Ok(()));
        let mut done = Vec::new();
        for member in
            writable.iter().filter(|m| m.old_copy || !self.audited.contains(&m.attachment))
        {
            result = result.and(audit.disk(member).map(|()| done.push(member.attachment)));
        }
        let old = writable.iter().filter(|m| m.old_copy && done.contains(&m.attachment));
        let confirmed: Vec<_> = old.map(|member| member.attachment).collect();
        if !confirmed.is_empty() {
            // From here on the records say what they lack, and other disks have their journal.
            volume.commit().and_then(|()| volume.committer().replicate_journal())?;
            volume.stamper().restamp(&confirmed);
        }
        audit.free_orphans()?;
        self.audited.extend(done);
        result
    }
}

struct Audit<'a> {
    volume: &'a Volume,
    stop: &'a Stop,
    orphans: BTreeSet<StripeId>,
}

impl Audit<'_> {
    fn disk(&mut self, member: &Member) -> Result<()> {
        let mut start = StripeId::default();
        loop {
            let listing = self.volume.devices().submit(member, move |disk| disk.list_shards(start));
            let listed = listing.wait().map_err(|error| PoolError::Disk(member.slot, error))?;
            self.find_missing(member, start, &listed)?;
            for &id in &listed {
                if !self.volume.read(|view| self.volume.knows_stripe(view, id))? {
                    self.orphans.insert(id);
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
        if orphans.is_empty() { Ok(()) } else { free_orphans(self.volume, orphans) }
    }
}
