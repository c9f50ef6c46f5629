//! File data's way from memory to the disks and back, and the deletion of freed stripes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use itertools::Itertools;

use super::staging::{Lane, Location, StreamId};
use super::{Meta, MetaError, Result, Txn, View};
use crate::store::{Early, Pin, Purpose, Run, StoreError, StripeRecord, Writer, join};

const SEAL_IDLE_AFTER: Duration = Duration::from_secs(5);
const RECHECK: Duration = Duration::from_millis(250);

/// Bytes that can be had after the view is gone, whatever is deleted meanwhile.
pub enum Source {
    Copied(Bytes),
    Sealed { pin: Pin, record: Arc<StripeRecord>, location: Location },
}

impl Source {
    fn run(&self) -> Option<Run<'_>> {
        let Self::Sealed { pin, record, location } = self else { return None };
        Some(Run { id: pin.id, record, range: location.range() })
    }
}

impl Meta {
    /// Puts a leading part of `data` in an open stripe, and runs `batch` on where it went.
    /// Returns that part's length.
    pub fn write_data<E: From<MetaError>>(
        &self,
        writer: Writer,
        lane: Lane,
        data: &[u8],
        batch: impl FnOnce(&mut Txn, Location) -> Result<(), E>,
    ) -> Result<usize, E> {
        let mut reserved = false;
        loop {
            self.admit()?;
            let listener = self.staging_changed.listen();
            let mut state = self.state.write();
            if writer == Writer::User && self.room(&state) < data.len() as u64 {
                return Err(MetaError::from(StoreError::Full).into());
            }
            let staged = state.staging.bytes() + data.len() as u64;
            if !reserved && !self.store.has_reserved(writer, staged) {
                drop(state);
                self.store.reserve(writer, staged).map_err(MetaError::from)?;
                reserved = true;
                continue;
            }
            if let Some((location, closed)) = state.staging.append(writer, lane, data) {
                let result = state.transact(|txn| batch(txn, location));
                if writer == Writer::User {
                    state.promised = state.version;
                }
                drop(state);
                if closed {
                    self.staging_changed.raise();
                    self.commit_between_stripes();
                }
                return result.map(|()| location.len as usize);
            }
            drop(state);
            if !self.with_retries(|| self.seal_next())? {
                listener.wait(RECHECK);
            }
        }
    }

    /// Lets another stream go on filling this one's open stripe.
    pub fn end_stream(&self, stream: StreamId) {
        self.state.write().staging.end_stream(stream);
    }

    /// `previous` saves decoding a record again when neighbours share a stripe.
    pub fn source(
        &self,
        view: &View,
        location: Location,
        previous: Option<&Source>,
    ) -> Result<Source> {
        let id = location.stripe;
        if let Some(data) = view.staging.data(id) {
            let bytes = data.get(location.range()).ok_or(StoreError::Unreadable(id))?;
            return Ok(Source::Copied(Bytes::copy_from_slice(bytes)));
        }
        let record = match previous {
            Some(Source::Sealed { pin, record, .. }) if pin.id == id => record.clone(),
            _ => Arc::new(view.stripe(id)?.ok_or(MetaError::NoRecord(id))?),
        };
        Ok(Source::Sealed { pin: self.store.pins.pin(id), record, location })
    }

    /// Their bytes end to end.
    pub fn fetch(&self, sources: &[Source]) -> Result<Bytes> {
        let runs: Vec<Run> = sources.iter().filter_map(Source::run).collect();
        let (mut read, mut pieces) = (self.store.read(&runs)?.into_iter(), Vec::new());
        for source in sources {
            match source {
                Source::Copied(bytes) => pieces.push(bytes.clone()),
                Source::Sealed { .. } => pieces.extend(read.next().unwrap_or_default()),
            }
        }
        Ok(join(pieces))
    }

    /// Starts to fetch these bytes, for the reads that come while the result is held.
    pub fn read_ahead(&self, locations: impl Iterator<Item = Location>) -> Result<Vec<Arc<Early>>> {
        let (mut sealed, mut runs) = (Vec::new(), Vec::new());
        for (id, within) in locations.into_group_map_by(|location| location.stripe) {
            sealed.extend(self.read(|view| view.stripe(id))?.map(|record| (id, record, within)));
        }
        for &(id, ref record, ref within) in &sealed {
            runs.extend(within.iter().map(|location| Run { id, record, range: location.range() }));
        }
        Ok(self.store.read_ahead(&runs))
    }

    /// Seals one closed stripe, and returns whether there was one. Any thread may call this, so
    /// writers and commits help out instead of depending on a background thread.
    pub(super) fn seal_next(&self) -> Result<bool> {
        let mut state = self.state.write();
        let Some((id, data, shortfall)) = state.staging.take_closed() else { return Ok(false) };
        let is_in_use = state.is_in_use(id);
        drop(state);
        // Nothing can come to refer to a closed stripe, so an unused one need not be written.
        let sealed = is_in_use.and_then(|is_in_use| {
            let seal = || self.store.seal(id, Purpose::Files, &data, shortfall);
            Ok(is_in_use.then(seal).transpose()?)
        });
        let mut state = self.state.write();
        let result = sealed.and_then(|record| {
            state.transact(|txn| match record {
                Some(record) => txn.add_files_stripe(id, &record),
                None => txn.free_stripe(id),
            })
        });
        match result {
            Ok(()) => state.staging.remove(id),
            Err(_) => state.staging.give_back(id),
        }
        drop(state);
        self.staging_changed.raise();
        result.map(|()| true)
    }

    /// Seals a stripe, or waits a little for another thread to close or to finish one.
    pub(super) fn seal_or_wait(&self, listener: super::signal::Listener) -> Result<()> {
        if !self.seal_next()? {
            listener.wait(RECHECK);
        }
        Ok(())
    }

    /// One step of a background sealer.
    pub fn seal_in_background(&self) -> Result<()> {
        let listener = self.staging_changed.listen();
        if !self.is_writable() {
            listener.wait(RECHECK);
            return Ok(());
        }
        self.state.write().staging.close_idle(SEAL_IDLE_AFTER);
        self.seal_or_wait(listener)
    }

    /// Ends the wait of background sealers, so that they notice being told to stop.
    pub fn wake_sealers(&self) {
        self.staging_changed.raise();
    }

    /// Deletes the shards of stripes whose freeing is durable and which no reader holds.
    pub fn delete_freed(&self) {
        let _deleting = self.deleting.lock();
        let unpinned = |id: &mut _| !self.store.pins.holds(*id);
        let stripes: Vec<_> = self.deletable.lock().extract_if(.., unpinned).collect();
        self.store.delete(&stripes);
    }
}
