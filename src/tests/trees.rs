//! Whole trees of every kind of inode: random changes to one, and a description to compare it by.

use super::*;

const ROOT_USER: Caller = Caller { uid: 0, gid: 0, pid: 1 };

/// By path. Numbers, and the time of a change, are left out.
pub type Tree = BTreeMap<String, String>;

pub fn name(text: &str) -> SnapshotName {
    text.parse().unwrap()
}

pub fn snapshot(fs: &Fs, text: &str) {
    fs.snapshots().create(name(text)).unwrap();
}

/// As a user reaches it.
pub fn root_of(fs: &Fs, snapshot: &str) -> Ino {
    [".coopfs", "snapshots", snapshot]
        .iter()
        .fold(Ino::ROOT, |directory, name| find(fs, at(directory, name)).unwrap())
}

pub fn send(fs: &Fs, snapshot: &str, since: Option<&str>) -> Result<Vec<u8>> {
    let mut stream = Vec::new();
    fs.snapshots().send(&name(snapshot), since.map(name).as_ref(), &mut stream).map(|()| stream)
}

pub fn receive(fs: &Fs, stream: &[u8]) -> Result<SnapshotName> {
    fs.snapshots().receive(stream, || false, |_| ())
}

/// Without the last.
pub fn records_of(stream: &[u8]) -> Vec<StreamRecord> {
    let mut reader = StreamReader::new(stream).unwrap();
    std::iter::from_fn(|| reader.next_record().unwrap()).collect()
}

pub fn reclaim(fs: &Fs) {
    fs.reclaimer().reclaim(|| false).unwrap();
    settle(fs);
}

pub fn assert_consistent(fs: &Fs) {
    fs.volume().commit().unwrap();
    assert_eq!(wrong_facts(fs.volume(), || false).unwrap(), [].into());
    assert_usage_is_exact(fs);
}

/// The scrub checks sums, and this checks each stripe against a fresh count.
pub fn assert_usage_is_exact(fs: &Fs) {
    for (id, record) in stripes(fs) {
        let (usage, counted) = fs.volume().stripe_table(|table| {
            (table.usage(id).unwrap(), table.references(id, |_, _| true).unwrap())
        });
        assert_eq!(usage, Usage::of(&counted, Some(&record.frames)), "stripe {id}");
    }
}

pub fn compress(fs: &Fs, codec: Codec) {
    change_settings(fs.volume(), &[Setting::Compress(codec)]).unwrap();
}

/// Each path under `directory`, with its inode.
fn walk(fs: &Fs, directory: Ino, path: &str) -> Vec<(String, Ino, Inode)> {
    let mut found = vec![(path.to_owned(), directory, fs.attributes(directory).unwrap())];
    for name in
        if found[0].2.kind == Kind::Directory { names_in(fs, directory) } else { Vec::new() }
    {
        found.extend(walk(fs, find(fs, at(directory, &name)).unwrap(), &format!("{path}/{name}")));
    }
    found
}

pub fn tree(fs: &Fs, root: Ino) -> Tree {
    let all = walk(fs, root, "");
    let describe = |(path, ino, inode): &(String, Ino, Inode)| {
        let content = match inode.kind {
            Kind::File => fs.read(*ino, 0, u32::MAX).unwrap().into(),
            Kind::Symlink => fs.read_link(*ino).unwrap(),
            _ => Vec::new(),
        };
        let names = fs.xattr_names(*ino, ROOT_USER).unwrap();
        let xattrs = names
            .split(|&byte| byte == 0)
            .map(|name| (name, fs.xattr(*ino, name).ok()))
            .collect_vec();
        let links =
            all.iter().filter(|other| other.1 == *ino).map(|other| &other.0).sorted().collect_vec();
        let inode = Inode { last_cookie: 0, preallocated: 0, changed: inode.born, ..*inode };
        (
            path.clone(),
            format!(
                "{inode:?} {xattrs:?} {links:?} {:x}",
                twox_hash::XxHash3_64::oneshot(&content)
            ),
        )
    };
    all.iter().map(describe).collect()
}

/// One change of any kind. Many make no sense for the inodes that they meet, and are refused.
pub fn change_at_random(fs: &Fs, rng: &mut StdRng) {
    let all = walk(fs, Ino::ROOT, "");
    let directories = all.iter().filter(|it| it.2.kind == Kind::Directory).collect_vec();
    let [ino, other] = [(); 2].map(|()| all.choose(rng).unwrap().1);
    let [here, there] = [(); 2]
        .map(|()| at(directories.choose(rng).unwrap().1, ["a", "ab", "b"].choose(rng).unwrap()));
    let [start, len] = [(); 2].map(|()| rng.random_range(1..20_000));
    let forget = |made: Result<(Ino, Inode)>| made.map(|(ino, _)| fs.reclaimer().forget(ino, 1));
    let attribute = *["user.a", "user.ab"].choose(rng).unwrap();
    let result = match rng.random_range(0..26) {
        22 => fs.preallocate(
            ino,
            start..start + len,
            *[SizeMode::Keep, SizeMode::Extend].choose(rng).unwrap(),
        ),
        23 => fs.rename_leaving_whiteout(here, there, RenameMode::Replace, OWNER).map(drop),
        24..26 if ino != Ino::ROOT => fs.set_flags(
            ino,
            InodeFlags {
                is_immutable: rng.random_ratio(1, 4),
                is_append_only: rng.random_ratio(1, 4),
            },
        ),
        0..4 => make(
            fs,
            here,
            *[Kind::File, Kind::File, Kind::Directory, Kind::Fifo].choose(rng).unwrap(),
        )
        .map(drop),
        4 => forget(fs.create(
            here,
            NewInode {
                target: start.to_string().as_bytes(),
                ..NewInode::of(Kind::Symlink, 0o777, OWNER)
            },
        )),
        5 => forget(fs.link(ino, here)),
        6..8 => fs.unlink(here).or_else(|_| fs.remove_directory(here)),
        8..11 => fs
            .rename(here, there, *[RenameMode::Replace, RenameMode::Exchange].choose(rng).unwrap())
            .map(drop),
        11..15 => fs.write(ino, start, &Content::any(rng).bytes(start, len as usize)).map(drop),
        15 => resize(fs, ino, start).map(drop),
        16 => fs.zero(ino, start..start + len, SizeMode::Keep),
        17 if ino != other => fs
            .copy(
                FilePosition { ino, offset: start / 2 },
                FilePosition { ino: other, offset: len },
                start,
            )
            .map(drop),
        18 => super::xattrs::set(fs, ino, attribute, &start.to_le_bytes()),
        19 => fs.remove_xattr(ino, attribute.as_bytes()),
        20 => fs
            .set_attributes(
                ino,
                SetAttributes { permissions: Some(len as u16 & 0o777), ..SetAttributes::default() },
            )
            .map(drop),
        _ => {
            seal(fs);
            let files = stripes(fs)
                .into_iter()
                .filter(|(_, it)| it.purpose == Purpose::Files && rng.random());
            fs.compactor()
                .compact(&files.map(|(id, _)| id).collect_vec(), || false)
                .and_then(|()| fs.reclaimer().reclaim(|| false))
        }
    };
    assert!(!matches!(result, Err(FsError::Pool(_))), "{result:?}");
}
