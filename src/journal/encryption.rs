//! Encrypts the journal's records, and finds the pool's key in the stamps.

use crate::crypto::{KeyUse, Passphrase, PoolKey};
use crate::devices::DeviceSet;
use crate::devices::majority;
use crate::error::{PoolError, Result};
use crate::format::{Encrypted, FrameError, JournalEntry, JournalRecord, Slot, StampFile, Voters};
use crate::prelude::*;

/// What stays plain, and ties a record to its place in history.
fn context(record: &JournalRecord) -> Vec<u8> {
    postcard::to_stdvec(&(record.term, record.previous)).expect("plain data")
}

pub fn make_entry(devices: &DeviceSet, record: JournalRecord) -> JournalEntry {
    let Some(key) = devices.key() else {
        return JournalEntry::new(record, devices.written_format());
    };
    let (salt, cipher) = key.new_cipher(KeyUse::JournalRecord);
    let ciphertext = cipher
        .encrypt(0, &context(&record), &postcard::to_stdvec(&record).expect("plain data"))
        .into();
    let (root, changes, tails) = Default::default();
    let outer = JournalRecord {
        root,
        changes,
        tails,
        encrypted: Some(Encrypted { salt, ciphertext }),
        ..record
    };
    JournalEntry { record, ..JournalEntry::new(outer, devices.written_format()) }
}

/// The sound records of a segment's file. In an encrypted pool, one that the key does not vouch for is not.
pub fn parse_entries(devices: &DeviceSet, file: Bytes) -> Result<Vec<JournalEntry>, FrameError> {
    let (entries, key) = (JournalEntry::parse_all(file)?.into_iter(), devices.key());
    let open = |entry: JournalEntry| match (key, &entry.record.encrypted) {
        (None, None) if !devices.is_encrypted() => Some(Ok(entry)),
        (Some(key), Some(Encrypted { salt, ciphertext })) => {
            let plain = key.cipher(KeyUse::JournalRecord, *salt).decrypt(
                0,
                &context(&entry.record),
                ciphertext,
            )?;
            Some(
                postcard::from_bytes(&plain)
                    .map(|record| JournalEntry { record, ..entry })
                    .or(Err(FrameError::UnknownField)),
            )
        }
        _ => None,
    };
    entries.filter_map(open).collect()
}

/// Gives the device set its key, if the pool is encrypted. The stamps are those of `k` voters or more.
pub fn unlock(
    devices: &DeviceSet,
    stamps: &[(Slot, StampFile)],
    voters: &Voters,
    passphrase: Option<&Passphrase>,
) -> Result<()> {
    let passphrase = match (devices.is_encrypted(), passphrase) {
        (false, None) => return Ok(()),
        // Whoever has the disks could otherwise have us write to a plain pool of theirs.
        (false, Some(_)) => return Err(PoolError::NotEncrypted),
        (true, None) if devices.key().is_none() => return Err(PoolError::Locked),
        (true, passphrase) => passphrase,
    };
    // A change that was acknowledged is on a majority, so it is the newest of any `k`. One that a majority
    // has is good too, so while that many are sound, another cannot lock the pool by making one up.
    let found = stamps
        .iter()
        .filter_map(|(slot, file)| {
            Some((*slot, file.stamp.watermarks.term.epoch, file.key.as_ref()?))
        })
        .collect_vec();
    let newest =
        found.iter().max_by_key(|(_, epoch, key)| (*epoch, key.serial)).map(|(.., key)| *key);
    let is_agreed = |key: &_| {
        voters.check(|slot| found.iter().any(|it| (it.0, it.2) == (slot, key)), majority).is_ok()
    };
    let agreed = found.iter().map(|(.., key)| *key).unique().find(|key| is_agreed(key));
    let Some(passphrase) = passphrase else {
        // Another writer may have changed the passphrase since this process got the key.
        agreed.or(newest).into_iter().for_each(|wrapped| devices.set_wrapped_key(wrapped.clone()));
        return Ok(());
    };
    for wrapped in newest.into_iter().chain(agreed).dedup() {
        if let Some(key) = PoolKey::unwrap(devices.pool(), wrapped, passphrase) {
            devices.set_key(key.into(), wrapped.clone());
            return Ok(());
        }
    }
    Err(if found.is_empty() { PoolError::NoKey } else { PoolError::WrongPassphrase })
}
