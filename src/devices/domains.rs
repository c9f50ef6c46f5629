//! Works out which disks would fail together: those of one host, or on one device.

use crate::backend::BackingFs;
use crate::format::Address;
use crate::prelude::*;

/// Names each disk's failure domain, from its server, if it has one, and its filesystem. Disks that
/// have hardware in common get the name of the first. `None` stands for a disk that tells nothing.
pub fn detect_domains<'a>(
    disks: impl Iterator<Item = Option<(Option<&'a Address>, &'a BackingFs)>>,
) -> Vec<Option<String>> {
    let mut names = HashMap::<u64, String>::new();
    let mut name = |(server, filesystem): (Option<&Address>, &BackingFs)| {
        let (own, hardware) = match server {
            Some(address) => (address.host(), Vec::from_iter(filesystem.machine)),
            None => (&*filesystem.mount_point, filesystem.devices.iter().copied().collect()),
        };
        let name = hardware.iter().find_map(|id| names.get(id)).map_or(own.into(), Clone::clone);
        names.extend(hardware.into_iter().map(|id| (id, name.clone())));
        name
    };
    disks.map(|disk| disk.map(&mut name)).collect()
}
