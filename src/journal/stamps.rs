//! Tells every disk how far the journal has got, and deletes segments that are no longer live.
//!
//! Only a writer's first commit and a change of voters wait for this, so otherwise a hung disk that is no
//! replica holds up no other.

use super::live::LiveJournal;
use super::state::Journal;
use crate::backend::{self, Backend, DiskError, Superblock, put_superblock};
use crate::devices::{Attachment, History, Member, check_writes, majority};
use crate::error::Result;
use crate::format::{
    Features, Label, Object, SegmentId, Slot, Stamp, StampFile, Term, Voters, Watermarks,
    WrappedKey, Writer,
};
use crate::prelude::*;

pub struct Stamper {
    journal: Arc<Journal>,
    last_round: Mutex<StampRound>,
    /// A trim that waits for the end of its grace: when it was asked for, and the journal then.
    next_trim: Mutex<Option<(Instant, Arc<LiveJournal>)>>,
}

/// What a round of stamps said, and to which members.
#[derive(Default)]
struct StampRound {
    watermarks: Watermarks,
    voters: Option<Voters>,
    writer: Option<Writer>,
    members: BTreeSet<Attachment>,
}

impl Stamper {
    pub fn new(journal: Arc<Journal>) -> Self {
        Self { journal, last_round: Mutex::default(), next_trim: Mutex::default() }
    }

    /// Stamps the members with a new writer's term, and returns those that took it.
    pub(super) fn propose(&self, term: Term) -> BTreeSet<Slot> {
        self.stamp_all(&[], |history| (history.watermarks.term, history.is_proposed) = (term, true))
    }

    /// Stamps the members with these voters, and returns those that took it.
    pub(super) fn announce(&self, voters: Voters) -> BTreeSet<Slot> {
        self.journal.devices().roster().set_voters(voters);
        self.stamp_all(&[], |_| ())
    }

    /// Stamps the members with the key under a new passphrase, and fails unless a majority took it.
    pub fn announce_key(&self, key: WrappedKey) -> Result<()> {
        let devices = self.journal.devices();
        devices.set_wrapped_key(key);
        let stamped = self.stamp_all(&[], |_| ());
        Ok(devices.roster().voters().check(|slot| stamped.contains(&slot), majority)?)
    }

    /// Only an active writer knows that the journal's head has been acknowledged.
    fn may_stamp(&self) -> bool {
        self.journal.quorum().is_active() && self.journal.devices().available().is_ok()
    }

    /// Stamps the members with the journal's head. The `audited` ones stop being old copies.
    pub fn restamp(&self, audited: &[Attachment]) {
        if self.may_stamp() {
            self.stamp_all(audited, |history| {
                let live = self.journal.live();
                (history.watermarks.commit_lsn, history.head) = (live.head(), live.head().number);
                history.lineage = live.lineage();
            });
        }
    }

    /// Takes up to two rounds: the second tells each disk that the others took the first.
    pub fn restamp_if_behind(&self) {
        for _ in 0..2 {
            let (now, voters) =
                (self.journal.devices().watermarks(), self.journal.devices().voters_to_stamp());
            let writer = self.journal.devices().writer();
            let is_stamped = |round: &StampRound| {
                round.watermarks == now && round.voters == voters && round.writer == writer
            };
            if now.commit_lsn != self.journal.live().head() || !is_stamped(&self.last_round.lock())
            {
                self.restamp(&[]);
            }
        }
    }

    /// Restamps and trims if a disk has joined since the last round, or has a damaged superblock.
    pub fn stamp_arrivals(&self) {
        let (writable, slots) = (self.journal.devices().writable(), self.journal.devices().slots());
        let needs_stamp = |member: &Member| {
            !self.last_round.lock().members.contains(&member.attachment)
                || slots[member.slot.index()].condition.is_damaged
        };
        if writable.iter().any(needs_stamp) {
            self.restamp_and_trim();
        }
    }

    /// Restamps, and then deletes the segments that the stamps no longer need, now or after their grace.
    pub fn restamp_and_trim(&self) {
        let live = self.journal.live();
        self.restamp(&[]);
        self.next_trim.lock().get_or_insert((Instant::now(), live));
        self.trim_if_due();
    }

    pub fn trim_if_due(&self) {
        let due =
            || self.next_trim.lock().take_if(|(asked, _)| asked.elapsed() >= self.journal.grace());
        while let Some((_, live)) = due().filter(|_| self.may_stamp()) {
            let now = self.journal.live();
            if now.root.base != live.root.base
                && now.root.base.number <= self.journal.devices().watermarks().commit_lsn.number
            {
                self.next_trim.lock().get_or_insert((Instant::now(), now));
            }
            self.trim(live);
        }
    }

    fn trim(&self, live: Arc<LiveJournal>) {
        let (writable, epoch) =
            (self.journal.devices().writable(), self.journal.devices().watermarks().term.epoch);
        let is_dead = move |id: &SegmentId| {
            let is_newer = *id > SegmentId { epoch, first: live.head().number };
            !is_newer && live.segments.iter().all(|segment| segment.id != *id)
        };
        let results = self.journal.devices().call_each(writable.iter(), move |disk| {
            let mut dead = disk.list_segments()?.into_iter().filter(is_dead);
            dead.try_for_each(|id| disk.delete(Object::Segment(id)))
        });
        for (member, result) in results {
            if let Err(error) = result {
                log::warn!("cannot delete old records from disk {}: {error}", member.slot);
            }
        }
    }

    /// Changes the history, stamps every member with it, and returns those that took the stamp.
    fn stamp_all(
        &self,
        audited: &[Attachment],
        change: impl FnOnce(&mut History),
    ) -> BTreeSet<Slot> {
        let (mut last_round, devices) = (self.last_round.lock(), self.journal.devices());
        devices.update_history(change);
        let (writable, watermarks) = (devices.writable(), devices.watermarks());
        let (features, voters) =
            (Features::of(devices.features().version()), devices.voters_to_stamp());
        let (key, is_current) = (devices.wrapped_key(), self.journal.quorum().is_active());
        let writer = devices.writer();
        let news = News {
            features,
            watermarks: watermarks.clone(),
            voters: voters.clone(),
            key,
            writer: writer.clone(),
            is_current,
        };
        let calls = writable.iter().map(|member| {
            let (known, news) = (member.clone(), news.clone());
            let is_audited = audited.contains(&member.attachment);
            let is_new = !last_round.members.contains(&member.attachment);
            let call = devices.submit(member, move |disk| {
                if is_new {
                    check_writes(disk)?;
                }
                known.device.check_serves(features.version())?;
                write_stamp(disk, &known, news, is_audited)
            });
            (member, call)
        });
        let mut stamped = BTreeSet::new();
        for (member, call) in calls.collect_vec() {
            match call.wait_for_write() {
                Ok((old_copy, damaged)) => {
                    devices.faults().report_other_files(member.slot, damaged);
                    devices.note_stamped(member, old_copy);
                    stamped.insert(member.slot);
                }
                Err(error) => log::warn!("cannot stamp disk {}: {error}", member.slot),
            }
        }
        devices.note_labelled(features.version(), &stamped);
        let slots = devices.slots().len();
        devices.update_history(|history| {
            let stored = &mut history.watermarks.stored_commits;
            stored.resize(slots, 0);
            stamped.iter().for_each(|slot| stored[slot.index()] = watermarks.commit_lsn.number);
        });
        // A disk that failed is either full or about to leave, so it is not asked again at once.
        let members = writable.iter().map(|member| member.attachment).collect();
        *last_round = StampRound { watermarks, voters, writer, members };
        stamped
    }
}

/// What all members are stamped with.
#[derive(Clone)]
struct News {
    features: Features,
    watermarks: Watermarks,
    voters: Option<Voters>,
    key: Option<WrappedKey>,
    writer: Option<Writer>,
    /// Whether the writer is known to be the latest.
    is_current: bool,
}

/// Also rewrites a label that is damaged or lacks `features`. Returns whether the disk is an old copy, and how many of its two
/// superblock files were damaged.
fn write_stamp(
    disk: &dyn Backend,
    member: &Member,
    News { features, watermarks, voters, key, writer, is_current }: News,
    is_audited: bool,
) -> backend::Result<(bool, u64)> {
    let found = Superblock::read(disk)?;
    let label =
        found.label().filter(|label| label.identity == member.identity).ok_or(DiskError::Gone)?;
    let label = Label { features: label.features.union(features), ..label };
    // The disk may have been swapped for its old copy since the last probe.
    let old_copy = found.stamp().map_or(member.old_copy, |it| it.is_old_copy(&watermarks));
    let stamp = Stamp { label, old_copy: old_copy && !is_audited, watermarks };
    // A writer whose term is not confirmed yet may be out of date, and must not hide a change of voters.
    let named = found.stamp_file().and_then(|file| file.voters.clone());
    let voters = named.into_iter().chain(voters).max_by_key(|voters| voters.ballot);
    // Nor a change of passphrase.
    let stored = found.stamp_file().and_then(|file| file.key.clone()).filter(|_| !is_current);
    let file = StampFile {
        stamp,
        voters,
        key: stored.into_iter().chain(key).max_by_key(|key| key.serial),
        writer,
    };
    put_superblock(disk, &file, (!found.is_labelled(label)).then_some(label))?;
    Ok((file.stamp.old_copy, found.damaged_count()))
}
