//! Keeps the pool's settings, and puts them into effect.

use super::Volume;
use crate::error::{PoolError, Result};
use crate::format::{FormatVersion, Setting, Settings, keys};

pub fn settings(volume: &Volume) -> Result<Settings> {
    Ok(volume.get(&keys::settings())?.unwrap_or_default())
}

/// Makes all of the changes or none, and then makes them durable.
pub fn change_settings(volume: &Volume, changes: &[Setting]) -> Result<()> {
    volume.devices().probe_all(volume.devices().timeout());
    volume.write(|txn| {
        if volume.devices().written_format() < FormatVersion::V2 {
            return Err(PoolError::NeedsUpgrade);
        }
        let mut settings = txn.get(&keys::settings())?.unwrap_or_default();
        changes.iter().for_each(|&change| settings.set(change));
        txn.put(keys::settings(), &settings);
        Ok::<_, PoolError>(())
    })?;
    apply_settings(volume)?;
    volume.sync_own_changes().map_err(|why| PoolError::NotDurable(why.to_string()))
}

pub(super) fn apply_settings(volume: &Volume) -> Result<()> {
    volume.devices().set_rotational(settings(volume)?.rotational);
    Ok(())
}
