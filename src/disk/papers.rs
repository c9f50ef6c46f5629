//! A disk's label and stamp, read together, since either can stand in for a damaged other.

use super::{Disk, DiskError, Found, FrameError, Framed, Label, Object, PoolId, Result, Stamp};

const MAX_LEN: usize = 4096;

/// Each is `None` if its file is not there.
pub struct Papers {
    label: Option<Result<Label, FrameError>>,
    stamp: Option<Result<Stamp, FrameError>>,
}

/// The error, if the disk gave one, comes with the file taken for damaged.
fn read<T: Framed>(
    disk: &(impl Disk + ?Sized),
    object: Object,
) -> (Option<Result<T, FrameError>>, Option<DiskError>) {
    match disk.read_up_to(object, MAX_LEN) {
        Ok(bytes) => (Some(T::from_frame(&bytes)), None),
        Err(DiskError::Missing) => (None, None),
        Err(error) => (Some(Err(FrameError::Damaged)), Some(error)),
    }
}

impl Papers {
    /// One file that cannot be read beside a sound one is a bad sector, and not a bad disk.
    pub fn read(disk: &(impl Disk + ?Sized)) -> Result<Self> {
        let (label, label_error) = read(disk, Object::Label);
        let (stamp, stamp_error) = read(disk, Object::Stamp);
        let papers = Self { label, stamp };
        match label_error.or(stamp_error) {
            Some(error) if papers.label().is_none() => Err(error),
            _ => Ok(papers),
        }
    }

    /// A label that is gone has no spare: that is how a deleted disk starts.
    pub fn label(&self) -> Option<Label> {
        match (self.label.as_ref()?, &self.stamp) {
            (Ok(label), _) => Some(*label),
            (Err(FrameError::Damaged), Some(Ok(stamp))) => Some(stamp.label),
            (Err(_), _) => None,
        }
    }

    pub fn stamp(&self) -> Option<&Stamp> {
        let stamp = self.stamp.as_ref()?.as_ref().ok();
        stamp.filter(|stamp| self.label().is_some_and(|own| own.identity == stamp.label.identity))
    }

    pub fn has_label_file(&self) -> bool {
        self.label.is_some()
    }

    pub fn is_label_sound(&self) -> bool {
        matches!(self.label, Some(Ok(_)))
    }

    /// How many of the two want rewriting.
    pub fn flaws(&self) -> u64 {
        u64::from(!self.is_label_sound()) + u64::from(self.stamp().is_none())
    }

    /// What the disk is, unless these papers are too poor to make it anything but blank.
    pub fn verdict(self, pool: PoolId, claimed: bool) -> Option<Found> {
        let label = self.label();
        if label.is_some_and(|label| label.pool != pool) {
            return Some(Found::Unusable("it is another pool's disk".into()));
        }
        if let Some(why) = self.too_new() {
            return Some(Found::TooNew(why));
        }
        let label = label.filter(|_| self.stamp.is_some())?;
        let (stamp, flawed) = (self.stamp().cloned().map(Box::new), self.flaws() > 0);
        Some(Found::Labelled { label, stamp, flawed, claimed })
    }

    /// Why this release must not touch the disk, if it must not.
    pub fn too_new(&self) -> Option<String> {
        match (&self.label, &self.stamp) {
            (Some(Err(error @ FrameError::Version(_))), _)
            | (_, Some(Err(error @ FrameError::Version(_)))) => Some(error.to_string()),
            _ => match self.label()?.features.incompatible {
                0 => None,
                bits => Some(format!("it uses unknown incompatible features {bits:#x}")),
            },
        }
    }
}
