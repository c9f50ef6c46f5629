//! A copy of the pool file's list of disks in the metadata, from which `recover` learns where the
//! disks that it was not given belong.

use super::pool_file::DiskEntry;
use crate::meta::{Key, Meta, Result, Table};

fn key(number: usize) -> Key<DiskEntry> {
    Key::new(Table::Location).number(number as u64)
}

pub fn record(meta: &Meta, disks: &[DiskEntry]) -> Result<()> {
    meta.maintain(|txn| {
        for (number, disk) in disks.iter().enumerate() {
            if txn.get(&key(number))?.as_ref() != Some(disk) {
                txn.put(key(number), disk);
            }
        }
        Ok(())
    })
}

pub fn recorded(meta: &Meta) -> Result<Vec<DiskEntry>> {
    let prefix = Key::new(Table::Location);
    meta.read(|view| view.scan(&prefix, &prefix).map(|entry| Ok(entry?.1)).collect())
}
