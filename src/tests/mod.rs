//! Tests of the filesystem and the layers below it together, on disks in memory and with no mount.

mod ahead;
mod consistency;
mod content;
mod crashes;
mod history;
mod holes;
mod index;
mod model;
mod moves;
mod names;
mod parsers;
mod pool;
mod redundancy;
mod replacing;
mod scrubs;
mod shards;
mod space;
mod xattrs;
