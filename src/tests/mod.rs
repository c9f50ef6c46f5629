//! Tests of the filesystem and the layers below it together, on disks in memory and with no mount.

mod crashes;
mod history;
mod model;
mod names;
mod pool;
mod shards;
