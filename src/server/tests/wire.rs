//! The bytes of protocol version 1, which every later release must still speak.

use super::*;
use crate::backend::*;
use crate::code::Geometry;
use crate::format::{Epoch, KnownTerm, Object, PoolId, StripeId};
use crate::prelude::*;
use crate::server::calls::parse_request;

fn calls() -> Vec<Call> {
    let stripe = StripeId { epoch: Epoch(3), counter: 4 };
    let (object, repair_id) = (Object::Shard(stripe), RepairId(5));
    let assignment = || Assignment {
        repair_id,
        geometry: Geometry::new(8, 5, 6, 2).unwrap(),
        symbol_size: 1,
        decode: false,
        lost: vec![1, 6],
        available: vec![0, 2, 3, 4, 5, 7],
        node: 1,
    };
    let checksum = BlockChecksum::Crc32;
    let (shard, _) = ShardRef::of(Shard {
        stripe,
        len: 768,
        table_sum: ChecksumTable::of(checksum, &[]).sum(),
        checksum,
    });
    let message_refs =
        || vec![MessageRef { from: 6, len: 256, at: Some("coopfs://a:1".parse().unwrap()) }];
    let changes = [
        WriteOp::Test,
        WriteOp::Reserve(300),
        WriteOp::Put { object: Object::Label, is_new: false },
        WriteOp::Append { segment: SEGMENT, offset: 7 },
        WriteOp::Delete(Object::Segment(SEGMENT)),
        WriteOp::Install {
            assignment: assignment(),
            shard,
            message_refs: message_refs(),
            checksum,
        },
        WriteOp::Erase,
    ];
    let others = [
        Call::Survey,
        Call::Probe { mount_point: "/m".into(), newest_format: FormatVersion::V1, is_fresh: false },
        Call::Claim(Some(KnownTerm { term: term(3, 9), is_proposed: true })),
        Call::Prepare { mount_point: "/m".into() },
        Call::Release,
        Call::Space,
        Call::CapacityWhenBlank,
        Call::Read { object, ranges: vec![0..1, 2..300] },
        Call::ReadUpTo { object: Object::Stamp, limit: 9 },
        Call::Uncache(object),
        Call::ListSegments,
        Call::ListShards(stripe),
        Call::Check { shard, checksum },
        Call::Help { assignment: assignment(), shard, checksum, max_gap: 0 },
        Call::Receive { assignment: assignment(), message_refs: message_refs() },
        Call::Collect { repair_id, from: 6, to: 1 },
        Call::Forget(repair_id),
    ];
    others.into_iter().chain(changes.map(|change| Call::Write { number: 8, change })).collect()
}

/// A whole message for each kind of call.
pub fn sample_requests() -> Vec<Vec<u8>> {
    let (pool, claim_id) = (PoolId(Uuid::max()), Some(ClaimId { client: 1, number: 2 }));
    let message = |call| Outgoing::new(&Request { pool, claim_id, call }, Vec::new()).to_vec();
    calls().into_iter().chain([Call::Filesystem]).map(message).collect()
}

fn hex(value: impl Serialize) -> String {
    postcard::to_stdvec(&value).unwrap().iter().map(|byte| format!("{byte:02x}")).join("")
}

#[test]
fn messages_keep_their_bytes() {
    let why = || String::from("x");
    let faults = [
        WireError::Gone,
        WireError::InUse,
        WireError::Timeout,
        WireError::Full,
        WireError::Missing,
        WireError::Corrupt,
        WireError::Io(why()),
        WireError::Refused(why()),
        WireError::Fenced(Epoch(3)),
        WireError::Undelivered(vec![6]),
        WireError::Busy,
    ];
    let (label, stamp) = (label(PoolId(Uuid::max())), None);
    let found = [
        ProbeResult::Labelled { label, stamp, is_damaged: true, claimed: false },
        ProbeResult::Blank { activity: 1 },
        ProbeResult::Unusable(why()),
        ProbeResult::TooNew(why()),
    ];
    let info = DirectoryInfo {
        directory: 1,
        device: 2,
        mount_point: "/m".into(),
        occupant: Some(why()),
        label: None,
        commit_lsn: 3,
        too_new: None,
    };
    let space = DiskSpace { device: 1, total: 2, free: 3, reserved: 4 };
    let claim_id = Some(ClaimId { client: 1, number: 2 });
    let request = Request { pool: label.pool, claim_id, call: Call::Survey };
    let answers =
        [hex(faults.as_slice()), hex(found), hex(info), hex(space), hex(Receipt { to: 1, len: 2 })];
    let lines = [hex(request)].into_iter().chain(calls().into_iter().map(hex)).chain(answers);
    let released = include_str!("version-1.txt").lines();
    for (ours, released) in lines.zip_eq(released.clone()) {
        // Version 1 skips the fields that have been added.
        assert!(ours.starts_with(released), "{ours} was {released}");
    }
    for (call, released) in calls().into_iter().zip(released.skip(1)) {
        let byte = |at| u8::from_str_radix(&released[at..at + 2], 16).unwrap();
        let bytes = (0..released.len()).step_by(2).map(byte).collect_vec();
        assert_eq!(
            (call.least_version(), hex(postcard::from_bytes::<Call>(&bytes).unwrap())),
            (1, hex(call))
        );
    }
}

#[test]
fn a_call_that_version_1_would_get_wrong_says_so() {
    let checksum = BlockChecksum::Xxh3 { seed: [9; 8] };
    let (shard, _) = ShardRef::of(Shard {
        stripe: StripeId::default(),
        len: 1,
        table_sum: TableSum([7; 8]),
        checksum,
    });
    let call = Call::Check { shard, checksum };
    assert_eq!(
        (call.least_version(), hex(call)),
        (2, "0c000001070707070707070701010909090909090909".into())
    );
}

#[test]
fn the_calls_that_were_added_keep_their_bytes() {
    let filesystem = BackingFs {
        id: postcard::from_bytes(&[5, 0]).unwrap(),
        mount_point: "/m".into(),
        space: DiskSpace { device: 1, total: 2, free: 3, reserved: 0 },
        contents: Contents::OtherFiles,
        devices: [7].into(),
        is_rotational: true,
        machine: Some(9),
    };
    assert_eq!(
        [hex(Call::Filesystem), hex(Some(filesystem))],
        ["12", "010500022f6d010203000101070101010109"]
    );
    let (stripe, table_sum) = (StripeId { epoch: Epoch(1), counter: 2 }, TableSum([3; 8]));
    let (shard, checksum) =
        ShardRef::of(Shard { stripe, len: 4, table_sum, checksum: BlockChecksum::Crc32 });
    let copy = WriteOp::Copy { source: "coopfs://a:1".parse().unwrap(), shard, checksum };
    assert_eq!(hex(copy), "070c636f6f7066733a2f2f613a31010204030303030303030300");
}

#[test]
fn sizes_that_do_not_add_up_are_refused_before_any_work() {
    let parses = |call, payload: &'static [u8]| {
        let request = Request { pool: PoolId(Uuid::nil()), claim_id: None, call };
        parse_request(Outgoing::new(&request, vec![Bytes::from(payload)]).to_vec().into()).is_some()
    };
    let read = |start, end| Call::Read { object: Object::Label, ranges: vec![start..end; 2] };
    assert!(parses(read(0, MAX_PAYLOAD / 2), b""));
    for (start, end) in
        [(0, MAX_PAYLOAD / 2 + 1), (2, 1), (0, usize::MAX), (usize::MAX, usize::MAX)]
    {
        assert!(!parses(read(start, end), b""), "{start}..{end}");
    }
    let receive =
        |symbol_size, len| match calls().into_iter().find(|c| matches!(c, Call::Receive { .. })) {
            Some(Call::Receive { assignment, .. }) => Call::Receive {
                assignment: Assignment { symbol_size, ..assignment },
                message_refs: vec![MessageRef { from: 0, len, at: None }],
            },
            _ => unreachable!(),
        };
    assert!(parses(receive(1, 2), b"ab"));
    for (symbol_size, len) in
        [(1, 3), (1, 1), (0, 2), (1 << 20, 2), (usize::MAX / 768, 2), (usize::MAX, 2)]
    {
        assert!(!parses(receive(symbol_size, len), b"ab"), "{symbol_size}, {len}");
    }
}
