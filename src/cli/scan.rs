//! What `scan` has found, in words.

use std::fmt::Display;

use super::text::{command_line, table};
use crate::admin::{FoundPool, Scan};
use crate::prelude::*;
use crate::sys::printable;

impl Display for Scan {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.pools.is_empty() {
            true => writeln!(f, "no pool or disk was found; are the disks mounted?"),
            false => write!(f, "{}", self.pools.iter().format("\n")),
        }
    }
}

impl Display for FoundPool {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { id, format_version, geometry, .. } = self;
        let encrypted = if self.encrypted { ", encrypted" } else { "" };
        writeln!(
            f,
            "pool {}: made with {geometry}; format version {format_version}{encrypted}",
            id.0
        )?;
        for directory in &self.directories {
            writeln!(f, "its directory is {}", printable(directory))?;
        }
        let rows = self.disks.iter().map(|disk| {
            let note = if disk.superseded { " (replaced, or an older copy)" } else { "" };
            vec![disk.slot.to_string(), printable(&disk.path) + note]
        });
        if !self.disks.is_empty() {
            writeln!(f, "{}", table(&[">slot", "path"], rows))?;
        }
        let current = self.disks.iter().filter(|disk| !disk.superseded).unique_by(|disk| disk.slot);
        let paths = current.map(|disk| disk.path.clone()).collect_vec();
        let (text, command) = match self.directories.first() {
            Some(directory) => ("to see its state", vec!["status".into(), directory.clone()]),
            None if paths.len() < geometry.k() => {
                return writeln!(
                    f,
                    "it takes {} disks to open such a pool; scan where the others are too",
                    geometry.k()
                );
            }
            None => (
                "if its directory is lost",
                [vec!["recover".into(), "NEW_DIR".into()], paths].concat(),
            ),
        };
        writeln!(f, "{text}: coopfs {}", command_line(&command))
    }
}
