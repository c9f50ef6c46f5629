//! Looks for keys in whatever records the disks have, when those do not add up to a history.

use super::segment::SegmentCopy;
use crate::devices::DeviceSet;
use crate::format::{Key, decode_value};
use crate::prelude::*;

/// The values under `prefix`, as each disk last heard of them. They may be outdated, or never have
/// been acknowledged, so they are only hints.
pub fn find_unconfirmed<T: DeserializeOwned>(devices: &DeviceSet, prefix: &Key<T>) -> Vec<T> {
    let (readable, mut found) = (devices.readable(), Vec::new());
    for (member, segments) in devices.call_each(readable.iter(), |disk| disk.list_segments()) {
        let mut latest = BTreeMap::new();
        let copies =
            segments.into_iter().flatten().map(|id| SegmentCopy::read(devices, member, id, false));
        for entry in copies.flatten().flat_map(|copy| copy.entries) {
            let changes =
                entry.record.changes.iter().filter(|(key, _)| key.starts_with(prefix.as_bytes()));
            latest.extend(changes.map(|(key, value)| (key.to_vec(), value.map(decode_value::<T>))));
        }
        found.extend(latest.into_values().flatten().flatten());
    }
    found
}
