//! POSIX access control lists, in the bytes that Linux uses for them. The kernel enforces them.

const VERSION: [u8; 4] = 2_u32.to_le_bytes();

const OWNER: u16 = 0x01;
const NAMED_USER: u16 = 0x02;
const OWNING_GROUP: u16 = 0x04;
const NAMED_GROUP: u16 = 0x08;
const MASK: u16 = 0x10;
const OTHERS: u16 = 0x20;

/// The bits of a mode that an ACL has too.
pub const RIGHTS: u16 = 0o777;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Acl(Vec<AclEntry>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct AclEntry {
    tag: u16,
    rights: u16,
    id: [u8; 4],
}

impl Acl {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (entries, []) = bytes.strip_prefix(&VERSION)?.as_chunks() else { return None };
        let entry = |&[a, b, c, d, id @ ..]: &[u8; 8]| AclEntry {
            tag: u16::from_le_bytes([a, b]),
            rights: u16::from_le_bytes([c, d]),
            id,
        };
        let acl = Self(entries.iter().map(entry).collect());
        let count = |tag| acl.0.iter().filter(|entry| entry.tag == tag).count();
        let (named, masks) = (count(NAMED_USER) + count(NAMED_GROUP), count(MASK));
        let is_valid = [OWNER, OWNING_GROUP, OTHERS].map(count) == [1; 3]
            && (masks == 1 || masks + named == 0)
            && acl.0.len() == 3 + masks + named
            && acl.0.is_sorted_by_key(|entry| entry.tag)
            && acl.0.iter().all(|entry| entry.rights <= 0o7);
        is_valid.then_some(acl)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = VERSION.to_vec();
        for AclEntry { tag, rights, id } in &self.0 {
            bytes.extend([tag.to_le_bytes(), rights.to_le_bytes()].as_flattened());
            bytes.extend(id);
        }
        bytes
    }

    /// Whether it says more than a mode can.
    pub fn is_extended(&self) -> bool {
        self.0.len() > 3
    }

    pub fn mode(&self) -> u16 {
        self.0.iter().filter_map(|entry| Some(entry.rights << self.shift(entry.tag)?)).sum()
    }

    /// What `chmod` makes of it.
    pub fn with_mode(&self, mode: u16) -> Self {
        let change = |&entry: &AclEntry| match self.shift(entry.tag) {
            Some(shift) => AclEntry { rights: mode >> shift & 0o7, ..entry },
            None => entry,
        };
        Self(self.0.iter().map(change).collect())
    }

    /// Where in a mode this entry's rights stand, if they do.
    fn shift(&self, tag: u16) -> Option<u16> {
        match (tag, self.is_extended()) {
            (OWNER, _) => Some(6),
            (MASK, _) | (OWNING_GROUP, false) => Some(3),
            (OTHERS, _) => Some(0),
            _ => None,
        }
    }
}
