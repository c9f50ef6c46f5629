use rand::prelude::*;
use tempfile::TempDir;

use super::*;
use crate::code::Geometry;
use crate::format::{DiskId, Epoch, Features, Framed, Generation, Identity, Label, Slot};
use crate::prelude::*;
use crate::sys::Buffer;

const SEGMENT: SegmentId = SegmentId { epoch: Epoch(1), first: 1 };

fn stripe(counter: u64) -> StripeId {
    StripeId { epoch: Epoch(1), counter }
}

fn disk_in(scratch: &TempDir, pool: PoolId) -> LocalDisk {
    LocalDisk::new(&scratch.path().join("disk"), pool, RequiredPath::File(scratch.path().into()))
}

fn labelled(features: Features) -> (TempDir, LocalDisk) {
    let (scratch, pool) = (TempDir::new().unwrap(), PoolId(Uuid::new_v4()));
    let disk = disk_in(&scratch, pool);
    let generation = Generation::FIRST;
    let identity = Identity { disk: DiskId(Uuid::new_v4()), generation, holder: generation };
    let geometry = Geometry::new(2, 1, 1, 1).unwrap();
    let label = Label { features, pool, slot: Slot(0), identity, geometry };
    disk.prepare().unwrap();
    disk.put(Object::Stamp, &[]).unwrap();
    disk.put(Object::Label, &[&label.to_frame(label.version())]).unwrap();
    (scratch, disk)
}

#[test]
fn writes_neither_count_on_a_deleted_disk_nor_revive_it() {
    let deletions: [fn(&Names) -> io::Result<()>; 4] = [
        |names| fs::remove_dir_all(&names.root),
        |names| fs::remove_dir_all(&names.home),
        |names| fs::remove_file(names.path(Object::Label)),
        |names| fs::remove_file(names.path(Object::Stamp)),
    ];
    for delete in deletions {
        let (_scratch, disk) = labelled(Features::default());
        disk.append(SEGMENT, 0, b"one").unwrap();
        delete(&disk.names).unwrap();
        assert!(matches!(disk.append(SEGMENT, 3, b"two"), Err(DiskError::Gone)));
        assert!(matches!(disk.put(Object::Shard(stripe(0)), &[b"x"]), Err(DiskError::Gone)));
        assert!(!disk.names.bucket(stripe(0)).exists());
        assert!(matches!(disk.probe(), Ok(ProbeResult::Blank { .. })));
    }
}

#[test]
fn what_is_not_ours_is_not_prepared() {
    let (scratch, disk) = labelled(Features::default());
    let stranger = disk_in(&scratch, PoolId(Uuid::new_v4()));
    assert_eq!(
        stranger.probe().unwrap(),
        ProbeResult::Unusable("it is another pool's disk".into())
    );
    assert!(stranger.prepare().is_err() && !stranger.names.home.exists());
    let second = disk_in(&scratch, disk.pool).claim(None);
    assert!(matches!(second, Err(DiskError::InUse(by)) if by.0 == Some(std::process::id())));

    let (_scratch, newer) = labelled(Features { incompatible: 4, ..Features::default() });
    assert!(matches!(newer.probe(), Ok(ProbeResult::TooNew(why)) if why.contains("0x4")));
    assert!(newer.prepare().is_err() && newer.names.path(Object::Label).exists());
}

#[test]
fn shards_are_listed_in_order_across_directories() {
    let (_scratch, disk) = labelled(Features::default());
    for counter in [20_000, 10, 4096, 9, 4095] {
        disk.put(Object::Shard(stripe(counter)), &[b"x"]).unwrap();
    }
    disk.delete(Object::Shard(stripe(4096))).unwrap();
    assert!(!disk.names.bucket(stripe(4096)).exists());
    assert_eq!(disk.list_shards(StripeId::default()).unwrap(), [9, 10, 4095].map(stripe));
    assert_eq!(disk.list_shards(stripe(4096)).unwrap(), [stripe(20_000)]);
    assert_eq!(disk.list_shards(stripe(20_001)).unwrap(), []);
}

#[test]
fn a_directory_of_shards_that_was_deleted_is_made_again() {
    let (_scratch, disk) = labelled(Features::default());
    disk.put(Object::Shard(stripe(0)), &[b"x"]).unwrap();
    fs::remove_dir_all(disk.names.bucket(stripe(0))).unwrap();
    disk.put(Object::Shard(stripe(3)), &[b"x"]).unwrap();
    assert_eq!(disk.list_shards(stripe(0)).unwrap(), [stripe(3)]);
}

#[test]
fn a_padded_segment_takes_records_only_at_their_end() {
    let (_scratch, disk) = labelled(Features::default());
    let (object, mut records) = (Object::Segment(SEGMENT), Vec::new());
    let (mut rng, mut lengths) = (StdRng::seed_from_u64(1), BTreeSet::new());
    for round in 1..=200 {
        let padding =
            disk.read_up_to(object, usize::MAX).map_or(0, |file| file.len()) - records.len();
        // Some end just before, at and after the end of the file, where the mark does not fit.
        let len = match round % 50 {
            0 => (padding + round / 50 * 8).saturating_sub(24).max(1),
            _ => rng.random_range(1..3000),
        };
        let (record, end) = (vec![round as u8; len], records.len() as u64);
        for wrong in [end.saturating_sub(1), end + 1].into_iter().filter(|_| end > 1) {
            assert!(disk.append(SEGMENT, wrong, &record).is_err(), "{wrong} for {end}");
        }
        disk.append(SEGMENT, end, &record).unwrap();
        records.extend(record);

        let file = disk.read_up_to(object, usize::MAX).unwrap();
        let mark = [&b"CFSE"[..], &(records.len() as u64).to_le_bytes()].concat();
        let rest = file.strip_prefix(&records[..]).unwrap();
        assert!(rest.is_empty() || rest.strip_prefix(&mark[..]).unwrap().iter().all(|&b| b == 0));
        lengths.insert(file.len());
    }
    assert!(lengths.len() < 30, "most appends should not grow the file: {lengths:?}");
}

#[test]
fn an_old_copy_of_a_padded_segment_is_not_appended_to() {
    let (_scratch, disk) = labelled(Features::default());
    let path = disk.names.path(Object::Segment(SEGMENT));
    (0..3).for_each(|number| disk.append(SEGMENT, number * 20_000, &[1; 20_000]).unwrap());
    let old = fs::read(&path).unwrap();
    disk.append(SEGMENT, 60_000, &[2; 100]).unwrap();
    assert_eq!(fs::read(&path).unwrap().len(), old.len());
    fs::write(&path, old).unwrap();
    assert!(matches!(disk.append(SEGMENT, 60_100, &[3]), Err(DiskError::Corrupt(_))));
}

#[test]
fn large_objects_come_back_whole_however_they_are_aligned() {
    let (_scratch, disk) = labelled(Features::default());
    let (object, mut bytes) = (Object::Shard(stripe(0)), Buffer::to_overwrite(3 << 20));
    StdRng::seed_from_u64(1).fill_bytes(&mut bytes);
    for written in [0..2 << 20, 0..(2 << 20) + 77, 13..(3 << 20) - 5] {
        let expected = [&bytes[written.clone()], b"table"].concat();
        disk.put(object, &[&bytes[written], b"table"]).unwrap();
        assert!(disk.read_up_to(object, usize::MAX).unwrap() == expected);
        let ends = [(0, 1 << 20), (3 << 19, 2 << 20), (7, 1 << 20), (4096, expected.len())];
        for ranges in ends.map(|(start, end)| start..end).into_iter().powerset() {
            let pieces = ranges.iter().map(|range| &expected[range.clone()]).collect_vec();
            assert!(disk.read(object, &ranges).unwrap() == pieces.concat(), "{ranges:?}");
        }
        let beyond = 2 << 20..4 << 20;
        assert!(matches!(disk.read(object, &[beyond]), Err(DiskError::Corrupt(_))));
    }
}
