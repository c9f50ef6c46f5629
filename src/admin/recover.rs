//! Remakes a pool's directory from its disks, which are only read.

use std::fs::{self, Permissions};

use anyhow::{Context, Result, bail, ensure};

use super::directories::{absolute, check_apart, check_empty, not_empty, resolve_directory};
use super::given::GivenLocations;
use super::layout::Layout;
use super::location::{Surveyor, directories_among};
use super::passphrase::{PassphraseSource, Prompt};
use super::pool::PoolLock;
use super::pool_file::{PoolFile, Replacement};
use super::status::{DiskDirectory, warnings};
use super::{FOLLOWERS, Failure, INDEX, LOCK, Warn, moved};
use crate::backend::{ClusterKey, DirectoryInfo, LABEL_NAME};
use crate::crypto::Passphrase;
use crate::devices::DiskSettings;
use crate::error::PoolError;
use crate::format::{DiskEntry, FrameError, Label, Location, MAX_SLOTS, PoolId, Role, Slot};
use crate::journal::Access;
use crate::kv::IndexOptions;
use crate::prelude::*;
use crate::sys::credentials;
use crate::tasks::{Amount, Meter, Progress, TaskKind};
use crate::volume::open_volume;

/// A directory that was given, and has a label.
struct GivenDisk {
    path: Location,
    label: Label,
    /// The number of the last record that its stamp knows of.
    commit_lsn: u64,
}

struct Given {
    /// Disks of one pool, the newest for each slot.
    members: Vec<GivenDisk>,
    /// The directories with no label.
    blanks: Vec<Location>,
    were_searched: bool,
}

/// `note` hears of each directory that is passed over, or is a doubtful place for a disk.
pub fn recover_pool(
    pool: &Path,
    GivenLocations { locations, were_searched }: GivenLocations,
    key_file: Option<&Path>,
    passphrase: &PassphraseSource,
    note: Warn,
    report: impl Fn(Progress),
) -> Result<()> {
    let pool = resolve_directory(pool, None)?;

    let paths = directories_among(&locations);
    check_apart(&pool, &paths)?;
    let recorded =
        || PoolFile::read(&pool).ok()?.key_file.filter(|path| ClusterKey::load(path).is_ok());
    let key_file = key_file.map(Into::into).or_else(recorded);
    let key = key_file.as_deref().map(ClusterKey::load).transpose()?.map(Arc::new);
    let given = Given { were_searched, ..sort_out(locations, Surveyor(key.as_ref()), note)? };
    let members = &given.members;
    let Label { pool: id, geometry, .. } = members[0].label;
    check_pool(&pool, id, &paths)?;
    if members.iter().all(|member| member.commit_lsn < moved::remembered_commit_lsn(&pool)) {
        note("warning: the pool has changed since these disks were in it; if they are copies, it goes back to what they hold".into());
    }
    let mut file = PoolFile::new(&pool, id, geometry);
    (file.key_file, file.key) = (key_file.map(absolute).transpose()?, key);

    let was_encrypted = PoolFile::read(&pool).is_ok_and(|old| old.encrypted);
    file.encrypted =
        was_encrypted || members.iter().any(|member| member.label.features.is_encrypted());
    let passphrase = passphrase.get(&pool, file.encrypted, Prompt::Allowed)?;
    let made = !pool.exists();
    if made {
        fs::create_dir(&pool).with_context(|| format!("cannot create {pool:?}"))?;
    }
    // The pool is whose its disks are, also when root recovers it.
    if let Some(disk) = members.iter().find_map(|member| member.path.directory()) {
        let label = disk.join(LABEL_NAME).metadata()?;
        if rustix::process::geteuid().is_root() && pool.metadata()?.uid() == 0 && label.uid() != 0 {
            std::os::unix::fs::chown(&pool, Some(label.uid()), Some(label.gid()))?;
        }
    }
    credentials::act_for(&pool.metadata()?);
    let in_use = || format!("the pool is in use: process {} has {pool:?}", PoolLock::holder(&pool));
    let _lock = PoolLock::try_take(&pool)?.with_context(in_use)?;
    let result = remake(file, &given, passphrase, note, report);
    if result.is_err() && made {
        let _ = fs::remove_dir_all(pool.join(INDEX));
        let _ = fs::remove_file(pool.join(LOCK)).and_then(|()| fs::remove_dir(&pool));
    }
    result
}

fn sort_out(paths: Vec<Location>, surveyor: Surveyor, note: Warn) -> Result<Given> {
    let (mut found, mut blanks) = (Vec::new(), Vec::new());
    for path in paths {
        match surveyor.survey(&path) {
            Err(error) => note(format!("passing over {path:?}: {}", error.root_cause())),
            Ok(DirectoryInfo { too_new: Some(why), .. }) => {
                bail!(PoolError::TooNew(path.to_string(), why))
            }
            Ok(DirectoryInfo { label: Some(label), commit_lsn, .. }) => {
                found.push(GivenDisk { path, label, commit_lsn })
            }
            Ok(_) => blanks.push(path),
        }
    }
    let first = found
        .first()
        .context("none of these directories is a disk of a pool; mount the disks first")?;
    if let Some(other) = found.iter().find(|other| other.label.pool != first.label.pool) {
        let (a, b) = (&first.path, &other.path);
        bail!("{a:?} and {b:?} are disks of different pools; give those of one");
    }

    found.sort_by_key(|disk| {
        (disk.label.slot, Reverse((disk.label.identity.generation, disk.commit_lsn)))
    });
    found.dedup_by(|older, newer| {
        let (slot, same) = (older.label.slot, older.label.slot == newer.label.slot);
        if same {
            note(format!("passing over {:?}: {:?} is disk {slot}", older.path, newer.path));
        }
        same
    });
    Ok(Given { members: found, blanks, were_searched: false })
}

/// The directory may hold what is left of this pool, but not another's.
fn check_pool(pool: &Path, id: PoolId, disks: &[PathBuf]) -> Result<()> {
    if let Some(disk) = pool.ancestors().find(|directory| directory.join(LABEL_NAME).exists()) {
        bail!("{disk:?} is a disk; the first argument is the pool's own directory");
    }
    match PoolFile::read(pool) {
        Ok(file) => {
            ensure!(file.id == id, "{pool:?} is another pool's directory; choose a new one")
        }
        Err(error) if error.is::<FrameError>() => return Err(error),
        Err(_) => check_empty(pool, |entry| {
            let name = entry.file_name().unwrap_or_default().to_string_lossy();
            let starts = [INDEX, LOCK, FOLLOWERS, "pool.", "control.", "coopfs", "disk"];
            starts.iter().any(|start| name.starts_with(start))
                || disks.iter().any(|disk| disk.starts_with(entry))
                || entry.join(LABEL_NAME).exists()
                // A spare, or a disk that was deleted.
                || entry.is_dir() && disks.iter().any(|disk| disk.starts_with(pool))
        })?,
    }
    Ok(())
}

fn remake(
    mut file: PoolFile,
    Given { members, blanks, were_searched }: &Given,
    passphrase: Option<&Passphrase>,
    note: Warn,
    report: impl Fn(Progress),
) -> Result<()> {
    let (pool, key) = (&file.pool.clone(), file.key.clone());
    let surveyor = Surveyor(key.as_ref());
    let entry = |disk: &GivenDisk| surveyor.entry(pool, &disk.path);
    let given: Vec<_> = members.iter().map(entry).try_collect()?;
    let slots =
        members.iter().map(|disk| disk.label.slot.index() + 1).fold(file.disks.len(), usize::max);
    file.disks.resize(slots.min(MAX_SLOTS), DiskEntry::default());
    for (disk, entry) in members.iter().zip(&given) {
        let place = file.disks.get_mut(disk.label.slot.index());
        *place.with_context(|| format!("{:?} has a bad label", disk.path))? = entry.clone();
    }

    // The index holds every file's name.
    fs::set_permissions(pool, Permissions::from_mode(0o700))?;
    let devices = file.open_devices(DiskSettings::OBSERVING)?;
    let (meter, amount) = (Meter::default(), |bytes| Amount { stripes: 0, bytes });
    let watch = |done, total: u64| {
        report(meter.set(TaskKind::Recover, amount(done), amount(total.saturating_sub(done))));
    };
    let directory = pool.join(INDEX);
    let index = IndexOptions { on_rebuild: Some(&watch), ..IndexOptions::at(&directory) };
    let opened = open_volume(&devices, index, Access::ReadOnly, passphrase);
    let layout = opened
        .and_then(|volume| Layout::read(&volume).inspect(|layout| layout.publish(&volume, &file)));
    devices.release_all();
    let layout = layout.map_err(|error| {
        let Failure { message, unavailable } = Failure::of(&error.into());
        let note = if unavailable { warnings::only_voters_count(&devices) } else { String::new() };
        Failure { message: message + &note, unavailable }
    })?;
    file.version = devices.features().version();
    file.disks.resize(devices.slots().len(), DiskEntry::default());
    let removed = devices.roster().with_role(Role::Removed);
    for slot in &removed {
        if let Some(path) = mem::take(&mut file.disks[slot.index()]).place(pool) {
            note(format!("passing over {path:?}: it was disk {slot}, since removed"));
        }
    }
    let is_vacant =
        |slot: &Slot| file.disks[slot.index()].path.is_none() && !removed.contains(slot);
    let vacant = Slot::first(file.disks.len()).filter(is_vacant).collect_vec();
    // Where it cannot be told which are meant for lost disks, only those count that the journal names.
    let are_meant = !were_searched && blanks.len() <= vacant.len();
    let is_named = |blank: &Location| layout.disks.iter().any(|entry| entry.is_at(pool, blank));
    let (blanks, stray): (Vec<_>, Vec<_>) =
        blanks.iter().cloned().partition(|it| are_meant || !vacant.is_empty() && is_named(it));
    stray
        .iter()
        .for_each(|path| note(format!("passing over {path:?}: it is none of the pool's disks")));
    let (recorded, spares) = (layout.disks.clone(), layout.spares.clone());

    // Disks that have moved may be copies, which must not take their originals' spares.
    let is_recorded = |given: &DiskEntry| recorded.iter().any(|known| known.path == given.path);
    let in_place = given.iter().any(is_recorded);
    let others = place_others(&file, &blanks, recorded, vacant.len())?;
    fill_slots(&mut file, vacant, others, &layout);
    // The journal does not know the empty directories that are new, and would not follow them.
    for (slot, entry) in Slot::first(file.disks.len()).zip(&file.disks) {
        if blanks.iter().any(|blank| entry.is_at(pool, blank)) && !layout.lists(entry, pool) {
            file.replacements.push(Replacement { slot, by: entry.clone() });
        }
    }
    let is_free = |spare: &DiskEntry| file.disks.iter().all(|disk| disk.path != spare.path);
    let place = |entry: &DiskEntry| {
        let place = entry.place(pool).filter(|_| entry.mount_point.is_some())?;
        Some(DiskDirectory::new(entry.name(pool), surveyor.filesystem(&place).ok().flatten()))
    };
    let new = file.replacements.iter().filter_map(|it| place(&it.by)).collect_vec();
    let old = given.iter().filter_map(place).collect_vec();
    for warning in warnings::of_new_disks(&new, &old, &devices.places()) {
        note(format!("warning: {warning}"));
    }
    file.spares = spares.into_iter().filter(|spare| in_place && is_free(spare)).collect();
    file.write()
}

/// A place goes to the slot that it is recorded for, whose domain it is in, or else to any that is left.
fn fill_slots(
    file: &mut PoolFile,
    mut vacant: Vec<Slot>,
    mut places: Vec<DiskEntry>,
    layout: &Layout,
) {
    vacant.retain(|slot| {
        let own = places.iter().position(|place| layout.disks.get(slot.index()) == Some(place));
        own.map(|at| file.disks[slot.index()] = places.remove(at)).is_none()
    });
    vacant.into_iter().zip(places).for_each(|(slot, place)| file.disks[slot.index()] = place);
}

/// Places for the disks that the file has none for yet, as far as any are known.
fn place_others(
    file: &PoolFile,
    blanks: &[Location],
    mut recorded: Vec<DiskEntry>,
    vacancies: usize,
) -> Result<Vec<DiskEntry>> {
    let (pool, given) =
        (&file.pool, file.disks.iter().filter(|it| it.path.is_some()).collect_vec());

    let mut take = |path: Option<Location>| {
        let at = recorded.iter().position(|entry| entry.place(pool) == path)?;
        Some(recorded.remove(at))
    };
    let moved = given.iter().filter(|entry| take(entry.place(pool)).is_none()).count();
    let mut others = Vec::new();
    for path in blanks {
        // Its recorded mount point keeps an unmounted disk from passing for an empty one.
        others.push(match take(Some(path.clone())) {
            Some(entry) => entry,
            None => {
                ensure!(path.directory().is_none_or(Path::is_dir), "{path:?} does not exist");
                if let Some(name) = file.surveyor().survey(path)?.occupant {
                    return Err(not_empty(path, name));
                }
                file.surveyor().entry(pool, path)?
            }
        });
    }
    recorded.retain(|entry| entry.path.is_some());
    // Disks that have moved may be copies, whose originals must not be drawn in. Nor can it be
    // told which of the recorded disks a new directory replaces.
    if moved > 0 || others.len() + recorded.len() > vacancies {
        recorded.retain(|entry| entry.mount_point.is_none());
    }
    recorded.sort_by_key(|entry| entry.directory(pool).is_some_and(|path| !path.exists()));
    others.extend(recorded);
    others.truncate(vacancies);
    Ok(others)
}
