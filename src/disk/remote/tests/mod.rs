mod wire;

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use tempfile::TempDir;
use tonic::client::Grpc;
use tonic::transport::Endpoint;
use uuid::Uuid;

pub use wire::sample_requests;

use super::codec::{Frames, Outgoing};
use super::link::Link;
use super::protocol::*;
use super::server::MAX_HANDSHAKES;
use super::*;
use crate::code::Geometry;
use crate::disk::{Disk, DiskError, DiskId, Epoch, Found, Framed, Generation, Identity, Label};
use crate::disk::{Marks, Nonce, Object, PoolId, Result, SegmentId, Slot, Stamp, Standing};
use crate::disk::{StripeId, Term};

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

fn new_key(path: &Path) -> Arc<Key> {
    Key::generate(path).unwrap();
    Key::load(path).unwrap().into()
}

/// A server whose disk is stamped with `term(5, 1)`.
struct Served {
    scratch: TempDir,
    root: PathBuf,
    key: Arc<Key>,
    pool: PoolId,
    server: Server,
}

impl Served {
    fn new() -> Self {
        let scratch = TempDir::new().unwrap();
        let (root, key) = (scratch.path().join("disk"), new_key(&scratch.path().join("key")));
        let server = Server::start(&root, "127.0.0.1:0", key.clone()).unwrap();
        let served = Self { scratch, root, key, pool: PoolId(Uuid::new_v4()), server };
        let (disk, label) = (served.client(), label(served.pool));
        let marks = Marks { term: term(5, 1), ..Marks::default() };
        disk.prepare().unwrap();
        disk.put(Object::Stamp, &[&Stamp { label, old_copy: false, marks }.to_frame()]).unwrap();
        disk.put(Object::Label, &[&label.to_frame()]).unwrap();
        disk.release();
        served
    }

    fn address(&self) -> Address {
        format!("coopfs://{}", self.server.address).parse().unwrap()
    }

    fn client_with(&self, key: &Arc<Key>, mount_point: &str) -> RemoteDisk {
        RemoteDisk::new(self.address(), key.clone(), self.pool, mount_point.into(), DEADLINE)
    }

    fn client(&self) -> RemoteDisk {
        self.client_with(&self.key, "/")
    }

    /// On a connection of its own, which is closed afterwards.
    fn call(&self, pass: Pass, call: Call, payload: &'static [u8]) -> Result<()> {
        let link = Link::new(self.address(), self.key.clone(), DEADLINE);
        let request = Request { pool: self.pool, pass: Some(pass), call };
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
    let [old, new] = [1, 2].map(|number| Pass { client: 7, number });
    let put = |number| Call::Write { number, change: Change::Put(Object::Segment(SEGMENT)) };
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
    for (term, is_bid, is_fenced) in [
        (term(4, 1), false, true),
        (term(5, 1), false, false),
        (term(5, 1), true, false),
        (term(5, 2), true, true),
        // The stamp is then of a bid that failed.
        (term(5, 2), false, false),
        (term(6, 2), true, false),
    ] {
        let claimed = disk.claim(Some(Standing { term, is_bid }));
        assert_eq!(matches!(claimed, Err(DiskError::Fenced(Epoch(5)))), is_fenced, "{term:?}");
        assert_eq!(disk.test_write().is_err(), is_fenced, "{term:?}");
    }
}

#[test]
fn a_later_writer_takes_the_disk_from_one_that_it_has_replaced() {
    let served = Served::new();
    let (old, new) = (served.client(), served.client());
    let standing = |epoch, is_bid| Some(Standing { term: term(epoch, 1), is_bid });
    old.claim(standing(6, false)).unwrap();
    for refused in [None, standing(6, false), standing(7, true)] {
        assert!(matches!(new.claim(refused), Err(DiskError::InUse(_))), "{refused:?}");
    }
    new.claim(standing(7, false)).unwrap();
    assert!(matches!(old.test_write(), Err(DiskError::Gone)));
    assert!(matches!(old.claim(standing(6, false)), Err(DiskError::InUse(_))));
}

#[test]
fn only_the_served_directory_is_looked_at_or_made() {
    let served = Served::new();
    fs::remove_dir_all(&served.root).unwrap();
    let beside = served.scratch.path().join("beside");
    for mount_point in ["/proc", "", "..", "/tmp/../proc", "/\0", beside.to_str().unwrap()] {
        let disk = served.client_with(&served.key, mount_point);
        assert!(
            matches!(disk.probe(), Ok(Found::Unusable(why)) if why.contains("no longer under"))
        );
        assert!(matches!(disk.prepare(), Err(DiskError::Gone)));
    }
    assert_eq!(fs::read_dir(served.scratch.path()).unwrap().count(), 1);
    assert!(matches!(served.client().probe(), Ok(Found::Blank { .. })));
}

#[test]
fn another_pool_can_neither_take_nor_erase_the_disk() {
    let served = Served::new();
    let (address, key) = (served.address(), served.key.clone());
    let other = RemoteDisk::new(address, key, PoolId(Uuid::nil()), "/".into(), DEADLINE);
    assert!(other.prepare().is_err() && other.claim(None).is_err() && other.erase().is_err());
    assert!(matches!(served.client().probe(), Ok(Found::Labelled { flawed: false, .. })));
}

#[test]
fn a_call_is_refused_by_its_version_or_its_length() {
    let served = Served::new();
    let refusal = |version: u32, claimed_len: usize| {
        let request = Request { pool: served.pool, pass: None, call: Call::Space };
        let mut request = tonic::Request::new(Outgoing::new(&request, Vec::new()));
        request.metadata_mut().insert(VERSION_HEADER, version.into());
        request.metadata_mut().insert(LENGTH_HEADER, claimed_len.into());
        request.metadata_mut().insert(PATIENCE_HEADER, 100_000.into());
        new_runtime().unwrap().block_on(async {
            let endpoint = Endpoint::from_shared(served.address().uri()).unwrap();
            let endpoint = endpoint.tls_config(served.key.client.clone()).unwrap();
            let mut grpc = Grpc::new(endpoint.connect().await.unwrap());
            grpc.ready().await.unwrap();
            let answer = grpc.unary(request, PathAndQuery::from_static(METHOD), Frames).await;
            answer.err().map(|status| status.message().to_owned())
        })
    };
    assert_eq!(refusal(VERSION, 100), None);
    assert!(refusal(2, 100).unwrap().contains("protocol version 1, and its client version 2"));
    assert!(refusal(VERSION, MAX_MESSAGE + 1).unwrap().contains("a message may have"));
    assert!(refusal(VERSION, 5).unwrap().contains("too large"));
}

#[test]
fn strangers_past_the_bound_are_dropped_and_members_go_on() {
    let served = Served::new();
    let member = served.client();
    member.claim(None).unwrap();
    let connect = |_| TcpStream::connect(served.server.address).unwrap();
    let strangers: Vec<_> = (0..=MAX_HANDSHAKES).map(connect).collect();
    assert_eq!((&strangers[MAX_HANDSHAKES]).read(&mut [0]).unwrap(), 0);
    // Had it only run out of patience, the first would have gone before it.
    strangers[0].set_nonblocking(true).unwrap();
    assert!(strangers[0].peek(&mut [0]).is_err());
    member.test_write().unwrap();
}
