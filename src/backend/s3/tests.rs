//! The back end on a store in memory.

use super::account::Account;
use super::*;
use crate::backend::{FaultPlan, FaultyStore, Medium, put_superblock};
use crate::code::Geometry;
use crate::format::*;

const POOL: PoolId = PoolId(Uuid::max());
const STRIPE: StripeId = StripeId { epoch: Epoch(1), counter: 0 };
const SEGMENT: SegmentId = SegmentId { epoch: Epoch(1), first: 1 };

fn account(variables: &str) -> Result<Account, String> {
    Account::new(
        variables
            .split(' ')
            .filter_map(|it| it.split_once('='))
            .map(|(name, value)| (name.into(), value.into())),
    )
}

impl BucketDisk {
    pub fn on(store: FaultyStore, pool: PoolId) -> Self {
        let account =
            account("AWS_ACCESS_KEY_ID=me AWS_SECRET_ACCESS_KEY=hush AWS_DISABLE_BULK_DELETE=true")
                .unwrap();
        let client = client::S3Client::with(
            &"s3://bucket/disk".parse().unwrap(),
            account,
            Arc::new(store),
            Duration::from_secs(600),
        );
        Self::new(Bucket::new(client.unwrap()), pool, None)
    }
}

type Store = Arc<Mutex<Medium>>;

fn connect(store: &Store) -> (BucketDisk, Arc<FaultPlan>) {
    let plan = Arc::<FaultPlan>::default();
    (BucketDisk::on(FaultyStore(store.clone(), plan.clone()), POOL), plan)
}

fn term(epoch: u64, nonce: u8) -> Term {
    Term { epoch: Epoch(epoch), nonce: Nonce([nonce; 8]) }
}

fn stamp(disk: &BucketDisk, term: Term, is_new: bool) -> Result<()> {
    let identity = Identity {
        disk: DiskId(Uuid::nil()),
        generation: Generation::FIRST,
        holder: Generation::FIRST,
    };
    let (features, geometry) =
        (Features::of(FormatVersion::NEWEST), Geometry::new(2, 1, 1, 1).unwrap());
    let label = Label { features, pool: POOL, slot: Slot(0), identity, geometry };
    let stamp =
        Stamp { label, old_copy: false, watermarks: Watermarks { term, ..Watermarks::default() } };
    put_superblock(
        disk,
        &StampFile { stamp, voters: None, key: None, writer: None },
        is_new.then_some(label),
    )
}

/// A disk with its first writer.
fn made() -> (Store, BucketDisk, Arc<FaultPlan>) {
    let store = Store::default();
    let (disk, plan) = connect(&store);
    disk.prepare().and_then(|()| stamp(&disk, term(1, 1), true)).unwrap();
    (store, disk, plan)
}

fn successor(store: &Store) -> BucketDisk {
    let (disk, _) = connect(store);
    disk.claim(None).and_then(|()| stamp(&disk, term(2, 2), false)).unwrap();
    disk
}

fn read(disk: &BucketDisk, len: usize) -> Result<Bytes> {
    disk.read(Object::Shard(STRIPE), &[0..1, 1..len])
}

fn requests<T>(store: &Store, work: impl FnOnce() -> T) -> u64 {
    let before = store.lock().bucket.requests;
    work();
    store.lock().bucket.requests - before
}

#[test]
fn no_write_of_a_writer_that_has_been_succeeded_counts_or_does_harm() {
    let changes: [fn(&BucketDisk) -> Result<()>; 7] = [
        |disk| disk.append(SEGMENT, 3, b"late"),
        |disk| disk.add_shard(STRIPE, &[b"stale"]),
        |disk| disk.delete(Object::Shard(STRIPE)),
        |disk| disk.delete(Object::Segment(SEGMENT)),
        |disk| disk.delete(Object::Label),
        |disk| stamp(disk, term(1, 1), false),
        |disk| stamp(disk, term(2, 9), false),
    ];
    for change in changes {
        let (store, old, _) = made();
        old.append(SEGMENT, 0, b"one").unwrap();
        successor(&store).add_shard(STRIPE, &[b"right"]).unwrap();
        assert!(matches!(change(&old), Err(DiskError::Fenced(Epoch(2)))));
        assert!(matches!(
            old.claim(Some(KnownTerm { term: term(1, 1), is_proposed: false })),
            Err(DiskError::Fenced(_))
        ));
        let (reader, _) = connect(&store);
        assert!(reader.read_appended(SEGMENT, 0).unwrap().starts_with(b"one"));
        assert!(
            matches!(reader.probe(), Ok(ProbeResult::Labelled { stamp: Some(it), .. }) if it.watermarks.term == term(2, 2))
        );
        assert_eq!(read(&reader, 5).unwrap(), "right");
    }
}

#[test]
fn a_deletion_that_lands_late_misses_the_shard_that_was_stored_since() {
    let (store, old, plan) = made();
    old.add_shard(STRIPE, &[b"first"]).unwrap();
    plan.crash_after(0);
    old.delete(Object::Shard(STRIPE)).unwrap_err();
    let late = store.lock().bucket.delayed.pop().unwrap().1;
    successor(&store).add_shard(STRIPE, &[b"again"]).unwrap();
    store.lock().bucket.answer(&late);
    assert_eq!(read(&connect(&store).0, 5).unwrap(), "again");
}

#[test]
fn a_stamp_that_lands_in_an_emptied_bucket_makes_no_disk() {
    let (store, disk, plan) = made();
    plan.crash_after(0);
    stamp(&disk, term(1, 1), false).unwrap_err();
    let (_, late) = store.lock().bucket.delayed.pop().unwrap();
    let (disk, _) = connect(&store);
    disk.claim(None).unwrap();
    store.lock().bucket.objects.clear();
    assert!(matches!(disk.append(SEGMENT, 0, b"one"), Err(DiskError::Gone)));
    assert!(store.lock().bucket.answer(&late).status().is_success());
    assert!(matches!(disk.probe(), Ok(ProbeResult::Blank { .. })));
}

#[test]
fn of_two_that_make_a_disk_in_one_place_one_succeeds() {
    let store = Store::default();
    let [(first, _), (second, _)] = [(); 2].map(|()| connect(&store));
    first.prepare().and(second.prepare()).unwrap();
    stamp(&first, term(1, 1), true).unwrap();
    stamp(&second, term(2, 2), true).unwrap_err();
    second.append(SEGMENT, 0, b"one").unwrap_err();
}

#[test]
fn a_disk_that_was_away_is_given_the_term_before_anything_else() {
    let (store, old, _) = made();
    let (new, _) = connect(&store);
    new.claim(Some(KnownTerm { term: term(2, 2), is_proposed: false }))
        .and_then(|()| new.test_write())
        .unwrap();
    assert!(matches!(old.append(SEGMENT, 0, b"one"), Err(DiskError::Fenced(_))));
    assert_eq!(requests(&store, || new.test_write().unwrap()), 0);
}

#[test]
fn a_write_that_is_slowed_down_or_fails_and_lands_succeeds() {
    let (store, disk, plan) = made();
    store.lock().bucket.slow_downs = 2;
    plan.fail_after(3);
    stamp(&disk, term(2, 1), false).unwrap();
    assert!(plan.has_failed());
    let id = StripeId { epoch: Epoch(2), counter: 0 };
    plan.fail_after(0);
    disk.add_shard(id, &[b"once"]).unwrap();
    assert_eq!(store.lock().bucket.objects.values().filter(|&bytes| bytes == "once").count(), 1);
    assert_eq!(
        disk.bucket.stats().iter().map(|(_, it)| it.seconds.get_sample_count()).sum::<u64>(),
        store.lock().bucket.requests
    );
}

#[test]
fn a_store_that_ignores_either_condition_is_refused_and_left_empty() {
    for header in ["if-match", "if-none-match"] {
        let store = Store::default();
        store.lock().bucket.ignores = Some(header);
        assert!(
            connect(&store).0.prepare().unwrap_err().to_string().contains("conditional writes")
        );
        assert!(store.lock().bucket.objects.is_empty());
    }
}

#[test]
fn only_a_prefix_that_is_known_to_be_empty_is_blank() {
    let why = |change: fn(&mut Medium)| {
        let store = Store::default();
        change(&mut store.lock());
        let Ok(ProbeResult::Unusable(why)) = connect(&store).0.probe() else {
            panic!("it is taken for blank")
        };
        assert!(!why.contains("hush"));
        why
    };
    assert!(why(|it| it.bucket.is_deleted = true).contains("no such bucket"));
    assert!(why(|it| it.unplugged = true).contains("cut off"));
    assert!(
        why(|it| _ = it.bucket.objects.insert("disk/photos/1".into(), Bytes::new()))
            .contains("photos")
    );
}

#[test]
fn a_shard_that_is_archived_or_short_is_damaged_and_can_be_replaced() {
    let (store, disk, _) = made();
    disk.add_shard(STRIPE, &[b"first"]).unwrap();
    assert!(matches!(read(&disk, 6), Err(DiskError::Corrupt(_))));
    let key =
        store.lock().bucket.objects.keys().find(|key| key.contains("shards")).unwrap().clone();
    store.lock().bucket.archived.insert(key);
    assert!(matches!(read(&disk, 5), Err(DiskError::Corrupt(why)) if why.contains("archived")));
    disk.add_shard(STRIPE, &[b"again"]).unwrap();
    assert_eq!(read(&connect(&store).0, 5).unwrap(), "again");
}

#[test]
fn listings_and_segments_are_whole_across_pages() {
    let (store, disk, _) = made();
    let (ids, bytes) = (
        (0..40).map(|counter| StripeId { counter, ..STRIPE }).collect_vec(),
        (0..120).collect_vec(),
    );
    for (id, record) in ids.iter().zip(bytes.chunks(3)) {
        disk.add_shard(*id, &[record])
            .and_then(|()| disk.append(SEGMENT, record[0].into(), record))
            .unwrap();
    }
    let next = |page: &Vec<StripeId>| disk.list_shards(page.last()?.next()).ok();
    assert_eq!(std::iter::successors(disk.list_shards(ids[1]).ok(), next).concat(), ids[1..]);
    for offset in [0, 3, 48, 117, 120] {
        assert_eq!(disk.read_appended(SEGMENT, offset).unwrap(), bytes[offset as usize..]);
    }
    assert_eq!(segments::pieces(&disk.bucket.client, (POOL, SEGMENT), 0).unwrap().len(), 2 + 8);
    store.lock().bucket.objects.retain(|_, piece| piece[..] != [99, 100, 101]);
    assert_eq!(disk.read_appended(SEGMENT, 0).unwrap(), bytes[..99]);
}

#[test]
fn routine_probes_make_no_requests_until_a_call_fails() {
    let (store, disk, _) = made();
    assert_eq!(requests(&store, || (0..9).for_each(|_| _ = disk.probe().unwrap())), 2);
    store.lock().bucket.objects.clear();
    read(&disk, 2).unwrap_err();
    assert!(matches!(disk.probe(), Ok(ProbeResult::Blank { .. })));
}

#[test]
fn the_metadata_service_is_no_source_of_credentials_unless_it_is_named() {
    for variables in [
        "",
        "AWS_ACCESS_KEY_ID=me AWS_SECRET_ACCESS_KEY=",
        "AWS_ROLE_ARN=r",
        "AWS_EC2_METADATA_DISABLED=true",
    ] {
        assert!(account(variables).is_err_and(|why| why.contains("no credentials")));
    }
    assert!(account("AWS_EC2_METADATA_DISABLED=false").is_ok());
    let with_secret = account(
        "AWS_ACCESS_KEY_ID=me AWS_SECRET_ACCESS_KEY=hush AWS_ENDPOINT_URL=https://me:hush@host",
    );
    assert!(
        with_secret.is_err_and(|why| why.contains("AWS_ENDPOINT_URL") && !why.contains("hush"))
    );
}
