//! What a client and a server say to each other. Once released, none of it may change, except by
//! new variants at the end of an enum.
//!
//! Nothing here is a file's name, so no request can reach outside the server's directory.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::Address;
use crate::disk::roles::{Assignment, Content, Parcel, Ticket};
use crate::disk::{DiskError, Epoch, Holder, Object, PoolId, SegmentId, Shard, Standing, StripeId};

pub const VERSION: u32 = 1;
/// The one gRPC method.
pub const METHOD: &str = "/coopfs.Disk/Call";
/// Metadata, which a server reads before it takes the message in.
pub const VERSION_HEADER: &str = "coopfs-protocol";
pub const LENGTH_HEADER: &str = "coopfs-bytes";
pub const PATIENCE_HEADER: &str = "coopfs-patience-ms";

pub const MAX_HEAD: usize = 1 << 20;
/// As much as the widest stripe holds.
pub const MAX_PAYLOAD: usize = 256 << 20;
pub const MAX_MESSAGE: usize = MAX_HEAD + MAX_PAYLOAD;

/// HTTP/2's windows, which must cover what is in flight on a fast link.
pub const STREAM_WINDOW: u32 = 4 << 20;
pub const CONNECTION_WINDOW: u32 = 8 << 20;
pub const FRAME_SIZE: u32 = 64 << 10;

/// One claim of one client. Only the latest may write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pass {
    pub client: u64,
    /// Rises with each claim, so that one which arrives late is known.
    pub number: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub pool: PoolId,
    pub pass: Option<Pass>,
    pub call: Call,
}

/// Each is answered by a `Result` of the type named, or of `()`, and a [`Fault`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    /// `Site`.
    Survey,
    /// `Found`. The directory is blank only while `mount_point` is mounted.
    Probe {
        mount_point: String,
    },
    /// Refused if the disk has seen a later writer than the client has.
    Claim(Option<Standing>),
    Prepare {
        mount_point: String,
    },
    Release,
    /// `Space`.
    Space,
    /// `u64`.
    RoomWhenBlank,
    /// The payload.
    Read {
        object: Object,
        ranges: Vec<Range<usize>>,
    },
    /// The payload.
    ReadUpTo {
        object: Object,
        limit: usize,
    },
    Uncache(Object),
    /// `Vec<SegmentId>`.
    ListSegments,
    /// `Vec<StripeId>`.
    ListShards(StripeId),
    Check(Shard),
    /// `Option<Space>`. A `number` that was seen before gets the same answer, and changes nothing.
    Write {
        number: u64,
        change: Change,
    },
    /// `(Vec<Receipt>, u32)`: the messages that now wait to be collected, and the bytes read.
    Help {
        assignment: Assignment,
        shard: Shard,
    },
    /// `Vec<Receipt>`.
    Receive {
        assignment: Assignment,
        slips: Vec<Slip>,
    },
    /// The payload.
    Collect {
        ticket: Ticket,
        from: usize,
        to: usize,
    },
    Forget(Ticket),
    /// `Option<Filesystem>`. A server of version 1 does not understand it.
    Filesystem,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Change {
    Test,
    Reserve(u64),
    Put(Object),
    Append {
        segment: SegmentId,
        offset: u64,
    },
    Delete(Object),
    Install {
        assignment: Assignment,
        shard: Shard,
        slips: Vec<Slip>,
    },
    /// Undoes a format that failed.
    Erase,
}

/// A message of a repair that its sender keeps for the newcomer `to`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub to: usize,
    pub len: u32,
}

/// A message of a repair, for the server that is told: at a peer, or else next in the payload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Slip {
    pub from: usize,
    pub len: u32,
    pub at: Option<Address>,
}

impl Slip {
    /// The slips, and the payload that goes with them.
    pub fn of(parcels: Vec<Parcel>) -> (Vec<Self>, Vec<Bytes>) {
        let mut payload = Vec::new();
        let slip = |Parcel { from, len, content, .. }| match content {
            Content::At(address) => Self { from, len, at: Some(address) },
            Content::Here(bytes) => {
                payload.push(bytes);
                Self { from, len, at: None }
            }
        };
        (parcels.into_iter().map(slip).collect(), payload)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Fault {
    Gone,
    InUse,
    Timeout,
    Full,
    Missing,
    Corrupt,
    Io(String),
    Refused(String),
    Fenced(Epoch),
    Undelivered(Vec<usize>),
    /// Nothing was done. The client may ask again.
    Busy,
}

impl From<DiskError> for Fault {
    fn from(error: DiskError) -> Self {
        match error {
            DiskError::Gone => Self::Gone,
            DiskError::InUse(_) => Self::InUse,
            DiskError::Timeout => Self::Timeout,
            DiskError::Full => Self::Full,
            DiskError::Missing => Self::Missing,
            DiskError::Corrupt(_) => Self::Corrupt,
            DiskError::Io(error) => Self::Io(error.to_string()),
            DiskError::Fenced(epoch) => Self::Fenced(epoch),
            DiskError::Undelivered(nodes) => Self::Undelivered(nodes),
            error @ (DiskError::Repair(_) | DiskError::Unreachable(_) | DiskError::Refused(_)) => {
                Self::Refused(error.to_string())
            }
        }
    }
}

impl From<Fault> for DiskError {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Gone => Self::Gone,
            Fault::InUse => Self::InUse(Holder(None)),
            Fault::Timeout | Fault::Busy => Self::Timeout,
            Fault::Full => Self::Full,
            Fault::Missing => Self::Missing,
            Fault::Corrupt => Self::Corrupt("its server found it wrong"),
            Fault::Io(why) => Self::Io(io::Error::other(why)),
            Fault::Refused(why) => Self::Refused(why),
            Fault::Fenced(epoch) => Self::Fenced(epoch),
            Fault::Undelivered(nodes) => Self::Undelivered(nodes),
        }
    }
}
