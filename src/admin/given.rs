//! Finds the disks that `recover` is given, also where it is given only their mount points.

use anyhow::{Result, ensure};

use super::Warn;
use super::directories::resolve_directory;
use super::location::resolve_location;
use super::mount_point::pool_directory;
use super::pool_file::PoolFile;
use super::scan::Findings;
use crate::backend::LABEL_NAME;
use crate::format::Location;
use crate::prelude::*;

pub struct GivenLocations {
    pub locations: Vec<Location>,
    /// Whether disks were found below what was given. An empty directory is then likely to be a mount point
    /// with nothing on it, and no place for a rebuild.
    pub were_searched: bool,
}

pub fn find_given_disks(pool: &Path, typed: &[PathBuf], note: Warn) -> Result<GivenLocations> {
    let pool = resolve_directory(&pool_directory(pool), None)?;
    let (mut locations, mut below, mut at) = (Vec::new(), Findings::default(), Findings::default());
    for path in typed {
        let location = resolve_location(path, Some(&pool))?;
        let before = below.disks.len();
        match location.directory().filter(|it| it.is_dir()) {
            Some(directory) if directory.join(LABEL_NAME).exists() => at.search(directory),
            Some(directory) => below.search(directory),
            None => {}
        }
        locations.extend((below.disks.len() == before).then_some(location));
    }
    // Mount points may hold the disks of several pools.
    let known = PoolFile::read(&pool)
        .ok()
        .map(|file| file.id)
        .or(at.disks.first().map(|(_, label, _)| label.pool));
    let (own, others): (Vec<_>, Vec<_>) =
        below.disks.into_iter().partition(|(_, label, _)| known.is_none_or(|id| id == label.pool));
    others
        .iter()
        .for_each(|(path, ..)| note(format!("passing over {path:?}: it is another pool's disk")));
    ensure!(
        own.iter().map(|(_, label, _)| label.pool).all_equal(),
        "these directories hold disks of several pools; `coopfs scan` lists them, with the command for each"
    );
    let were_searched = !own.is_empty();
    for (path, ..) in own {
        let disk = Location::Directory(path);
        locations.extend((!locations.contains(&disk)).then_some(disk));
    }
    Ok(GivenLocations { locations, were_searched })
}
