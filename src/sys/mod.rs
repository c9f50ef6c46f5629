//! What the machine says of its mounts, its devices, its processes and its time.

mod buffer;
mod clock;
pub mod credentials;
pub mod devices;
pub mod environment;
mod filesystem;
mod io_stats;
pub mod mounts;
mod process;
mod text;
mod text_file;
mod watch;

pub use buffer::{Buffer, LARGE};
pub use clock::{RunTime, TICK, compact_date, date, unix_time};
pub use credentials::as_self;
pub use filesystem::{FilesystemId, FsStats, MACHINE, device_id, uncache};
pub use io_stats::{IoStats, IoTimer, Operation};
pub use mounts::{AllMounts, Mount, SeenMount, is_mount_point, mount_point_of};
pub use process::{has_secrets, host_name, keep_secrets, process_name};
pub use text::{escape, escape_path, in_words, parse_duration, printable};
pub use text_file::TextFile;
pub use watch::DirectoryWatch;
