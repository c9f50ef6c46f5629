//! Extents, and the count of references to a stripe's bytes.

use derive_more::{Add, AddAssign};

use super::compression::FrameTable;
use super::extend::added;
use super::inode::Ino;
use super::snapshot::SnapshotId;
use super::stripe::StripeRange;
use crate::prelude::*;

/// Live extents sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ExtentKey {
    /// The last snapshot that has these bytes, if the live file no longer does.
    pub saved_for: Option<SnapshotId>,
    pub ino: Ino,
    /// The offset in the file.
    pub start: u64,
}

impl ExtentKey {
    pub const FIRST: Self = Self::live(Ino(0), 0);

    pub const fn live(ino: Ino, start: u64) -> Self {
        Self { saved_for: None, ino, start }
    }

    /// What one such extent counts as.
    pub fn reference(self) -> References {
        if self.saved_for.is_some() { References::SAVED } else { References::LIVE }
    }
}

impl fmt::Display for ExtentKey {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "inode {} at {}", self.ino, self.start)?;
        self.saved_for.map_or(Ok(()), |id| write!(f, " in snapshot {id}"))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ExtentRecord {
    pub location: StripeRange,
    /// Only later snapshots have it.
    #[serde(with = "added")]
    pub written_after: SnapshotId,
}

/// How many extents refer to some bytes of a stripe.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, Add, AddAssign)]
pub struct References {
    pub live: u64,
    pub saved: u64,
}

/// A range of one stripe, all of whose bytes have the same references.
pub type Counted = (Range<usize>, References);

impl References {
    pub const NONE: Self = Self { live: 0, saved: 0 };
    pub const LIVE: Self = Self { live: 1, saved: 0 };
    pub const SAVED: Self = Self { live: 0, saved: 1 };

    /// The ranges of one stripe that these extents cover, in order.
    pub fn count(extents: impl Iterator<Item = (ExtentKey, StripeRange)>) -> Vec<Counted> {
        let mut edges = BTreeMap::<usize, [Self; 2]>::new();
        for (key, location) in extents {
            edges.entry(location.range().start).or_default()[0] += key.reference();
            edges.entry(location.range().end).or_default()[1] += key.reference();
        }
        let mut open = Self::NONE;
        let ranges = edges.into_iter().tuple_windows().map(|((start, [begin, end]), (next, _))| {
            open = (open + begin).minus(end);
            (start..next, open)
        });
        let joined = ranges
            .coalesce(|a, b| if a.1 == b.1 { Ok((a.0.start..b.0.end, a.1)) } else { Err((a, b)) });
        joined.filter(|(_, references)| references.total() > 0).collect()
    }

    pub fn total(self) -> u64 {
        self.live.saturating_add(self.saved)
    }

    pub fn are_only_saved(self) -> bool {
        self.live == 0 && self.saved > 0
    }

    pub fn minus(self, other: Self) -> Self {
        Self {
            live: self.live.saturating_sub(other.live),
            saved: self.saved.saturating_sub(other.saved),
        }
    }
}

/// Bytes of a stripe with more than one reference. Those with one have no key of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedRange {
    pub len: u32,
    pub references: References,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// The bytes of the stripe that any extent refers to.
    pub bytes: u64,
    /// Those of them in shared ranges.
    #[serde(with = "added")]
    pub shared: u64,
    /// Those of them that only saved extents refer to.
    #[serde(with = "added")]
    pub held: u64,
    /// What compression saves of `bytes`, and of `held`. Both are zero until the stripe is sealed.
    #[serde(with = "added")]
    pub saving: u64,
    #[serde(with = "added")]
    pub held_saving: u64,
}

impl Usage {
    /// An estimate, since some of a frame's bytes shrink more than others.
    pub fn stored(self) -> u64 {
        self.bytes.saturating_sub(self.saving)
    }

    /// What a copy of the bytes in use may take, if the stripe packs all its data into `packed_len`.
    pub fn largest_copy(self, packed_len: u64) -> u64 {
        self.bytes.min(packed_len)
    }

    pub fn stored_held(self) -> u64 {
        self.held.saturating_sub(self.held_saving)
    }

    pub fn of(counted: &[Counted], frames: Option<&FrameTable>) -> Self {
        let add = |usage: Self, (range, references): &Counted| {
            usage.after(range.clone(), References::NONE, *references, frames)
        };
        counted.iter().fold(Self::default(), add)
    }

    /// Once a range of the stripe has other references.
    pub fn after(
        self,
        range: Range<usize>,
        old: References,
        new: References,
        frames: Option<&FrameTable>,
    ) -> Self {
        let (len, saving) =
            (range.len() as i64, frames.map_or(0, |frames| frames.saving(range)) as i64);
        let sign = |counts: fn(References) -> bool| i64::from(counts(new)) - i64::from(counts(old));
        let (used, shared, held) = (
            sign(|it| it.total() > 0),
            sign(|it| it.total() > 1),
            sign(References::are_only_saved),
        );
        Self {
            bytes: self.bytes.saturating_add_signed(used * len),
            shared: self.shared.saturating_add_signed(shared * len),
            held: self.held.saturating_add_signed(held * len),
            saving: self.saving.saturating_add_signed(used * saving),
            held_saving: self.held_saving.saturating_add_signed(held * saving),
        }
    }
}

/// An inode that has no name left.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Unlinked {
    /// No later snapshot has it.
    #[serde(with = "added")]
    pub after: SnapshotId,
}
