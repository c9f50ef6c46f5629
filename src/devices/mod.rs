//! The pool's disks: which one fills each slot, how it is doing, and the queue that calls to it go
//! through. Nothing here knows of stripes or of the journal's records.

mod allocator;
mod device;
mod domains;
mod faults;
mod health;
mod history;
mod members;
mod new_member;
pub mod placement;
mod places;
mod queue;
mod roster;
mod set;
mod slots;
mod standby;

pub use device::Device;
pub use domains::detect_domains;
pub use faults::BadShard;
pub use health::{ProbeDepth, check_writes};
pub use history::History;
pub use members::{Attachment, Member, Members};
pub use new_member::{MemberOrigin, NewMember};
pub use places::DiskPlaces;
pub use queue::{PendingIo, Priority};
pub use set::{DeviceSet, MemberIo};
pub use slots::{Departure, Health, SlotInfo};
pub use standby::Standby;

use crate::code::Geometry;
use crate::format::WriteMargin;
use crate::prelude::*;

#[derive(Clone, Copy, Debug)]
pub struct DiskSettings {
    /// How long a disk may take over a call before it is faulted.
    pub timeout: Duration,
    pub access: DiskAccess,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DiskAccess {
    /// It claims no disk, so a writer may be at work beside it.
    Observe,
    /// It keeps writers out, but makes not even a test write.
    Read,
    Write,
}

impl DiskSettings {
    /// Long enough for a sleeping hard disk to spin up.
    pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);
    /// How long a look at the disks holds up a caller who can do without an answer.
    pub const SHORT_TIMEOUT: Duration = Duration::from_secs(1);
    pub const OBSERVING: Self =
        Self { timeout: Self::DEFAULT_TIMEOUT, access: DiskAccess::Observe };
    pub const WRITING: Self = Self { access: DiskAccess::Write, ..Self::OBSERVING };
    #[cfg(test)]
    pub const READING: Self = Self { access: DiskAccess::Read, ..Self::OBSERVING };
}

/// The voters that a new epoch or a change of voters needs. Any `k` voters include one of them, and so
/// does any other majority.
pub fn majority(geometry: Geometry) -> usize {
    WriteMargin::Zero.quorum(geometry)
}
