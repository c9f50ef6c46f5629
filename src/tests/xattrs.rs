//! Extended attributes: their limits, their life, and ACLs.

use super::*;

const ROOT: Caller = Caller { uid: 0, gid: 0, pid: 0 };
const ACCESS: &[u8] = b"system.posix_acl_access";

pub fn set(fs: &Fs, ino: Ino, name: &str, value: &[u8]) -> Result<()> {
    fs.set_xattr(ino, name.as_bytes(), value, XattrMode::Anything, ROOT)
}

/// Rights of the owner, of user 7, of the group, the mask and the rights of others.
pub fn acl(rights: [u8; 5]) -> Vec<u8> {
    let entries = [1, 2, 4, 0x10, 0x20].into_iter().zip(rights);
    let entries = entries.flat_map(|(tag, rights)| [tag, 0, rights, 0, 7, 0, 0, 0]);
    [2, 0, 0, 0].into_iter().chain(entries).collect()
}

#[test]
fn attributes_fill_their_limits_survive_in_a_checkpoint_and_go_with_their_file() {
    let (mut pool, fs) = new_pool((2, 1, 1, 1));
    let [values, names] = ["values", "names"].map(|name| make(&fs, top(name), Kind::File).unwrap());
    let (large, long) = (random_bytes(1, 64 << 10), |number| format!("user.{number:0250}"));
    (0..16).for_each(|number| set(&fs, values, &long(number), &large).unwrap());
    (0..256).for_each(|number| set(&fs, names, &long(number), b"").unwrap());
    assert!(matches!(set(&fs, values, "user.a", b"b"), Err(FsError::AttributesFull)));
    assert!(matches!(set(&fs, names, "user.a", b""), Err(FsError::AttributesFull)));
    assert!(matches!(set(&fs, names, &long(0), &[0; 65_537]), Err(FsError::AttributeTooLarge)));
    set(&fs, values, &long(0), &large[1..]).unwrap();
    set(&fs, values, "user.a", b"b").unwrap();
    fs.remove_xattr(names, long(0).as_bytes()).unwrap();
    set(&fs, names, &long(256), b"").unwrap();
    fs.sync().unwrap();
    checkpoint(&fs);
    drop(fs);

    let fs = pool.open();
    assert!(fs.xattr(values, long(15).as_bytes()).unwrap() == large);
    assert_eq!(fs.xattr_names(names, ROOT).unwrap().len(), 64 << 10);
    ["values", "names"].into_iter().for_each(|name| fs.unlink(top(name)).unwrap());
    fs.reclaimer().reclaim(|| false).unwrap();
    let all = Key::<()>::new(Table::Inode);
    assert_eq!(fs.volume().read(|view| view.scan(&all, &all).count()), 1, "more than the root");
}

#[test]
fn an_acl_is_inherited_in_place_of_the_umask_and_follows_the_mode() {
    let fs = TestPool::new(DEFAULT).open();
    let new = NewInode { umask: 0o077, ..NewInode::of(Kind::File, 0o4666, OWNER) };
    assert_eq!(fs.create(top("plain"), new).unwrap().1.permissions, 0o4600);
    set(&fs, Ino::ROOT, "system.posix_acl_default", &acl([7, 7, 5, 7, 1])).unwrap();
    let (ino, inode) = fs.create(top("child"), new).unwrap();
    assert_eq!((inode.permissions, fs.xattr(ino, ACCESS).unwrap()), (0o4660, acl([6, 7, 5, 6, 0])));

    fs.set_attributes(ino, SetAttributes { permissions: Some(0o2124), ..SetAttributes::default() })
        .unwrap();
    assert_eq!(fs.xattr(ino, ACCESS).unwrap(), acl([1, 7, 5, 2, 4]));
    let outsider = Caller { uid: OWNER.uid, gid: OWNER.gid + 1, pid: 0 };
    fs.set_xattr(ino, ACCESS, &acl([7, 0, 0, 5, 3]), XattrMode::Anything, outsider).unwrap();
    assert_eq!(fs.attributes(ino).unwrap().permissions, 0o753);
    let refused = fs.set_xattr(ino, ACCESS, &acl([7, 0, 0, 5, 8]), XattrMode::Anything, ROOT);
    assert!(matches!(refused, Err(FsError::Invalid)));
}
