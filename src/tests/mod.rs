//! Tests of the filesystem and the layers below it together, on disks in memory and with no mount.

mod audits;
mod checkpoints;
mod consistency;
mod content;
mod crashes;
mod history;
mod holes;
mod index;
mod lookups;
mod model;
mod moves;
mod names;
mod parsers;
mod pool;
mod readahead;
mod redundancy;
mod replacing;
mod scrubs;
mod shards;
mod space;
mod spinning;
mod upgrades;
mod xattrs;

use std::panic::catch_unwind;

use rand::prelude::*;
use tempfile::TempDir;

use content::{Content, read_in_order};
use model::{Model, Op, assert_no_leaks, assert_version_1_is_not_misled};
use pool::*;

use crate::admin::{DiskState, PoolState, Status};
use crate::backend::{BLOCK, ChecksumTable, Costs, FaultPlan, FaultyDisk, Medium, SkippedFlush};
use crate::code::Geometry;
use crate::daemon::{ControlReply, ControlRequest, Job};
use crate::devices::{Device, DeviceSet, DiskSettings, write_quorum};
use crate::error::PoolError;
use crate::format::*;
use crate::fs::{
    Caller, Fact, FilePosition, Fs, FsError, Name, NewInode, RenameMode, Result, SetAttributes,
    SizeMode, XattrMode, files_in, wrong_facts,
};
use crate::fuzz;
use crate::journal::Access;
use crate::kv::{IndexOptions, Txn};
use crate::prelude::*;
use crate::server::sample_requests;
use crate::stripes::{Scheme, Stripe, StripeRead};
use crate::tasks::{
    Auditor, DiskCopy, Limit, Meter, Repairer, Scrubber, Stop, TaskContext, Throttle,
};
use crate::volume::{
    MembershipChange, Scope, Volume, change_settings, check_dispensable, label_new_pool,
    open_volume, recreate_lost_disks, settings, upgrade, verify_index,
};
