//! Puts a pool that nobody uses in standby, and watches over its disks meanwhile.

use super::runner::{STANDBY_TICK, Stop};
use crate::devices::ProbeDepth;
use crate::error::PoolError;
use crate::fs::Result;
use crate::prelude::*;
use crate::sys::DirectoryWatch;
use crate::volume::{Volume, verify_journal};

/// The disks' filesystems write back for another 35 s, and all should be quiet within a minute.
const STANDBY_AFTER: Duration = Duration::from_secs(20);
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// For disks that cannot be watched: those that are away, and servers, whose leases this renews.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);

pub struct StandbyTask {
    uses: u64,
    unused_since: Instant,
}

impl StandbyTask {
    pub fn new() -> Self {
        Self { uses: 0, unused_since: Instant::now() }
    }

    /// A step lasts for as long as the standby that it begins. Returns how long to rest.
    pub fn step(&mut self, volume: &Volume, stop: &Stop) -> Result<Duration> {
        let uses = volume.devices().standby().uses();
        if uses != self.uses {
            *self = Self { uses, unused_since: Instant::now() };
        } else if self.unused_since.elapsed() >= STANDBY_AFTER {
            self.unused_since = Instant::now();
            tidy(volume)?;
            let result = stand_by(volume, stop);
            volume.devices().standby().note_use();
            result.map_err(PoolError::Watch)?;
        }
        Ok(CHECK_INTERVAL)
    }
}

/// Does all that would otherwise touch the disks later.
fn tidy(volume: &Volume) -> Result<()> {
    if volume.is_writable() {
        verify_journal(volume)?;
        volume.record_faults()?;
        volume.confirm_deletions()?;
    }
    Ok(volume.kv().index().flush()?)
}

fn stand_by(volume: &Volume, stop: &Stop) -> io::Result<()> {
    let (devices, standby) = (volume.devices(), volume.devices().standby());
    let (uses, version) = (standby.uses(), devices.roster().version());
    let (watch, (ended, notifier)) = (Arc::new(DirectoryWatch::new()?), io::pipe()?);
    let interval = if devices.watch_all(&watch) { STANDBY_TICK } else { PROBE_INTERVAL };
    // This sees what happened before the watches were in place.
    devices.probe(ProbeDepth::Read, devices.timeout());
    if stop.is_set() || volume.is_writable() && !volume.is_settled() {
        return Ok(());
    }
    standby.begin(uses, notifier);
    log::debug!("the pool is in standby");
    while standby.is_on()
        && devices.roster().version() == version
        && !watch.wait(&ended, interval)?
    {
        if standby.is_on() {
            devices.probe(ProbeDepth::Read, PROBE_INTERVAL);
        }
    }
    log::debug!("the standby has ended");
    Ok(())
}
