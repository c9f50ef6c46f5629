//! What is worth knowing of a pool, or of a directory that is to become a disk, and is no failure.

use bytesize::ByteSize;
use strum::{Display, EnumIter};

use super::DiskStatus;
use crate::backend::{BackingFs, Contents};
use crate::code::Geometry;
use crate::devices::placement::{Goal, plan_moves};
use crate::devices::{DeviceSet, DiskPlaces, Health};
use crate::format::{Placement, PlacementTotals, Role, Slot};
use crate::fs::Fs;
use crate::prelude::*;
use crate::tasks::UnfinishedResize;
use crate::volume::{PoolLoad, PoolSpace, Volume};

const NEARLY_FULL_PERCENT: u128 = 90;
const REFUSAL_SHOWN_FOR: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Warning {
    pub code: WarningCode,
    pub text: String,
}

/// Programs match on these, so they may be added to but never changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, Display, EnumIter)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum WarningCode {
    NearlyFull,
    WriteRefused,
    SharedDevice,
    NoRoomToRebuild,
    Fenced,
    PoolFileOutdated,
    DiskOut,
    MixedGeometry,
    TaskPaused,
    Demoted,
    Lagging,
    NoElection,
    /// From the daemon of a later release.
    #[serde(other)]
    #[strum(disabled)]
    Other,
}

impl WarningCode {
    pub fn with_text(self, text: impl Into<String>) -> Warning {
        Warning { code: self, text: text.into() }
    }
}

/// As in "disks 1, 2".
pub fn disks(slots: &[Slot]) -> String {
    format!("disk{} {}", if slots.len() > 1 { "s" } else { "" }, slots.iter().join(", "))
}

pub fn of_space(
    fs: &Fs,
    PoolSpace { used, available, .. }: PoolSpace,
    snapshot_bytes: u64,
) -> Vec<Warning> {
    // As `df` has it.
    let percent =
        (u128::from(used) * 100).div_ceil((u128::from(used) + u128::from(available)).max(1));
    let percent = if available == 0 { 100 } else { percent };
    let held = if snapshot_bytes > 0 {
        format!(", and only snapshots hold {}", ByteSize(snapshot_bytes))
    } else {
        String::new()
    };
    let full = (percent > NEARLY_FULL_PERCENT)
        .then(|| WarningCode::NearlyFull.with_text(format!("the pool is {percent}% full{held}")));
    let refusal =
        fs.admission().last_refusal().filter(|refusal| refusal.at.elapsed() < REFUSAL_SHOWN_FOR);
    let refused = refusal.map(|refusal| {
        let ago = humantime::format_duration(Duration::from_secs(refusal.at.elapsed().as_secs()));
        WarningCode::WriteRefused
            .with_text(format!("a write was refused {ago} ago: {}", refusal.why))
    });
    let mut too_full = fs.volume().space().limits().too_full_to_rebuild.clone();
    too_full.extend(lacking_room_elsewhere(fs.volume()));
    let too_full = Some(too_full).filter(|slots| !slots.is_empty());
    let too_full = too_full.map(|slots| {
        WarningCode::NoRoomToRebuild
            .with_text(format!("there is no room for all that belongs on {}", disks(&slots)))
    });
    [full, refused, too_full].into_iter().flatten().collect()
}

/// The disks that are out, if the others cannot take all their shards.
fn lacking_room_elsewhere(volume: &Volume) -> Vec<Slot> {
    let (mut out, held) =
        (volume.devices().roster().with_role(Role::Out), &volume.space().limits().shard_bytes);
    out.retain(|slot| held.get(slot.index()) > Some(&0));
    let lacks_room = |load: PoolLoad| {
        plan_moves(&load.disks, volume.devices().geometry(), &load.groups, Goal::Rebuild).lacking
            > 0
    };
    if !out.is_empty() && volume.space().load().is_ok_and(lacks_room) { out } else { Vec::new() }
}

pub fn of_task(UnfinishedResize { task, paused }: &UnfinishedResize) -> Option<Warning> {
    paused.as_ref().map(|why| {
        WarningCode::TaskPaused.with_text(format!("the {} is paused: {why}", task.noun()))
    })
}

pub fn of_disks_out(all: &[DiskStatus]) -> Option<Warning> {
    let out = all.iter().filter(|disk| disk.is_done_without()).map(|disk| disk.slot).collect_vec();
    let text =
        || format!("the pool does without {}, whose shards are on other disks now", disks(&out));
    (!out.is_empty()).then(|| WarningCode::DiskOut.with_text(text()))
}

/// Narrow stripes with the pool's parity are not counted, since the compactor widens them.
pub fn of_geometries(
    placements: &[(Placement, PlacementTotals)],
    pool: Geometry,
) -> Option<Warning> {
    let differs = |it: &Placement| {
        it.holders().len() > pool.n() || it.holders().len() != it.needed() + pool.r()
    };
    let count: u64 =
        placements.iter().filter(|(it, _)| differs(it)).map(|(_, all)| all.stripes).sum();
    let text = || {
        format!(
            "{count} stripes have another geometry than the pool; `coopfs reshape` rewrites them"
        )
    };
    (count > 0).then(|| WarningCode::MixedGeometry.with_text(text()))
}

/// What to add to a complaint of too few disks, in a pool where not all of them count.
pub fn only_voters_count(devices: &DeviceSet) -> String {
    let voters = devices.roster().voters();
    let slots = voters.sets().flat_map(|seats| seats.slots.clone()).sorted().dedup().collect_vec();
    let is_wide = devices.slots().iter().any(|info| !voters.contains(info.slot));
    if is_wide {
        format!(" (only the voters count, which are {})", disks(&slots))
    } else {
        String::new()
    }
}

pub fn of_fence(devices: &DeviceSet) -> Option<Warning> {
    let is_fenced = devices.slots().iter().any(|info| matches!(info.health, Health::Fenced(_)));
    is_fenced.then(|| WarningCode::Fenced.with_text("a later mount has taken the pool over"))
}

/// For each device, the disks on it. A volume counts as the devices that it lies on.
fn by_device<T: Clone + Ord>(disks: &[(T, BTreeSet<u64>)]) -> Vec<BTreeSet<T>> {
    let pairs =
        disks.iter().flat_map(|(disk, devices)| devices.iter().map(move |&id| (id, disk.clone())));
    let groups: BTreeSet<BTreeSet<T>> = pairs.into_grouping_map().collect().into_values().collect();
    let is_part =
        |group: &BTreeSet<T>| groups.iter().any(|other| other != group && other.is_superset(group));
    groups.iter().filter(|group| !is_part(group)).cloned().collect()
}

/// Takes each member with its devices, and how many more of the members may fail.
pub fn of_devices(members: &[(Slot, BTreeSet<u64>)], tolerance: usize) -> Option<Warning> {
    let groups = by_device(members);
    let sizes = groups.iter().map(BTreeSet::len).sorted_by_key(|&len| Reverse(len));
    let losses = sizes.scan(0, |lost, len| {
        *lost += len;
        Some(*lost)
    });
    let may_fail = match losses.take_while(|&lost| lost <= tolerance).count() {
        0 => "no device".into(),
        1 => "only 1 device".into(),
        count => format!("only {count} devices"),
    };
    let shared = groups.into_iter().filter(|group| group.len() > 1);
    let shared =
        shared.map(|group| format!("{} share a device", disks(&Vec::from_iter(group)))).join("; ");
    (!shared.is_empty())
        .then(|| WarningCode::SharedDevice.with_text(format!("{shared}, so {may_fail} may fail")))
}

/// A directory that is to become a disk, or is one.
pub struct DiskDirectory {
    pub name: String,
    pub devices: BTreeSet<u64>,
    pub filesystem: Option<BackingFs>,
}

impl DiskDirectory {
    pub fn new(name: String, filesystem: Option<BackingFs>) -> Self {
        let devices = filesystem.as_ref().map(|it| it.devices.clone()).unwrap_or_default();
        Self { name, devices, filesystem }
    }
}

/// What may be wrong with putting disks in the `new` directories, beside the `old` ones.
pub fn of_new_disks(
    new: &[DiskDirectory],
    old: &[DiskDirectory],
    places: &DiskPlaces,
) -> Vec<String> {
    let all = old.iter().chain(new).map(|it| (&it.name, it.devices.clone())).collect_vec();
    let quoted =
        |names: &mut dyn Iterator<Item = &String>| names.map(|name| format!("{name:?}")).join(", ");
    let is_news = |group: &BTreeSet<&String>| {
        group.len() > 1 && new.iter().any(|it| group.contains(&it.name))
    };
    let mut warnings = Vec::from_iter(by_device(&all).into_iter().filter(is_news).map(|group| {
        let names = quoted(&mut group.into_iter());
        format!("{names} share a device, and would fail together; give each disk its own")
    }));
    let found = new.iter().filter_map(|it| Some((&it.name, it.filesystem.as_ref()?)));
    for (_, first) in found.clone().unique_by(|(_, filesystem)| filesystem.space.device) {
        let here = found.clone().filter(|(_, other)| other.space.device == first.space.device);
        let (names, at) = (quoted(&mut here.map(|(name, _)| name)), &first.mount_point);
        let hint = "is a disk not mounted?";
        warnings.extend(match first.contents {
            Contents::System => {
                Some(format!("{names} would fill the system's own filesystem; {hint}"))
            }
            Contents::OtherFiles => Some(format!(
                "{names} would fill the filesystem at {at:?}, which holds other files; {hint}"
            )),
            Contents::Nothing => None,
        });
        if places.is_too_small(first.space.total) {
            let [size, least] = [first.space.total, places.least_size].map(ByteSize);
            warnings.push(format!(
                "{names} has {size} and the smallest disk {least}, so the pool would shrink"
            ));
        }
    }
    warnings
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fullest_devices_are_taken_to_fail_first() {
        let text = |devices: &[&[u64]]| {
            let members = Slot::first(devices.len())
                .zip(devices.iter().map(|ids| ids.iter().copied().collect()));
            of_devices(&members.collect_vec(), 3).map(|warning| warning.text).unwrap_or_default()
        };
        assert_eq!(text(&[&[0], &[1], &[2], &[3]]), "");
        let found = text(&[&[0], &[0], &[0], &[0], &[1]]);
        assert_eq!(found, "disks 0, 1, 2, 3 share a device, so no device may fail");
        // Two partitions of one device.
        let found = text(&[&[0], &[1, 9], &[2, 9], &[3]]);
        assert_eq!(found, "disks 1, 2 share a device, so only 2 devices may fail");
        assert_eq!(
            text(&[&[0], &[0], &[1], &[1], &[2]]),
            "disks 0, 1 share a device; disks 2, 3 share a device, so only 1 device may fail"
        );
    }
}
