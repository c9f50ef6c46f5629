//! What stands in for a lock in a bucket: its stamp.
//!
//! A successor stamps first, and lists second. So a write counts if the stamp that is read *after* it shows no
//! later writer, for then every successor will see the write. The stamp itself is only replaced by `If-Match`.

use super::bucket::Bucket;
use super::client::Versioned;
use super::names::stamp_name;
use crate::backend::LABEL_NAME;
use crate::backend::error::{DiskError, Result};
use crate::format::{
    Epoch, Framed, Identity, KnownTerm, PoolId, Stamp, StampFile, Term, Watermarks,
};
use crate::prelude::*;

pub struct Claim {
    bucket: Arc<Bucket>,
    pool: PoolId,
    state: Mutex<ClaimState>,
    /// Held from reading the stamp until it is known that the new one is on the same disk.
    stamping: Mutex<()>,
}

#[derive(Clone)]
struct ClaimState {
    ours: KnownTerm,
    /// `None` on a blank disk, until it is stamped.
    identity: Option<Identity>,
    is_labelled: bool,
    /// The last stamp that is known to have been on this disk.
    confirmed: Option<Bytes>,
    /// The epoch that this claim has stamped it with.
    stamped: Option<Epoch>,
    has_ended: bool,
}

fn parse(stamp: Option<&Versioned>) -> Option<StampFile> {
    StampFile::from_frame(&stamp?.bytes).ok()
}

fn term_of(stamp: Option<&Versioned>) -> Option<Term> {
    parse(stamp).map(|file| file.stamp.watermarks.term)
}

impl ClaimState {
    /// Fails if this stamp shows another disk, or a later writer. One that is damaged shows neither.
    fn check(&self, found: Option<&Versioned>) -> Result<()> {
        if let Some(stored) = term_of(found).filter(|&stored| self.ours.yields_to(stored)) {
            return Err(DiskError::Fenced(stored.epoch));
        }
        let is_same = match self.identity {
            None => found.map(|it| &it.bytes) == self.confirmed.as_ref(),
            Some(own) => {
                found.is_some() && parse(found).is_none_or(|it| it.stamp.label.identity == own)
            }
        };
        if is_same && !self.has_ended { Ok(()) } else { Err(DiskError::Gone) }
    }
}

impl Claim {
    fn new(
        bucket: &Arc<Bucket>,
        pool: PoolId,
        identity: Option<Identity>,
        known: Option<KnownTerm>,
        stamp: Option<Versioned>,
    ) -> Result<Self> {
        let ours = known.unwrap_or(KnownTerm {
            term: term_of(stamp.as_ref()).unwrap_or_default(),
            is_proposed: true,
        });
        let confirmed = stamp.as_ref().map(|it| it.bytes.clone());
        let state = ClaimState {
            ours,
            identity,
            is_labelled: identity.is_some(),
            confirmed,
            stamped: None,
            has_ended: false,
        };
        state.check(stamp.as_ref())?;
        Ok(Self { bucket: bucket.clone(), pool, state: state.into(), stamping: Mutex::default() })
    }

    /// It writes nothing, and may go by the last probe, since each write is confirmed anew.
    pub fn of_member(bucket: &Arc<Bucket>, pool: PoolId, known: Option<KnownTerm>) -> Result<Self> {
        let found = bucket.probe_superblock(pool)?;
        let label =
            found.parse().label().filter(|label| label.pool == pool).ok_or(DiskError::Gone)?;
        Self::new(bucket, pool, Some(label.identity), known, found.stamp)
    }

    /// Leftovers stay, since another writer may be making a disk here too. Of the two, one gets to stamp it.
    pub fn of_blank(bucket: &Arc<Bucket>, pool: PoolId) -> Result<Self> {
        let found = bucket.read_superblock(pool)?;
        if found.parse().identify(pool, false).is_some() {
            return Err(DiskError::Gone);
        }
        let claim = Self::new(bucket, pool, None, None, found.stamp.clone())?;
        if found.label_bytes().is_some() {
            claim.replace(LABEL_NAME, found.label.as_ref(), Bytes::new())?;
        }
        Ok(claim)
    }

    /// That of the disk, for as long as the claim holds.
    pub fn identity(&self) -> Option<Identity> {
        let state = self.state.lock();
        state.identity.filter(|_| !state.has_ended)
    }

    pub fn epoch(&self) -> Epoch {
        self.state.lock().ours.term.epoch
    }

    pub fn stamped_epoch(&self) -> Option<Epoch> {
        self.state.lock().stamped
    }

    pub fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    pub fn end(&self) {
        self.state.lock().has_ended = true;
    }

    /// Succeeds if all that this claim has written so far is on its disk, where any successor will find it.
    pub fn confirm(&self) -> Result<()> {
        let before = self.state.lock().clone();
        let found = self.bucket.read_stamp(self.pool)?;
        // A new stamp of our own may have landed in a bucket that had been emptied.
        let _settled = (found.as_ref().map(|it| &it.bytes) != before.confirmed.as_ref())
            .then(|| self.stamping.lock());
        let mut state = self.state.lock();
        state.check(found.as_ref()).inspect_err(|_| state.has_ended = true)?;
        let is_damaged = state.identity.is_some() && parse(found.as_ref()).is_none();
        if is_damaged {
            Err(DiskError::Refused("the disk's stamp is damaged".into()))
        } else {
            Ok(())
        }
    }

    fn replace(&self, name: &str, old: Option<&Versioned>, bytes: Bytes) -> Result<()> {
        let client = &self.bucket.client;
        let has_landed = || {
            Ok::<_, DiskError>(
                client.get_small(name, bytes.len())?.is_some_and(|it| it.bytes == bytes),
            )
        };
        let replaced = client
            .put_if(name, old, bytes.clone())
            .and_then(|is_done| Ok(is_done || has_landed()?));
        self.bucket.forget_probe();
        replaced?.then_some(()).ok_or(DiskError::Gone)
    }

    /// Empty `bytes` take the label away.
    pub fn put_label(&self, bytes: Bytes) -> Result<()> {
        let old = self.bucket.read_label()?;
        self.confirm()?;
        self.replace(LABEL_NAME, old.as_ref(), bytes.clone())?;
        self.state.lock().is_labelled = !bytes.is_empty();
        self.confirm()
    }

    pub fn put_stamp(&self, bytes: Bytes) -> Result<()> {
        let mut new =
            StampFile::from_frame(&bytes).map_err(|_| DiskError::Corrupt("it is no stamp"))?;
        self.restamp(|old| {
            // The last writer may have gone on since the caller read the journal. With that forgotten, this disk would
            // pass for an old copy.
            let is_ahead = |old: &Stamp| {
                old.label.identity == new.stamp.label.identity
                    && old.watermarks.commit_lsn.number > new.stamp.watermarks.commit_lsn.number
            };
            if let Some(old) = old.map(|file| file.stamp).filter(is_ahead) {
                new.stamp.watermarks =
                    Watermarks { term: new.stamp.watermarks.term, ..old.watermarks };
            }
            Some(new)
        })
    }

    /// Shuts out the earlier writers that a disk has not heard of, since it was away.
    pub fn raise_term(&self) -> Result<()> {
        let ClaimState { ours: KnownTerm { term, .. }, confirmed, .. } = self.state.lock().clone();
        let is_behind = |file: &StampFile| file.stamp.watermarks.term.epoch < term.epoch;
        if !confirmed
            .and_then(|bytes| StampFile::from_frame(&bytes).ok())
            .is_some_and(|it| is_behind(&it))
        {
            return Ok(());
        }
        self.restamp(|old| {
            let mut file = old.filter(is_behind)?;
            file.stamp.watermarks.term = term;
            Some(file)
        })
    }

    /// After a failure it is not known whose the disk is, so the claim ends.
    fn restamp(&self, change: impl FnOnce(Option<StampFile>) -> Option<StampFile>) -> Result<()> {
        let _stamping = self.stamping.lock();
        let steps = || {
            let old = self.bucket.read_stamp(self.pool)?;
            let Some(file) = change(parse(old.as_ref())) else {
                return self.state.lock().check(old.as_ref());
            };
            let (bytes, new) = (Bytes::from(file.to_frame(file.stamp.label.version())), file.stamp);
            let (term, mut state) = (new.watermarks.term, self.state.lock());
            if term != state.ours.term {
                state.ours = KnownTerm { term, is_proposed: true };
            }
            state.check(old.as_ref())?;
            let is_labelled = state.is_labelled;
            drop(state);

            self.replace(&stamp_name(self.pool), old.as_ref(), bytes.clone())?;
            // MinIO lets `If-Match` pass where there is no object.
            if is_labelled && self.bucket.read_label()?.is_none_or(|it| it.bytes.is_empty()) {
                return Err(DiskError::Gone);
            }
            let mut state = self.state.lock();
            (state.identity, state.confirmed, state.stamped) =
                (Some(new.label.identity), Some(bytes), Some(term.epoch));
            Ok(())
        };
        steps().inspect_err(|_| self.end())
    }
}
