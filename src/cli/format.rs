//! Makes a pool, and says what it can hold and survive.

use anyhow::{Result, ensure};

use super::args::FormatArgs;
use super::geometry::{domains_that_may_fail, losses_that_stop_writes, one_disk_traffic};
use super::plan::explain;
use super::text::{UsageError, print, size, warn_of};
use crate::admin::{Disks, NewPool, create_pool, credential, new_passphrase};
use crate::devices::placement::{Disk, Usable};
use crate::format::MAX_SLOTS;
use crate::prelude::*;

pub fn run(
    FormatArgs { pool, paths, disks, shape, domains, compress, encrypt, passphrase_file, key }: FormatArgs,
) -> Result<()> {
    let passphrase_file = passphrase_file.or_else(credential);
    let passphrase = || new_passphrase(passphrase_file.as_deref(), "--passphrase-file");
    let count = disks.unwrap_or(paths.len());
    ensure!(count <= MAX_SLOTS, UsageError(format!("a pool has at most {MAX_SLOTS} disks")));
    let disks = if disks.is_some() { Disks::Simulated(count) } else { Disks::At(paths) };
    let new = NewPool {
        disks,
        domains,
        key_file: key.key_file.as_deref(),
        compress,
        passphrase: encrypt.then_some(&passphrase),
        geometry_on: &|disks: &[Disk]| shape.on(disks),
    };
    let (geometry, disks) = create_pool(&pool, new, &warn_of)?;

    let (n, k, r, usable) =
        (geometry.n(), geometry.k(), geometry.r(), Usable::of(&disks, geometry));
    let mut lines = vec![
        format!("formatted {pool:?} with {geometry}"),
        format!(
            "any {r} of its {count} disks may fail, and {}% of their space holds data",
            100 * k / n
        ),
        format!("it holds {}; {}", size(usable.usable_bytes), explain(&usable, geometry)),
    ];
    let domains = disks.iter().map(|disk| disk.domain).unique().count();
    if (2..count).contains(&domains) {
        lines.push(format!(
            "{} of its {domains} failure domains may fail",
            domains_that_may_fail(&disks, geometry, r)
        ));
    }
    lines.push(match losses_that_stop_writes(geometry) {
        _ if count > n => "writes go to the other disks while some are away".into(),
        1 => "writes stop once 1 disk is away, until one is back or rebuilt".into(),
        away => format!("writes stop once {away} disks are away, until one is back or rebuilt"),
    });
    if let [best, next, ..] = shape.ranked(n)?[..] {
        let [ours, theirs] = [best, next].map(one_disk_traffic);
        lines.push(format!(
            "repairing one disk moves {ours:.2} bytes for each; the runner-up, -d {} --repair-group {}, moves {theirs:.2}",
            next.d(),
            next.h()
        ));
    }
    lines.extend(encrypt.then(|| {
        "it is encrypted; keep the passphrase safe, since nothing can be recovered without it"
            .into()
    }));
    print(lines.join("\n") + "\n")?;
    Ok(())
}
