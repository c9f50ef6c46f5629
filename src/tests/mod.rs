//! Tests of the filesystem and the layers below it together, on disks in memory and with no mount.

mod audits;
mod checkpoints;
mod cluster;
mod compression;
mod consistency;
mod content;
mod crashes;
mod encryption;
mod followers;
mod history;
mod holes;
mod index;
mod lookups;
mod model;
mod moves;
mod names;
mod pacing;
mod parsers;
mod placement;
mod pool;
mod readahead;
mod redundancy;
mod replacing;
mod scrubs;
mod shards;
mod simulation;
mod snapshots;
mod space;
mod spinning;
mod streams;
mod trees;
mod upgrades;
mod wide;
mod xattrs;

use std::panic::catch_unwind;

use rand::prelude::*;
use tempfile::TempDir;

use content::{Content, read_in_order};
use model::{Model, Op, assert_no_leaks, assert_version_1_is_not_misled};
use pool::*;
use trees::*;

use crate::admin::{DiskState, PoolState, Status};
use crate::backend::{
    BLOCK, Backend, BucketDisk, ChecksumTable, Costs, FaultPlan, FaultyDisk, FaultyStore, Medium,
    SkippedFlush,
};
use crate::code::Geometry;
use crate::crypto::Passphrase;
use crate::daemon::{ControlReply, ControlRequest, Job};
use crate::devices::{Device, DeviceSet, DiskSettings, MemberOrigin};
use crate::error::PoolError;
use crate::format::*;
use crate::fs::{
    Caller, Difference, Fact, FilePosition, Followed, Fs, FsError, Name, NewInode, RenameMode,
    Result, SetAttributes, SizeMode, SnapshotError, StreamReader, XattrMode, paths_in, wrong_facts,
};
use crate::fuzz;
use crate::journal::Access;
use crate::kv::{IndexOptions, Txn};
use crate::prelude::*;
use crate::server::sample_requests;
use crate::stripes::{Scheme, Stripe, StripeRead};
use crate::tasks::{
    Auditor, DiskCopy, Limit, Meter, Repairer, Resize, Resizer, Scheduler, Scrubber, Stop,
    TaskContext, Throttle, UnfinishedResize, unfinished_resizes,
};
use crate::volume::{
    MembershipChange, Scope, Volume, change_passphrase, change_settings, check_dispensable,
    check_may_resize, label_new_pool, open_volume, recreate_disks, set_role, settings, upgrade,
    verify_index,
};
