mod wire;

use std::fs;
use std::net::TcpStream;

use http::uri::PathAndQuery;
use tempfile::TempDir;
use tonic::client::Grpc;
use tonic::transport::Endpoint;

pub use wire::sample_requests;

use super::*;
use crate::backend::*;
use crate::code::Geometry;
use crate::format::*;
use crate::prelude::*;

const SEGMENT: SegmentId = SegmentId { epoch: Epoch(1), first: 2 };
const DEADLINE: Duration = Duration::from_secs(120);

fn term(epoch: u64, nonce: u8) -> Term {
    Term { epoch: Epoch(epoch), nonce: Nonce([nonce; 8]) }
}

fn label(pool: PoolId) -> Label {
    let generation = Generation::FIRST;
    let identity = Identity { disk: DiskId(Uuid::nil()), generation, holder: generation };
    let geometry = Geometry::new(2, 1, 1, 1).unwrap();
    Label { features: Default::default(), pool, slot: Slot(0), identity, geometry }
}

fn new_key(path: &Path) -> Arc<ClusterKey> {
    ClusterKey::generate(path).unwrap();
    ClusterKey::load(path).unwrap().into()
}

/// A server whose disk is stamped with `term(5, 1)`.
struct Served {
    scratch: TempDir,
    root: PathBuf,
    key: Arc<ClusterKey>,
    pool: PoolId,
    server: Server,
}

impl Served {
    fn new() -> Self {
        let scratch = TempDir::new().unwrap();
        let (root, key) = (scratch.path().join("disk"), new_key(&scratch.path().join("key")));
        let server =
            Server::start(ServedPlace::directory(&root), "127.0.0.1:0", key.clone()).unwrap();
        let served = Self { scratch, root, key, pool: PoolId(Uuid::new_v4()), server };
        let (disk, label) = (served.client(), label(served.pool));
        let watermarks = Watermarks { term: term(5, 1), ..Watermarks::default() };
        disk.prepare().unwrap();
        disk.put(
            Object::Stamp,
            &[&StampFile {
                stamp: Stamp { label, old_copy: false, watermarks },
                key: None,
                voters: None,
                writer: None,
            }
            .to_frame(label.version())],
        )
        .unwrap();
        disk.put(Object::Label, &[&label.to_frame(label.version())]).unwrap();
        disk.release();
        served
    }

    fn address(&self) -> Address {
        format!("coopfs://{}", self.server.address).parse().unwrap()
    }

    fn client_with(&self, key: &Arc<ClusterKey>, mount_point: &str) -> RemoteDisk {
        RemoteDisk::new(self.address(), key.clone(), self.pool, mount_point.into(), DEADLINE)
    }

    fn client(&self) -> RemoteDisk {
        self.client_with(&self.key, "/")
    }

    /// On a connection of its own, which is closed afterwards.
    fn call(&self, claim_id: ClaimId, call: Call, payload: &'static [u8]) -> Result<()> {
        let link = Link::new(self.address(), self.key.clone(), DEADLINE);
        let request = Request { pool: self.pool, claim_id: Some(claim_id), call };
        let answer = link.call::<()>(&request, vec![Bytes::from(payload)], 0, DEADLINE);
        new_runtime().unwrap().block_on(answer).map(drop)
    }

    fn segment(&self) -> Vec<u8> {
        self.client().read_up_to(Object::Segment(SEGMENT), 3).unwrap()
    }
}

#[test]
fn another_key_reads_nothing_and_is_told_why() {
    let served = Served::new();
    assert!(served.client().read_up_to(Object::Label, 999).is_ok());
    let stranger = served.client_with(&new_key(&served.scratch.path().join("other")), "/");
    let refusal = stranger.read_up_to(Object::Label, 999).unwrap_err();
    assert!(refusal.to_string().contains("another key"), "{refusal}");
}

#[test]
fn one_client_writes_at_a_time() {
    let served = Served::new();
    let (first, second) = (served.client(), served.client());
    first.claim(None).unwrap();
    assert!(matches!(second.claim(None), Err(DiskError::InUse(_))));
    assert!(matches!(second.append(SEGMENT, 0, b"two"), Err(DiskError::Gone)));
    first.append(SEGMENT, 0, b"one").unwrap();
    assert_eq!(served.segment(), b"one");
    first.release();
    second.claim(None).unwrap();
    second.append(SEGMENT, 0, b"two").unwrap();
    assert_eq!(served.segment(), b"two");
}

#[test]
fn a_call_that_comes_twice_or_late_changes_nothing() {
    let served = Served::new();
    let [old, new] = [1, 2].map(|number| ClaimId { client: 7, number });
    let put = |number| Call::Write {
        number,
        change: WriteOp::Put { object: Object::Segment(SEGMENT), is_new: false },
    };
    served.call(old, Call::Claim(None), b"").unwrap();
    for (number, payload) in [(10, b"one"), (11, b"two"), (10, b"one")] {
        served.call(old, put(number), payload).unwrap();
    }
    assert_eq!(served.segment(), b"two");

    served.call(new, Call::Claim(None), b"").unwrap();
    assert!(matches!(served.call(old, Call::Claim(None), b""), Err(DiskError::Gone)));
    assert!(matches!(served.call(old, put(12), b"old"), Err(DiskError::Gone)));
    served.call(old, Call::Release, b"").unwrap();
    assert_eq!(served.segment(), b"two");
    served.call(new, put(13), b"new").unwrap();
    assert_eq!(served.segment(), b"new");
}

#[test]
fn a_writer_from_before_the_stamp_is_fenced() {
    let served = Served::new();
    let disk = served.client();
    for (term, is_proposed, is_fenced) in [
        (term(4, 1), false, true),
        (term(5, 1), false, false),
        (term(5, 1), true, false),
        (term(5, 2), true, true),
        // The stamp is then of a proposal that failed.
        (term(5, 2), false, false),
        (term(6, 2), true, false),
    ] {
        let claimed = disk.claim(Some(KnownTerm { term, is_proposed }));
        assert_eq!(matches!(claimed, Err(DiskError::Fenced(Epoch(5)))), is_fenced, "{term:?}");
        assert_eq!(disk.test_write().is_err(), is_fenced, "{term:?}");
    }
}

#[test]
fn a_later_writer_takes_the_disk_from_one_that_it_has_replaced() {
    let served = Served::new();
    let (old, new) = (served.client(), served.client());
    let known_term = |epoch, is_proposed| Some(KnownTerm { term: term(epoch, 1), is_proposed });
    old.claim(known_term(6, false)).unwrap();
    for refused in [None, known_term(6, false), known_term(7, true)] {
        assert!(matches!(new.claim(refused), Err(DiskError::InUse(_))), "{refused:?}");
    }
    new.claim(known_term(7, false)).unwrap();
    assert!(matches!(old.test_write(), Err(DiskError::Gone)));
    assert!(matches!(old.claim(known_term(6, false)), Err(DiskError::InUse(_))));
}

#[test]
fn only_the_served_directory_is_looked_at_or_made() {
    let served = Served::new();
    fs::remove_dir_all(&served.root).unwrap();
    let beside = served.scratch.path().join("beside");
    for mount_point in ["/proc", "", "..", "/tmp/../proc", "/\0", beside.to_str().unwrap()] {
        let disk = served.client_with(&served.key, mount_point);
        assert!(
            matches!(disk.probe(), Ok(ProbeResult::Unusable(why)) if why.contains("no longer under"))
        );
        assert!(matches!(disk.prepare(), Err(DiskError::Gone)));
    }
    assert_eq!(fs::read_dir(served.scratch.path()).unwrap().count(), 1);
    assert!(matches!(served.client().probe(), Ok(ProbeResult::Blank { .. })));
}

#[test]
fn another_pool_can_neither_take_nor_erase_the_disk() {
    let served = Served::new();
    let (address, key) = (served.address(), served.key.clone());
    let other = RemoteDisk::new(address, key, PoolId(Uuid::nil()), "/".into(), DEADLINE);
    assert!(other.prepare().is_err() && other.claim(None).is_err() && other.erase().is_err());
    assert!(matches!(served.client().probe(), Ok(ProbeResult::Labelled { is_damaged: false, .. })));
}

#[test]
fn a_call_is_refused_by_its_version_or_its_length() {
    let served = Served::new();
    let refusal = |version: u32, claimed_len: usize| {
        let request = Request { pool: served.pool, claim_id: None, call: Call::Space };
        let mut request = tonic::Request::new(Outgoing::new(&request, Vec::new()));
        request.metadata_mut().insert(VERSION_HEADER, version.into());
        request.metadata_mut().insert(LENGTH_HEADER, claimed_len.into());
        request.metadata_mut().insert(TIMEOUT_HEADER, 100_000.into());
        new_runtime().unwrap().block_on(async {
            let endpoint = Endpoint::from_shared(served.address().uri()).unwrap();
            let endpoint = endpoint.tls_config(served.key.current().client.clone()).unwrap();
            let mut grpc = Grpc::new(endpoint.connect().await.unwrap());
            grpc.ready().await.unwrap();
            let answer = grpc.unary(request, PathAndQuery::from_static(METHOD), Frames).await;
            answer.err().map(|status| status.message().to_owned())
        })
    };
    assert_eq!([refusal(1, 100), refusal(PROTOCOL_VERSION, 100)], [None, None]);
    assert!(
        refusal(3, 100)
            .unwrap()
            .contains("version 2, and its client version 3; update coopfs on the server")
    );
    assert!(refusal(PROTOCOL_VERSION, MAX_MESSAGE + 1).unwrap().contains("a message may have"));
    assert!(refusal(PROTOCOL_VERSION, 5).unwrap().contains("too large"));
}

#[test]
fn a_mount_of_version_1_is_told_to_update_once_the_disk_has_been_upgraded() {
    let served = Served::new();
    let probe = |newest_format| {
        let link = Link::new(served.address(), served.key.clone(), DEADLINE);
        let call = Call::Probe { mount_point: "/".into(), newest_format, is_fresh: false };
        let request = Request { pool: served.pool, claim_id: None, call };
        new_runtime()
            .unwrap()
            .block_on(link.call::<ProbeResult>(&request, Vec::new(), 0, DEADLINE))
            .unwrap()
            .0
    };
    assert!(matches!(probe(FormatVersion::V1), ProbeResult::Labelled { .. }));
    let (disk, label) = (
        served.client(),
        Label { features: Features::of(FormatVersion::V2), ..label(served.pool) },
    );
    disk.claim(None).unwrap();
    // The label itself is still version 1's, as after a crash in an upgrade.
    put_superblock(
        &disk,
        &StampFile {
            stamp: Stamp { label, old_copy: false, watermarks: Watermarks::default() },
            key: None,
            voters: None,
            writer: None,
        },
        None,
    )
    .unwrap();
    assert!(
        matches!(probe(FormatVersion::V1), ProbeResult::TooNew(why) if why.contains("machine that mounts"))
    );
    assert!(
        matches!(probe(FormatVersion::V2), ProbeResult::Labelled { label: found, .. } if found == label)
    );
}

#[test]
fn strangers_past_the_bound_are_dropped_and_members_go_on() {
    let served = Served::new();
    let member = served.client();
    member.claim(None).unwrap();
    let connect = |_| TcpStream::connect(served.server.address).unwrap();
    let strangers: Vec<_> = (0..=MAX_HANDSHAKES).map(connect).collect();
    assert_eq!((&strangers[MAX_HANDSHAKES]).read(&mut [0]).unwrap(), 0);
    // Had it only timed out, the first would have gone before it.
    strangers[0].set_nonblocking(true).unwrap();
    assert!(strangers[0].peek(&mut [0]).is_err());
    member.test_write().unwrap();
}
