//! Keeps the pool's settings, and puts them into effect.

use super::Volume;
use crate::error::{PoolError, Result};
use crate::format::{FormatVersion, Setting, Settings, keys};

pub fn settings(volume: &Volume) -> Result<Settings> {
    Ok(volume.get(&keys::settings())?.unwrap_or_default())
}

/// Makes all of the changes durable, or none.
pub fn change_settings(volume: &Volume, changes: &[Setting]) -> Result<()> {
    volume.write(|txn| {
        if volume.devices().written_format() < FormatVersion::V2 {
            return Err(PoolError::NeedsUpgrade);
        }
        let mut settings = txn.get(&keys::settings())?.unwrap_or_default();
        changes.iter().for_each(|&change| settings.set(change));
        txn.put(keys::settings(), &settings);
        Ok::<_, PoolError>(())
    })?;
    volume.sync_own_changes().and(apply_settings(volume))
}

pub(super) fn apply_settings(volume: &Volume) -> Result<()> {
    volume.devices().set_rotational(settings(volume)?.rotational);
    Ok(())
}
