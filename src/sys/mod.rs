//! What the machine says of its mounts, its devices, its processes and its time.

pub mod clock;
pub mod devices;
pub mod filesystem;
pub mod mounts;
pub mod process;
