//! Takes a pool to the newest format, by its labels alone. What it stores keeps its form until it is
//! next rewritten.

use super::Volume;
use crate::error::{PoolError, Result};
use crate::format::{Features, FormatVersion};
use crate::prelude::*;

/// After a crash, the next writer that meets one upgraded disk labels all others. The same goes for
/// a disk that was away.
pub fn upgrade(volume: &Volume) -> Result<()> {
    let (devices, newest) = (volume.devices(), FormatVersion::NEWEST);
    devices.probe_all(devices.timeout());
    volume.quorum().check()?;
    let readable = devices.readable();
    let old = readable.iter().filter(|member| member.device.check_serves(newest).is_err());
    let old = old.map(|member| member.device.name()).join(", ");
    if !old.is_empty() {
        return Err(PoolError::OldServer(old));
    }
    volume.committer.with_retries(|| {
        devices.add_features(Features::of(newest));
        volume.stamper().restamp(&[]);
        if devices.written_format() < newest {
            devices.check_write_quorum()?;
            return Err(PoolError::NotUpgraded);
        }
        volume.committer.commit_now()
    })
}

/// Fails unless the pool can be written, and may be given what only version 2 has.
pub fn check_format_2(volume: &Volume) -> Result<()> {
    if volume.devices().features().version() < FormatVersion::V2 {
        return Err(PoolError::NeedsUpgrade);
    }
    volume.committer.wait_until_writable()?;
    // The first release must be turned away before the journal has anything that it would get wrong.
    if volume.devices().written_format() < FormatVersion::V2 {
        Err(PoolError::NotUpgraded)
    } else {
        Ok(())
    }
}
