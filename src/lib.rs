//! An erasure-coded filesystem that rebuilds lost disks by cooperative repair.
//!
//! The library's API is the erasure code, in [`code`]. The filesystem is used through the
//! `coopfs` command.

pub mod code;
