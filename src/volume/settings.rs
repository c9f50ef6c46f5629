//! Keeps the pool's settings, and puts them into effect.

use super::Volume;
use crate::error::{PoolError, Result};
use crate::format::{FormatVersion, Setting, Settings, WriteMargin, keys};

pub fn settings(volume: &Volume) -> Result<Settings> {
    Ok(volume.get(&keys::settings())?.unwrap_or_default())
}

/// Makes all of the changes or none, and then makes them durable.
pub fn change_settings(volume: &Volume, changes: &[Setting]) -> Result<()> {
    volume.devices().probe_all(volume.devices().timeout());
    if changes.contains(&Setting::WriteMargin(WriteMargin::Zero))
        && volume.devices().features().version() > FormatVersion::V1
    {
        let geometry = volume.devices().geometry();
        if geometry.k() <= geometry.r() {
            return Err(PoolError::UnsafeMargin(geometry));
        }
        // It may be what makes the pool writable enough to record it.
        volume.devices().roster().set_write_margin(WriteMargin::Zero);
    }
    let written = volume.write(|txn| {
        if volume.devices().written_format() < FormatVersion::V2 {
            return Err(PoolError::NeedsUpgrade);
        }
        let mut settings = txn.get(&keys::settings())?.unwrap_or_default();
        changes.iter().for_each(|&change| settings.set(change));
        txn.put(keys::settings(), &settings);
        Ok::<_, PoolError>(())
    });
    apply_settings(volume).and(written)?;
    volume.sync_own_changes().map_err(|why| PoolError::NotDurable(why.to_string()))
}

pub(super) fn apply_settings(volume: &Volume) -> Result<()> {
    let settings = settings(volume)?;
    volume.devices().set_rotational(settings.rotational);
    volume.stripes().writer().set_codec(settings.compress);
    volume.devices().roster().set_write_margin(settings.write_margin);
    Ok(())
}
