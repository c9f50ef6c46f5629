//! Takes a pool to the newest format, by its labels alone. What it stores keeps its form until it is
//! next rewritten.

use super::Volume;
use crate::error::{PoolError, Result};
use crate::format::{Features, FormatVersion};

/// After a crash, the next writer that meets one upgraded disk labels all others. The same goes for
/// a disk that was away.
pub fn upgrade(volume: &Volume) -> Result<()> {
    let (devices, newest) = (volume.devices(), FormatVersion::NEWEST);
    devices.probe_all(devices.timeout());
    volume.quorum().check()?;
    for member in devices.readable().iter() {
        member
            .device
            .check_serves(newest)
            .map_err(|_| PoolError::OldServer(member.device.name().into()))?;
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
