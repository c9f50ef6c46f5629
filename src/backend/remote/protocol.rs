//! What a client and a server say to each other. Once released, it changes only by new variants at
//! the end of an enum, and by `added` fields at the end of a call or an answer.
//!
//! Nothing here is a file's name, so no request can reach outside the server's directory.

use crate::backend::ProbeResult;
use crate::backend::error::{DiskError, LockHolder};
use crate::backend::roles::{Assignment, MessageBody, RepairId, RepairMessage};
use crate::backend::shard::Shard;
use crate::format::{
    Address, BlockChecksum, Epoch, FormatVersion, KnownTerm, Object, PoolId, SegmentId, StripeId,
    TableSum, added,
};
use crate::prelude::*;

/// A server takes calls of this version and of all earlier ones.
pub const PROTOCOL_VERSION: u32 = 2;
/// The one gRPC method.
pub const METHOD: &str = "/coopfs.Disk/Call";
/// Metadata, which a server reads before it takes the message in.
pub const VERSION_HEADER: &str = "coopfs-protocol";
pub const LENGTH_HEADER: &str = "coopfs-bytes";
pub const TIMEOUT_HEADER: &str = "coopfs-patience-ms";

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
pub struct ClaimId {
    pub client: u64,
    /// Rises with each claim, so that one which arrives late is known.
    pub number: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Request {
    pub pool: PoolId,
    pub claim_id: Option<ClaimId>,
    pub call: Call,
}

/// Each is answered by a `Result` of the type named, or of `()`, and a [`WireError`].
#[derive(Debug, Serialize, Deserialize)]
pub enum Call {
    /// `DirectoryInfo`.
    Survey,
    /// `ProbeAnswer`. The directory is blank only while `mount_point` is mounted.
    Probe {
        mount_point: String,
        #[serde(with = "added")]
        newest_format: FormatVersion,
        /// The server of a bucket must not repeat an earlier answer.
        #[serde(with = "added")]
        is_fresh: bool,
    },
    /// Refused if the disk has seen a later writer than the client has.
    Claim(Option<KnownTerm>),
    /// Claims a blank directory, and makes it ready to become a disk.
    Prepare { mount_point: String },
    /// Ends the claim.
    Release,
    /// `DiskSpace`.
    Space,
    /// `u64`.
    CapacityWhenBlank,
    /// The payload.
    Read { object: Object, ranges: Vec<Range<usize>> },
    /// The payload.
    ReadUpTo { object: Object, limit: usize },
    /// Has the next read come from the medium.
    Uncache(Object),
    /// `Vec<SegmentId>`.
    ListSegments,
    /// `Vec<StripeId>`.
    ListShards(StripeId),
    /// Verifies a shard where it is.
    Check {
        shard: ShardRef,
        #[serde(with = "added")]
        checksum: BlockChecksum,
    },
    /// `Option<DiskSpace>`. A `number` that was seen before gets the same answer, and changes
    /// nothing.
    Write { number: u64, change: WriteOp },
    /// `(Vec<Receipt>, u32)`: the messages that now wait to be collected, and the bytes read.
    Help {
        assignment: Assignment,
        shard: ShardRef,
        #[serde(with = "added")]
        checksum: BlockChecksum,
        #[serde(with = "added")]
        max_gap: usize,
    },
    /// `Vec<Receipt>`.
    Receive { assignment: Assignment, message_refs: Vec<MessageRef> },
    /// The payload.
    Collect { repair_id: RepairId, from: usize, to: usize },
    /// Drops the messages of a repair that has ended.
    Forget(RepairId),
    /// `Option<BackingFs>`. A server of version 1 does not understand it.
    Filesystem,
    /// The payload.
    ReadAppended { segment: SegmentId, offset: u64 },
}

/// The calls of a back end that write. `Erase` undoes a format that failed.
#[derive(Debug, Serialize, Deserialize)]
pub enum WriteOp {
    Test,
    Reserve(u64),
    /// With `is_new`, a shard is added as by `ObjectStore::add_shard`.
    Put {
        object: Object,
        #[serde(with = "added")]
        is_new: bool,
    },
    Append {
        segment: SegmentId,
        offset: u64,
    },
    Delete(Object),
    Install {
        assignment: Assignment,
        shard: ShardRef,
        message_refs: Vec<MessageRef>,
        #[serde(with = "added")]
        checksum: BlockChecksum,
    },
    Erase,
    /// Fetches a shard from another server, and stores it if it is right.
    Copy {
        source: Address,
        shard: ShardRef,
        checksum: BlockChecksum,
    },
}

impl Call {
    /// The oldest version whose server would not get it wrong by skipping its added fields.
    pub fn least_version(&self) -> u32 {
        match self {
            Self::Check { checksum, .. }
            | Self::Help { checksum, .. }
            | Self::Write { change: WriteOp::Install { checksum, .. }, .. }
                if *checksum != BlockChecksum::Crc32 =>
            {
                2
            }
            Self::Write { change: WriteOp::Copy { .. }, .. } | Self::ReadAppended { .. } => 2,
            _ => 1,
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ProbeAnswer {
    pub found: ProbeResult,
    /// The server's.
    #[serde(with = "added")]
    pub newest_format: FormatVersion,
    /// Others may reach its disk without it, so its lease keeps nobody out.
    #[serde(with = "added")]
    pub is_bucket: bool,
    /// Whether any client's lease is live.
    #[serde(with = "added")]
    pub is_leased: Option<bool>,
}

/// A [`Shard`] without its kind of checksum, which follows at the end of the call.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ShardRef {
    stripe: StripeId,
    pub len: usize,
    table_sum: TableSum,
}

impl ShardRef {
    pub fn of(Shard { stripe, len, table_sum, checksum }: Shard) -> (Self, BlockChecksum) {
        (Self { stripe, len, table_sum }, checksum)
    }

    pub fn with(self, checksum: BlockChecksum) -> Shard {
        Shard { stripe: self.stripe, len: self.len, table_sum: self.table_sum, checksum }
    }
}

/// A message of a repair that its sender keeps for the newcomer `to`.
#[derive(Debug, Serialize, Deserialize)]
pub struct Receipt {
    pub to: usize,
    pub len: u32,
}

/// A message of a repair, for the server that is told: at a peer, or else next in the payload.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MessageRef {
    pub from: usize,
    pub len: u32,
    pub at: Option<Address>,
}

impl MessageRef {
    /// The references, and the payload that goes with them.
    pub fn of(messages: Vec<RepairMessage>) -> (Vec<Self>, Vec<Bytes>) {
        let mut payload = Vec::new();
        let message_ref = |RepairMessage { from, len, content, .. }| match content {
            MessageBody::At(address) => Self { from, len, at: Some(address) },
            MessageBody::Here(bytes) => {
                payload.push(bytes);
                Self { from, len, at: None }
            }
        };
        (messages.into_iter().map(message_ref).collect(), payload)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum WireError {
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

impl From<DiskError> for WireError {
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
            DiskError::Unreachable(why) => {
                Self::Refused(format!("its store cannot be reached: {why}"))
            }
            DiskError::Refused(why) => Self::Refused(why),
            error @ (DiskError::Repair(_) | DiskError::OldServer) => {
                Self::Refused(error.to_string())
            }
        }
    }
}

impl From<WireError> for DiskError {
    fn from(fault: WireError) -> Self {
        match fault {
            WireError::Gone => Self::Gone,
            WireError::InUse => Self::InUse(LockHolder(None)),
            WireError::Timeout | WireError::Busy => Self::Timeout,
            WireError::Full => Self::Full,
            WireError::Missing => Self::Missing,
            WireError::Corrupt => Self::Corrupt("its server found it wrong"),
            WireError::Io(why) => Self::Io(io::Error::other(why)),
            WireError::Refused(why) => Self::Refused(why),
            WireError::Fenced(epoch) => Self::Fenced(epoch),
            WireError::Undelivered(nodes) => Self::Undelivered(nodes),
        }
    }
}
