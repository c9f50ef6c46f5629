//! Compares the shards that a disk lists with those that it should have.
//!
//! A disk that was out of sight may have lost shards, or missed deletions. A crash leaves shards
//! that no record came to name.

use std::collections::BTreeSet;

use super::Stop;
use crate::disk::StripeId;
use crate::meta::{Meta, Result};
use crate::store::{Attachment, Member, StoreError};

const RECORDS_PER_PAGE: usize = 1024;
/// Each batch of orphans costs a read of the checkpoint and the journal.
const MAX_ORPHANS: usize = 65_536;

#[derive(Default)]
pub struct Auditor {
    audited: BTreeSet<Attachment>,
}

impl Auditor {
    /// Audits each disk that has come online since the last call, and each old copy.
    pub fn audit_arrivals(&mut self, meta: &Meta, stop: &Stop) -> Result<()> {
        if !meta.is_writable() {
            return Ok(());
        }
        let roster = meta.store.members.roster();
        self.audited.retain(|&seen| roster.iter().any(|member| member.attachment == seen));
        let (mut audit, mut result) = (Audit { meta, stop, orphans: BTreeSet::new() }, Ok(()));
        let mut done = Vec::new();
        for member in roster.iter().filter(|m| m.old_copy || !self.audited.contains(&m.attachment))
        {
            result = result.and(audit.disk(member).map(|()| done.push(member.attachment)));
        }
        let old = roster.iter().filter(|m| m.old_copy && done.contains(&m.attachment));
        let vouched: Vec<_> = old.map(|member| member.attachment).collect();
        if !vouched.is_empty() {
            // From here on the records say what they lack, and other disks have their journal.
            meta.commit().and_then(|()| meta.heal_journal())?;
            meta.restamp(&vouched);
        }
        audit.free_orphans()?;
        self.audited.extend(done);
        result
    }
}

struct Audit<'a> {
    meta: &'a Meta,
    stop: &'a Stop,
    orphans: BTreeSet<StripeId>,
}

impl Audit<'_> {
    fn disk(&mut self, member: &Member) -> Result<()> {
        let mut start = StripeId::default();
        loop {
            let listing =
                self.meta.store.members.start(member, move |disk| disk.list_shards(start));
            let listed = listing.wait().map_err(|error| StoreError::Disk(member.slot, error))?;
            self.find_missing(member, start, &listed)?;
            for &id in &listed {
                if !self.meta.read(|view| self.meta.knows(view, id))? {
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

    /// Checks the records from `start` to the end of `listed`, or to the last one if it is empty.
    fn find_missing(
        &self,
        member: &Member,
        mut start: StripeId,
        listed: &[StripeId],
    ) -> Result<()> {
        let (meta, store) = (self.meta, &self.meta.store);
        loop {
            self.stop.check()?;
            let mut records = meta.read(|view| view.stripes_from(start, RECORDS_PER_PAGE))?;
            records.retain(|(id, _)| listed.last().is_none_or(|last| id <= last));
            for (id, record) in records.iter().filter(|(id, _)| listed.binary_search(id).is_err()) {
                let Some(node) = record.node_held_by(member.slot, member.identity.holder) else {
                    continue;
                };
                // The shard may be newer than the listing.
                let shard = record.shard(*id, node);
                if let Err(error) = store.members.start(member, move |d| shard.read_table(d)).wait()
                    && !store.suspects.report(*id, member, &error)
                {
                    return Err(StoreError::Disk(member.slot, error).into());
                }
            }
            meta.write_off_suspects()?;
            match records.last() {
                Some((last, _)) => start = last.next(),
                None => break,
            }
        }
        Ok(())
    }

    fn free_orphans(&mut self) -> Result<()> {
        let orphans = std::mem::take(&mut self.orphans);
        if orphans.is_empty() { Ok(()) } else { self.meta.free_orphans(&orphans) }
    }
}
