//! Changes an encrypted pool's passphrase, by its stamps alone.

use super::Volume;
use crate::crypto::{Passphrase, PoolKey};
use crate::error::{PoolError, Result};

/// Until this has succeeded, a crash leaves one of the two working. A disk that is away gets the new one with
/// its next stamp.
pub fn change_passphrase(volume: &Volume, old: &Passphrase, new: &Passphrase) -> Result<()> {
    // Of two changes at once, the second must find the first one's passphrase.
    let (_changing, devices) = (volume.changing_passphrase.lock(), volume.devices());
    let wrapped = devices.wrapped_key().ok_or(PoolError::NotEncrypted)?;
    let key = PoolKey::unwrap(devices.pool(), &wrapped, old).ok_or(PoolError::WrongPassphrase)?;
    let rewrapped = key.wrap(new, wrapped.serial.saturating_add(1));
    devices.probe_all(devices.timeout());
    volume.committer.wait_until_writable()?;
    volume
        .stamper()
        .announce_key(rewrapped)
        .map_err(|why| PoolError::PassphraseUnsure(why.to_string()))
}
