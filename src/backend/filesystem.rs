//! What is known of the filesystem that holds a disk's directory.

use std::fs;

use twox_hash::XxHash3_64;

use super::DiskSpace;
use super::error::Result;
use crate::format::added;
use crate::prelude::*;
use crate::sys::{FilesystemId, FsStats, MACHINE, device_id, devices, mount_point_of, mounts};

/// Its encoding is part of the wire protocol.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackingFs {
    pub id: FilesystemId,
    pub mount_point: String,
    pub space: DiskSpace,
    pub contents: Contents,
    /// Filesystems that have one of these in common would fail together.
    pub devices: BTreeSet<u64>,
    /// Whether one of those is a spinning disk.
    #[serde(with = "added")]
    pub is_rotational: bool,
    /// Equal for filesystems of one machine. A server of version 1 does not say.
    #[serde(with = "added")]
    pub machine: Option<u64>,
}

/// What a filesystem holds outside the disk's directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Contents {
    Nothing,
    OtherFiles,
    /// It is the machine's root filesystem.
    System,
}

impl BackingFs {
    /// `root` need not exist.
    pub fn under(root: &Path) -> Result<Self> {
        let nearest = root.ancestors().find(|path| path.exists()).unwrap_or(root);
        let missing = root.strip_prefix(nearest).unwrap_or(root);
        let nearest = nearest.canonicalize()?;
        let (mount_point, capacity) = (mount_point_of(&nearest)?, FsStats::of(&nearest)?);
        let mount = mounts::at(mount_point).ok().flatten();

        // A bind mount or a subvolume shows only a part of its filesystem.
        let is_partial = mount.as_ref().is_some_and(|mount| mount.root != Path::new("/"));
        let contents = if FsStats::of("/".as_ref()).is_ok_and(|it| it.number == capacity.number) {
            Contents::System
        } else if is_partial || !is_alone(&nearest.join(missing), mount_point) {
            Contents::OtherFiles
        } else {
            Contents::Nothing
        };
        let beneath = mount.iter().flat_map(devices::of).collect_vec();
        let is_rotational = beneath.iter().any(|device| devices::is_rotational(device));
        let beneath =
            beneath.iter().map(|device| XxHash3_64::oneshot(device.as_os_str().as_bytes()));
        let FsStats { number, total, free, .. } = capacity;
        Ok(Self {
            id: FilesystemId::of(&nearest)?,
            mount_point: mount_point.to_string_lossy().into(),
            space: DiskSpace { device: device_id(number), total, free, reserved: 0 },
            contents,
            devices: beneath.chain([number]).map(device_id).collect(),
            is_rotational,
            machine: Some(*MACHINE),
        })
    }

    #[cfg(test)]
    pub fn spinning(space: DiskSpace) -> Self {
        let id = FilesystemId::of("/".as_ref()).unwrap();
        let (mount_point, devices, machine) = Default::default();
        let contents = Contents::Nothing;
        Self { id, mount_point, space, contents, devices, is_rotational: true, machine }
    }
}

/// Whether the directories from `mount_point` down hold nothing but the way to `root`.
fn is_alone(root: &Path, mount_point: &Path) -> bool {
    root.ancestors().take_while(|&step| step != mount_point).all(|step| {
        let mut siblings =
            step.parent().map(fs::read_dir).into_iter().flatten().flatten().flatten();
        siblings.all(|entry| entry.path() == step || entry.file_name() == "lost+found")
    })
}
