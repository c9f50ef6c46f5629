//! Extended attributes, and how the two that hold ACLs are tied to a file's mode.

use super::Fs;
use super::acl::{Acl, RIGHTS};
use super::error::{FsError, Result};
use super::inode::{self, mark_changed};
use super::privileges::{Caller, SET_GID};
use crate::format::{FormatError, Ino, Inode, KeyName, Kind, XattrRecord, XattrTotals, keys};
use crate::kv::{AsOf, Txn};
use crate::prelude::*;
use crate::volume::Growth;

pub const CAPABILITIES: &[u8] = b"security.capability";
const ACCESS_ACL: &[u8] = b"system.posix_acl_access";
const DEFAULT_ACL: &[u8] = b"system.posix_acl_default";
const TRUSTED: &[u8] = b"trusted.";
const NAMESPACES: [&[u8]; 3] = [b"user.", TRUSTED, b"security."];

const MAX_NAME: usize = 255;
const MAX_VALUE: usize = 64 << 10;
/// The kernel can list no more names than this, and the values must fit in one transaction.
const MAX_TOTALS: XattrTotals = XattrTotals { names: 64 << 10, values: 1 << 20 };

/// What setting an attribute demands of the one that is there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum XattrMode {
    Anything,
    Absent,
    Present,
}

impl Fs {
    pub fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        check_name(name)?;
        self.look(ino, |files, ino| {
            let value = get(files, ino, name)?.ok_or(FsError::NoAttribute)?;
            if name != ACCESS_ACL {
                return Ok(value);
            }
            // The mode overrules the entries that it mirrors, so chmod need not rewrite them.
            Ok(stored_acl(&value)?.with_mode(inode::find(files, ino)?.permissions).to_bytes())
        })
    }

    /// The names that `caller` may know of, each ended by a NUL.
    pub fn xattr_names(&self, ino: Ino, caller: Caller) -> Result<Vec<u8>> {
        let names = self.look(ino, names)?.into_iter();
        let shown = names.filter(|name| caller.is_root() || !name.starts_with(TRUSTED));
        Ok(shown.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    pub fn set_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: &[u8],
        expect: XattrMode,
        caller: Caller,
    ) -> Result<()> {
        let access = check(name, value)?.filter(|_| name == ACCESS_ACL);
        let value = access.as_ref().is_none_or(Acl::is_extended).then_some(value);
        self.admission.change(if value.is_some() { Growth::Adds } else { Growth::Alters }, |txn| {
            let mut inode = inode::load_if_changeable(txn, ino)?;
            match (expect, get(txn.live(), ino, name)?) {
                (XattrMode::Absent, Some(_)) => return Err(FsError::Exists),
                (XattrMode::Present, None) => return Err(FsError::NoAttribute),
                _ => {}
            }
            if let Some(acl) = &access {
                inode.permissions = inode.permissions & !RIGHTS | acl.mode();
                if inode.permissions & SET_GID != 0 && !caller.may_keep_set_gid(inode.owner.gid) {
                    inode.permissions &= !SET_GID;
                }
            }
            txn.put(keys::inode(ino), &inode);
            store(txn, ino, name, value)
        })
    }

    pub fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        check_name(name)?;
        inode::check_live(ino)?;
        self.admission.change(Growth::Frees, |txn| {
            // Every file has an ACL, if only its mode.
            if !is_acl(name) && get(txn.live(), ino, name)?.is_none() {
                return Err(FsError::NoAttribute);
            }
            mark_changed(txn, ino)?;
            store(txn, ino, name, None)
        })
    }
}

/// Fails unless the attribute may be stored, and returns the ACL if it is one.
pub fn check(name: &[u8], value: &[u8]) -> Result<Option<Acl>> {
    check_name(name)?;
    if value.len() > MAX_VALUE {
        return Err(FsError::AttributeTooLarge);
    }
    is_acl(name).then(|| Acl::parse(value).ok_or(FsError::Invalid)).transpose()
}

fn is_acl(name: &[u8]) -> bool {
    [ACCESS_ACL, DEFAULT_ACL].contains(&name)
}

fn check_name(name: &[u8]) -> Result<()> {
    match NAMESPACES.iter().find_map(|namespace| name.strip_prefix(*namespace)) {
        None if is_acl(name) => Ok(()),
        None => Err(FsError::Unsupported),
        Some(_) if name.len() > MAX_NAME => Err(FsError::OutOfRange),
        Some(rest) if rest.is_empty() || rest.contains(&0) => Err(FsError::Invalid),
        Some(_) => Ok(()),
    }
}

fn stored_acl(value: &[u8]) -> Result<Acl> {
    Ok(Acl::parse(value).ok_or(FormatError::Damaged("a bad ACL"))?)
}

/// The value as it is stored.
pub fn get(files: AsOf, ino: Ino, name: &[u8]) -> Result<Option<Vec<u8>>> {
    Ok(files.get(&keys::xattr(ino, files.view.key_name(ino, name)))?.map(|record| record.value))
}

/// Each name with that.
pub fn all(files: AsOf, ino: Ino) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let found = files.scan(&keys::xattrs(ino), &keys::xattrs(ino));
    Ok(found
        .map_ok(|(key, XattrRecord { value, name })| {
            (name.unwrap_or_else(|| key.rest().to_vec()), value)
        })
        .try_collect()?)
}

fn names(files: AsOf, ino: Ino) -> Result<Vec<Vec<u8>>> {
    Ok(all(files, ino)?.into_iter().map(|(name, _)| name).collect())
}

/// Sets an attribute, or with `None` removes it if it is there.
pub fn store(txn: &mut Txn, ino: Ino, name: &[u8], value: Option<&[u8]>) -> Result<()> {
    let key_name = txn.key_name(ino, name);
    let (hidden_name, key) =
        (matches!(key_name, KeyName::Hashed(_)).then(|| name.to_vec()), keys::xattr(ino, key_name));
    let mut totals = txn.get(&keys::xattr_totals(ino))?.unwrap_or_default();
    if let Some(XattrRecord { value: old, .. }) = txn.get(&key)? {
        totals.names = totals.names.saturating_sub(name.len() + 1);
        totals.values = totals.values.saturating_sub(old.len());
        txn.note_dropped(old.len())?;
    }
    match value {
        Some(value) => {
            totals.names = totals.names.saturating_add(name.len() + 1);
            totals.values = totals.values.saturating_add(value.len());
            if totals.names > MAX_TOTALS.names || totals.values > MAX_TOTALS.values {
                return Err(FsError::AttributesFull);
            }
            txn.put(key, &XattrRecord { value: value.to_vec(), name: hidden_name });
        }
        None => txn.delete(key),
    }
    match totals.names {
        0 => txn.delete(keys::xattr_totals(ino)),
        _ => txn.put(keys::xattr_totals(ino), &totals),
    }
    Ok(())
}

/// Returns how many there were.
pub fn remove_all(txn: &mut Txn, ino: Ino) -> Result<usize> {
    let Some(totals) = txn.get(&keys::xattr_totals(ino))? else { return Ok(0) };
    txn.note_dropped(totals.values)?;
    let names = names(txn.live(), ino)?;
    names.iter().for_each(|name| txn.delete(keys::xattr(ino, txn.key_name(ino, name))));
    txn.delete(keys::xattr_totals(ino));
    Ok(names.len())
}

/// Limits a new inode's permissions by the default ACL of the directory `from`, or by `umask` if there is none.
pub fn inherit(
    txn: &mut Txn,
    from: Option<Ino>,
    ino: Ino,
    inode: &mut Inode,
    umask: u16,
) -> Result<()> {
    let Some(default) = from.map_or(Ok(None), |from| get(txn.live(), from, DEFAULT_ACL))? else {
        inode.permissions &= !(umask & RIGHTS);
        return Ok(());
    };
    let acl = stored_acl(&default)?;
    inode.permissions &= acl.mode() | !RIGHTS;
    if acl.is_extended() {
        store(txn, ino, ACCESS_ACL, Some(&default))?;
    }
    if inode.kind == Kind::Directory {
        store(txn, ino, DEFAULT_ACL, Some(&default))?;
    }
    Ok(())
}
