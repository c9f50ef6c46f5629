//! Upgrades from format version 1, with crashes and with disks that are away.

use super::*;

const V1: FormatVersion = FormatVersion::V1;
const V2: FormatVersion = FormatVersion::V2;

fn label_versions(pool: &TestPool) -> Vec<u8> {
    pool.disks.iter().map(|disk| disk.lock().objects[&Object::Label][4]).collect()
}

#[test]
fn an_upgrade_survives_a_crash_at_every_write_with_any_disks_away() {
    for away in [&[][..], &[0], &[3, 7]] {
        let run = |point| {
            let context = format!("without {away:?}, at {point}");
            let (mut pool, mut model) = (TestPool::of_version(DEFAULT, V1), Model::new(point));
            let append = |file| Op::Append { file, len: 5000 };
            let fs = pool.open();
            for op in [append(0), Op::Checkpoint(Scope::All), append(1), Op::Close] {
                model.apply(&fs, op).unwrap();
            }
            pool.unplug(away);
            let fs = pool.open();
            pool.plan.crash_after(point);
            let ops = [Op::Upgrade, append(0), Op::Sync, Op::Checkpoint(Scope::Journal)];
            let result = ops.into_iter().try_for_each(|op| model.apply(&fs, op));
            let has_crashed = pool.plan.has_crashed();
            assert!(result.is_ok() || has_crashed, "{context}: {result:?}");

            // Those that were away may be all that is left to go by.
            let victims = model.victims(&pool, if result.is_ok() { away } else { &[] });
            let victims = if point % 2 == 0 || !away.is_empty() && result.is_err() {
                away.to_vec()
            } else {
                victims
            };
            let fs = model.crash_and_recover(&mut pool, &victims, &context);
            let version = status(&fs).format_version.0 as u8;
            assert_eq!(label_versions(&pool), [version; 8], "{context}");
            upgrade(fs.volume()).expect(&context);
            assert_eq!(label_versions(&pool), [2; 8], "{context}");
            has_crashed
        };
        assert!((0..).take_while(|&point| run(point)).count() > 100);
    }
}

#[test]
fn old_stripes_stay_as_they_are_until_they_are_rewritten() {
    let (mut pool, fs, bytes) = pool_of_version_with(V1, random_bytes(1, 100_000));
    let refusal = change_settings(fs.volume(), &[Setting::Rotational(Rotational::No)]).unwrap_err();
    assert!(refusal.to_string().contains("coopfs upgrade"));
    let (old, before) = (stripes(&fs)[0].0, pool.copy_disks());
    upgrade(fs.volume()).unwrap();
    pool.wipe(&[1, 6]);
    repair(&fs).unwrap();
    let shards =
        |media: Vec<Medium>| media.into_iter().map(|mut it| it.objects.remove(&Object::Shard(old)));
    assert!(shards(pool.copy_disks()).eq(shards(before)));

    fs.compactor().evacuate(&[old], || false).unwrap();
    settle(&fs);
    assert!(matches!(
        stripes(&fs)[..],
        [(_, StripeRecord { checksum: BlockChecksum::Xxh3 { .. }, .. })]
    ));
    assert!(read_file(&pool.open(), "file").unwrap() == bytes);
}

#[test]
fn an_upgrade_that_lacks_its_quorum_changes_no_label() {
    let (pool, fs, _) = pool_of_version_with(V1, vec![1]);
    pool.unplug(&[0, 1, 2]);
    assert!(matches!(upgrade(fs.volume()), Err(PoolError::NoQuorum { have: 5, need: 6 })));
    pool.unplug(&[]);
    status(&fs);
    fs.close().unwrap();
    assert_eq!(label_versions(&pool), [1; 8]);
}

#[test]
fn an_old_server_stops_an_upgrade_or_stays_out_after_it() {
    let (pool, fs, bytes) = pool_of_version_with(V1, random_bytes(1, 5000));
    pool.disks[2].lock().has_old_server = true;
    assert!(matches!(upgrade(fs.volume()), Err(PoolError::OldServer(_))));
    fs.volume().stamper().restamp(&[]);
    assert_eq!(label_versions(&pool), [1; 8]);

    pool.unplug(&[2]);
    upgrade(fs.volume()).unwrap();
    pool.unplug(&[]);
    let after = status(&fs);
    assert_eq!((after.format_version, after.disks[2].state), (V2, DiskState::Offline));
    assert!(after.disks[2].reason.as_ref().unwrap().contains("update coopfs there"));
    fs.volume().restore_redundancy().unwrap();
    assert_eq!(label_versions(&pool), [2, 2, 1, 2, 2, 2, 2, 2]);
    assert_version_1_is_not_misled(&pool, "with one disk left behind");

    pool.disks[2].lock().has_old_server = false;
    repair(&fs).unwrap();
    assert_eq!((label_versions(&pool), status(&fs).state), (vec![2; 8], PoolState::Healthy));
    assert!(read_file(&fs, "file").unwrap() == bytes);
}
