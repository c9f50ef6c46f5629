//! Each parser, on mutations of what the product writes: an error, and never a panic or an
//! allocation that a damaged length has sized.

use super::*;

const MUTATIONS: usize = 4000;
const FRAME_HEADER: usize = 20;
/// serde allocates up to 1 MiB for a list on the word of its length, and lists nest.
const ALLOWANCE: u64 = 3 << 20;

type Parser = (&'static str, fn(&[u8]) -> bool, Vec<Vec<u8>>);

/// Valid inputs, from a pool that has a checkpoint, a sealed stripe and an open one.
fn parsers() -> Vec<Parser> {
    let mut pool = TestPool::new(DEFAULT);
    pool.use_sled();
    let fs = pool.open();
    write_file(&fs, "sealed", &random_bytes(1, 5000));
    checkpoint(&fs);
    write_synced(&fs, "open", b"tail");

    let objects = pool.disks[0].lock().objects.clone();
    let framed = |frame: &[u8]| vec![frame.to_vec(), frame[FRAME_HEADER..].to_vec()];
    let (_, segment) = objects.iter().rfind(|(o, _)| matches!(o, Object::Segment(_))).unwrap();
    let (mut journal, mut rest) = (vec![segment.clone()], &segment[..]);
    while let Some((header, after)) = rest.split_first_chunk::<FRAME_HEADER>() {
        let (body, after) = after.split_at(u32::from_le_bytes(header.as_chunks().0[2]) as usize);
        journal.push(body.to_vec());
        rest = after;
    }
    let (mut shards, mut checkpoints) = (Vec::new(), Vec::new());
    for (id, record) in stripes(&fs) {
        let file =
            pool.disks[record.shards[0].slot.index()].lock().objects[&Object::Shard(id)].clone();
        shards.push([postcard::to_stdvec(&record).unwrap(), file].concat());
        if record.purpose == Purpose::Checkpoint {
            checkpoints.push(stripe_bytes(&fs, id, &record));
        }
    }
    let pool_file = br#"{"version": 1, "id": "67e55044-10b1-426f-9247-bb680e5fe0c8",
        "geometry": {"n": 3, "k": 2, "d": 2, "h": 1},
        "disks": [{"path": "disk0"}, {"path": "/b/disk", "mount_point": "/b"}, {"path": null}]}"#;
    scrub(&fs).unwrap();
    let control = [
        serde_json::to_vec(&ControlRequest::Run(Job::Repair {
            scheme: Default::default(),
            limit: Limit(None),
        })),
        serde_json::to_vec(&ControlReply::Status(Box::new(status(&fs)))),
    ];
    snapshot(&fs, "sent");
    let stream = send(&fs, "sent", None).unwrap();
    let records = postcard::to_stdvec(&records_of(&stream)).unwrap();
    let frame = |codec| {
        let mut packer = fs.volume().stripes().writer().packer(pool.geometry);
        packer.append(codec, &Content::Text.bytes(1, 3000));
        let (table, packed) = packer.finish();
        [&postcard::to_stdvec(&table).unwrap(), &packed[..]].concat()
    };
    let frames = [Codec::Lz4, Codec::Zstd].map(frame).into();
    let note = std::fs::read(pool.index_path().unwrap().join("note")).unwrap();
    vec![
        ("label", fuzz::label, framed(&objects[&Object::Label])),
        ("stamp", fuzz::stamp, framed(&objects[&Object::Stamp])),
        ("index_manifest", fuzz::index_manifest, framed(&note)),
        ("pool_file", fuzz::pool_file, vec![pool_file.to_vec()]),
        ("shard", fuzz::shard, shards),
        ("journal", fuzz::journal, journal),
        ("checkpoint", fuzz::checkpoint, vec![checkpoints.concat()]),
        ("acl", fuzz::acl, vec![super::xattrs::acl([7, 6, 5, 7, 0])]),
        ("stream", fuzz::stream, vec![stream, records]),
        ("frame", fuzz::frame, frames),
        ("remote", fuzz::remote, sample_requests()),
        ("control", fuzz::control, control.map(Result::unwrap).into()),
    ]
}

pub fn mutate(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    // Headers and lengths come first, so the start is hit more often.
    let reach = if rng.random() { bytes.len() } else { bytes.len().min(120) };
    let at = rng.random_range(0..=reach);
    let huge: [&[u8]; 4] = [
        b"\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01",
        b"\xff\xff\xff\x7f",
        b"\xff\xff\x03",
        b"18446744073709551615",
    ];
    let after = (at + 1).min(bytes.len());
    match rng.random_range(0..6) {
        0 => bytes.truncate(at),
        1 => bytes[at..after].iter_mut().for_each(|byte| *byte ^= 1 << rng.random_range(0..8)),
        2 => bytes[at..after].fill(*[0, 1, 0x7f, 0xff].choose(rng).unwrap()),
        3 => drop(bytes.drain(at..after)),
        4 => bytes.insert(at, rng.random()),
        _ => drop(bytes.splice(at..after, huge.choose(rng).unwrap().iter().copied())),
    }
}

#[test]
fn mutated_input_is_refused_or_parsed_in_little_memory() {
    for (name, parse, samples) in parsers() {
        assert!(samples.iter().all(|sample| parse(sample)), "{name} refuses what we write");
        // `scripts/fuzz.sh` starts from the same samples.
        if let Some(corpus) = std::env::var_os("COOPFS_CORPUS") {
            let directory = Path::new(&corpus).join(name);
            std::fs::create_dir_all(&directory).unwrap();
            for (number, sample) in samples.iter().enumerate() {
                std::fs::write(directory.join(number.to_string()), sample).unwrap();
            }
        }
        let (mut rng, mut refused) = (StdRng::seed_from_u64(1), 0);
        for _ in 0..MUTATIONS {
            let mut bytes = samples.choose(&mut rng).unwrap().clone();
            (0..rng.random_range(1..4)).for_each(|_| mutate(&mut bytes, &mut rng));
            let used = allocation_counter::measure(|| refused += usize::from(!parse(&bytes)));
            assert!(used.bytes_max < ALLOWANCE, "{name} took {} for {bytes:?}", used.bytes_max);
        }
        assert!(refused > MUTATIONS / 10, "{name} refused only {refused}");
    }
}
