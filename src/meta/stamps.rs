//! Tells every disk how far the journal has got, and clears away segments that are no longer live.
//!
//! None of this holds up commits, so a hung disk that keeps no journal does not either.

use super::Meta;
use crate::disk::{Object, SegmentId};
use crate::store::Attachment;

impl Meta {
    fn may_stamp(&self) -> bool {
        // Only a writer that has had a record acknowledged knows that the head is.
        self.is_active() && self.store.available().is_ok()
    }

    /// Raises every member's floor to the head. The `vouched` stop being old copies.
    pub fn restamp(&self, vouched: &[Attachment]) {
        if self.may_stamp() {
            self.store.stamp(vouched, |history| {
                let live = self.live.get();
                (history.marks.floor, history.head) = (live.head(), live.head().number);
                history.lineage = live.lineage();
            });
        }
    }

    /// The second round tells each disk that the others took the first.
    pub fn restamp_if_behind(&self) {
        for _ in 0..2 {
            if self.store.are_stamps_behind(self.live.get().head()) {
                self.restamp(&[]);
            }
        }
    }

    /// Stamps and sweeps when a disk has joined, or has a damaged stamp or label.
    pub fn tidy_arrivals(&self) {
        if self.store.has_unstamped_members() {
            self.tidy();
        }
    }

    pub(super) fn tidy(&self) {
        self.restamp(&[]);
        if !self.may_stamp() {
            return;
        }
        let (live, members) = (self.live.get(), &self.store.members);
        let (epoch, roster) = (members.marks().term.epoch, members.roster());
        let is_dead = move |id: &SegmentId| {
            let newer = id.epoch == epoch && id.first > live.head().number;
            !newer && live.segments.iter().all(|segment| segment.id != *id)
        };
        let results = members.on_each(roster.iter(), move |disk| {
            let mut dead = disk.list_segments()?.into_iter().filter(is_dead);
            dead.try_for_each(|id| disk.delete(Object::Segment(id)))
        });
        for (member, result) in results {
            if let Err(error) = result {
                log::warn!("cannot delete old records from disk {}: {error}", member.slot);
            }
        }
    }
}
