//! A copy of the pool file's disks and spares in the metadata, from which `recover` learns where
//! those that it was not given belong.

use super::pool_file::{DiskEntry, PoolFile};
use crate::meta::{Key, Meta, Result, Table};

fn key(number: usize) -> Key<DiskEntry> {
    Key::new(Table::Location).number(number as u64)
}

fn spares_key() -> Key<Vec<DiskEntry>> {
    Key::new(Table::Spare)
}

pub fn record(meta: &Meta, file: &PoolFile) -> Result<()> {
    meta.maintain(|txn| {
        for (number, disk) in file.disks.iter().enumerate() {
            if txn.get(&key(number))?.as_ref() != Some(disk) {
                txn.put(key(number), disk);
            }
        }
        if txn.get(&spares_key())?.unwrap_or_default() != file.spares {
            txn.put(spares_key(), &file.spares);
        }
        Ok(())
    })
}

pub fn recorded_disks(meta: &Meta) -> Result<Vec<DiskEntry>> {
    let prefix = Key::new(Table::Location);
    meta.read(|view| view.scan(&prefix, &prefix).map(|entry| Ok(entry?.1)).collect())
}

pub fn recorded_spares(meta: &Meta) -> Result<Vec<DiskEntry>> {
    Ok(meta.read(|view| view.get(&spares_key()))?.unwrap_or_default())
}
