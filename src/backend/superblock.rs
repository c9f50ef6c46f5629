//! A disk's label and stamp, read together, since either can stand in for a damaged other.

use super::error::{DiskError, Result};
use super::{Backend, ObjectStore, ProbeResult};
use crate::format::{
    Features, FrameError, Framed, Label, MAX_SLOTS, Object, PoolId, Stamp, StampFile,
};

/// A stamp has a number for each slot.
pub const MAX_SUPERBLOCK: usize = 4096 + 10 * MAX_SLOTS;

/// Each is `None` if its file is not there.
pub struct Superblock {
    label: Option<Result<Label, FrameError>>,
    stamp: Option<Result<StampFile, FrameError>>,
}

/// The error, if the disk gave one, comes with the file taken for damaged.
fn read<T: Framed>(
    disk: &(impl ObjectStore + ?Sized),
    object: Object,
) -> (Option<Result<T, FrameError>>, Option<DiskError>) {
    match disk.read_up_to(object, MAX_SUPERBLOCK) {
        Ok(bytes) => (Some(T::from_frame(&bytes)), None),
        Err(DiskError::Missing) => (None, None),
        Err(error) => (Some(Err(FrameError::Damaged)), Some(error)),
    }
}

impl Superblock {
    /// One file that cannot be read beside a sound one is a bad sector, and not a bad disk.
    pub fn read(disk: &(impl ObjectStore + ?Sized)) -> Result<Self> {
        let (label, label_error) = read(disk, Object::Label);
        let (stamp, stamp_error) = read(disk, Object::Stamp);
        let superblock = Self { label, stamp };
        let is_unknown =
            |error: &DiskError| !matches!(error, DiskError::Io(_) | DiskError::Corrupt(_));
        let error = [label_error, stamp_error]
            .into_iter()
            .flatten()
            .find(|error| is_unknown(error) || superblock.label().is_none());
        error.map_or(Ok(superblock), Err)
    }

    pub fn parse(label: Option<&[u8]>, stamp: Option<&[u8]>) -> Self {
        Self { label: label.map(Label::from_frame), stamp: stamp.map(StampFile::from_frame) }
    }

    /// The stamp's copy stands in for a damaged label, but not for a missing one, since a missing
    /// label means that the disk is being deleted.
    pub fn label(&self) -> Option<Label> {
        match (self.label.as_ref()?, &self.stamp) {
            // An upgrade writes the stamp first.
            (Ok(label), Some(Ok(StampFile { stamp, .. })))
                if label.identity == stamp.label.identity =>
            {
                Some(Label {
                    features: label.features.union(Features::of(stamp.label.version())),
                    ..*label
                })
            }
            (Ok(label), _) => Some(*label),
            (Err(FrameError::Damaged), Some(Ok(StampFile { stamp, .. }))) => Some(stamp.label),
            (Err(_), _) => None,
        }
    }

    pub fn stamp_file(&self) -> Option<&StampFile> {
        let file = self.stamp.as_ref()?.as_ref().ok();
        file.filter(|it| self.label().is_some_and(|own| own.identity == it.stamp.label.identity))
    }

    pub fn stamp(&self) -> Option<&Stamp> {
        self.stamp_file().map(|file| &file.stamp)
    }

    pub fn has_label_file(&self) -> bool {
        self.label.is_some()
    }

    fn is_label_sound(&self) -> bool {
        matches!(self.label, Some(Ok(_)))
    }

    /// Whether the label's own file says this.
    pub fn is_labelled(&self, label: Label) -> bool {
        self.label == Some(Ok(label))
    }

    /// How many of the two want rewriting.
    pub fn damaged_count(&self) -> u64 {
        u64::from(!self.is_label_sound()) + u64::from(self.stamp().is_none())
    }

    /// What the disk is. `None` if too little of the superblock is left, so that it may be blank.
    pub fn identify(self, pool: PoolId, claimed: bool) -> Option<ProbeResult> {
        let label = self.label();
        if label.is_some_and(|label| label.pool != pool) {
            return Some(ProbeResult::Unusable("it is another pool's disk".into()));
        }
        if let Some(why) = self.too_new() {
            return Some(ProbeResult::TooNew(why));
        }
        let label = label.filter(|_| self.stamp.is_some())?;
        let (stamp, is_damaged) = (self.stamp().cloned().map(Box::new), self.damaged_count() > 0);
        Some(ProbeResult::Labelled { label, stamp, is_damaged, claimed })
    }

    /// Why this release must not touch the disk, if it must not.
    pub fn too_new(&self) -> Option<String> {
        match (&self.label, &self.stamp) {
            (Some(Err(error)), _) | (_, Some(Err(error))) if *error != FrameError::Damaged => {
                Some(error.to_string())
            }
            _ => match self.label()?.features.unknown_incompatible() {
                0 => None,
                bits => Some(format!("it uses unknown incompatible features {bits:#x}")),
            },
        }
    }
}

/// Writes the stamp, and then the label if one is given. A disk with no label is blank, so a crash
/// between the two leaves no half-made member.
pub fn put_superblock(disk: &dyn Backend, file: &StampFile, label: Option<Label>) -> Result<()> {
    disk.put(Object::Stamp, &[&file.to_frame(file.stamp.label.version())])?;
    label.map_or(Ok(()), |label| disk.put(Object::Label, &[&label.to_frame(label.version())]))
}
