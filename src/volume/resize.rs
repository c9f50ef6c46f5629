//! Begins, ends and cancels the long changes to a pool's shape: removing disks, rebalancing and
//! reshaping. Each is an intent in the journal. The tasks that carry them out are a layer up.

use super::Volume;
use super::membership::check_dispensable;
use super::upgrade::check_format_2;
use crate::code::Geometry;
use crate::devices::placement::{Disk, Goal, Spread, plan_moves};
use crate::error::{PoolError, Result};
use crate::format::{PlacementTotals, Reshaping, Role, Shape, Slot, StripeId, keys};
use crate::kv::Txn;
use crate::prelude::*;

/// Fails unless the pool's format allows any of this, and it can be written.
pub fn check_may_resize(volume: &Volume) -> Result<()> {
    volume.devices().probe_all(volume.devices().timeout());
    check_format_2(volume)
}

/// Gives disks a role, durably.
pub fn set_role(volume: &Volume, slots: &[Slot], role: Role) -> Result<()> {
    slots
        .iter()
        .for_each(|&slot| volume.devices().roster().update(slot, |record| record.role = role));
    commit_shape(volume)
}

fn commit_shape(volume: &Volume) -> Result<()> {
    let committed = volume.committer.with_retries(|| volume.committer.commit_now());
    committed.map_err(|why| PoolError::NotDurable(why.to_string()))?;
    volume.committer.replicate_journal()
}

/// Fails unless all that is on these disks, and on those that are being removed, fits on the others.
pub fn check_drain(volume: &Volume, slots: &[Slot]) -> Result<()> {
    let (load, geometry) = (volume.space().load()?, volume.devices().geometry());
    let mut disks = load.disks;
    slots.iter().for_each(|slot| disks[slot.index()].role = Role::Draining);
    check_wide_enough(&disks, geometry)?;
    // Stripes of an earlier geometry may be wider.
    let is_leaving =
        |slot: &Slot| disks.get(slot.index()).is_some_and(|it| it.role == Role::Draining);
    let widths =
        load.groups.iter().filter(|it| it.slots.iter().any(is_leaving)).map(|it| it.slots.len());
    if let Some(width) = widths.max().filter(|&width| width > count_open(&disks)) {
        return Err(PoolError::WiderStripes(width));
    }
    match plan_moves(&disks, geometry, &load.groups, Goal::Drain).lacking {
        0 => Ok(()),
        lacking => Err(PoolError::NoRoom(lacking)),
    }
}

/// Whether the pool now survives a domain's failure, and would not without these disks.
pub fn loses_domain_tolerance(volume: &Volume, slots: &[Slot]) -> bool {
    let (mut disks, geometry) = (volume.devices().roster().disks(&[]), volume.devices().geometry());
    let before = Spread::loosest_when_all_are_back(&disks, geometry);
    slots.iter().for_each(|slot| disks[slot.index()].role = Role::Draining);
    Spread::loosest_when_all_are_back(&disks, geometry) != before
}

pub fn begin_drain(volume: &Volume, slots: &[Slot]) -> Result<()> {
    check_may_resize(volume)?;
    volume.committer.seal_all()?;
    volume.commit_and_delete()?;
    for &slot in slots.iter().filter(|&&slot| !volume.devices().readable().contains(slot)) {
        check_dispensable(volume, slot).map_err(|error| match error {
            PoolError::StillNeeded(slot) => PoolError::NeededToRemove(slot),
            error => error,
        })?;
    }
    check_drain(volume, slots)?;
    set_role(volume, slots, Role::Draining)
}

/// Lets go of the disks that hold neither a shard nor a seat any more, and returns whether those are all.
pub fn finish_drain(volume: &Volume) -> Result<bool> {
    let (roster, draining) =
        (volume.devices().roster(), volume.devices().roster().with_role(Role::Draining));
    wait_for_seals(volume)?;
    volume.commit_and_delete()?;
    volume.committer.replicate_journal()?;
    let placements = volume.stripe_table(|table| table.placements())?;
    let is_empty = |slot: &Slot| {
        !roster.voters().contains(*slot)
            && placements.iter().all(|(it, _)| !it.slots().contains(slot))
    };
    let empty = draining.iter().copied().filter(is_empty).collect_vec();
    if !empty.is_empty() {
        // Their last stamps say who has their seats.
        volume.stamper().restamp_and_trim();
        set_role(volume, &empty, Role::Removed)?;
        empty.iter().for_each(|slot| log::info!("disk {slot} is removed"));
    }
    Ok(empty.len() == draining.len())
}

/// Returns once every stripe that was placed before the call has its record.
fn wait_for_seals(volume: &Volume) -> Result<()> {
    volume.merger.wait();
    drop(volume.checkpointer.running.lock());
    volume.committer.seal_all()
}

pub fn set_rebalancing(volume: &Volume, is_wanted: bool) -> Result<()> {
    volume.update(|txn| {
        if is_wanted {
            txn.put(keys::rebalancing(), &())
        } else {
            txn.delete(keys::rebalancing())
        }
        Ok::<_, PoolError>(())
    })?;
    volume.commit()
}

pub fn reshaping(volume: &Volume) -> Result<Option<Reshaping>> {
    Ok(volume.get(&keys::shape())?.and_then(|shape| shape.reshaping))
}

/// Fails unless all data would fit in stripes of this geometry, with room for one more checkpoint.
pub fn check_reshape(volume: &Volume, geometry: Geometry) -> Result<()> {
    let load = volume.space().load()?;
    check_wide_enough(&load.disks, geometry)?;
    if !Spread::is_safe_now(&load.disks, geometry) {
        return Err(PoolError::DisksAway);
    }
    let bytes = volume.space().pool_space()?.used + volume.live_journal().checkpoint_bytes();
    let needed = super::space::shard_file_bytes(geometry, bytes);
    let fits =
        Spread::tightest(&load.disks, geometry).capacity(&load.disks, |disk| disk.room.limit);
    match needed.saturating_sub(fits) {
        0 => Ok(()),
        each => Err(PoolError::NoRoom(each.saturating_mul(geometry.n() as u64))),
    }
}

/// New stripes have this geometry from now on. It takes the place of a reshape that is under way.
pub fn begin_reshape(volume: &Volume, geometry: Geometry) -> Result<()> {
    check_may_resize(volume)?;
    let (current, earlier) = (volume.devices().geometry(), reshaping(volume)?);
    if earlier.is_some() && current == geometry {
        return Ok(());
    }
    // What has been accepted has room set aside for the old geometry.
    volume.committer.seal_all()?;
    volume.commit_and_delete()?;
    check_reshape(volume, geometry)?;
    set_shape(
        volume,
        Shape { geometry, reshaping: Some(earlier.map_or(current, |it| it.from).into()) },
    )
}

/// The first step of a reshape, after which it is known which stripes it has to look at.
pub fn bound_reshape(volume: &Volume) -> Result<(StripeId, PlacementTotals)> {
    let end = volume.quorum().next_stripe_id().ok_or(PoolError::ReadOnly)?;
    wait_for_seals(volume)?;
    let mut total = PlacementTotals::default();
    for (_, more) in volume.stripe_table(|table| table.placements())? {
        total = PlacementTotals {
            stripes: total.stripes + more.stripes,
            bytes: total.bytes + more.bytes,
        };
    }
    Ok((end, total))
}

/// Notes how far the reshape has come, or with `None` that it has ended.
pub fn advance_reshape(volume: &Volume, reshaping: Option<Reshaping>) -> Result<()> {
    volume.update(|txn| put_shape(txn, Shape { geometry: volume.devices().geometry(), reshaping }))
}

/// New stripes get the old geometry again, unless too few disks are left for that. If some stripes have
/// lost parity, a reshape back to it begins.
pub fn cancel_reshape(volume: &Volume, Reshaping { from, .. }: Reshaping) -> Result<()> {
    let (roster, current) = (volume.devices().roster(), volume.devices().geometry());
    let staying = roster.with_role(Role::Active).len() + roster.with_role(Role::Out).len();
    let geometry = if staying >= from.n() { from } else { current };
    set_shape(
        volume,
        Shape {
            geometry,
            reshaping: (current.r() < geometry.r()).then(|| Reshaping::from(geometry)),
        },
    )
}

fn set_shape(volume: &Volume, shape: Shape) -> Result<()> {
    volume.kv.update(|txn| put_shape(txn, shape))?;
    volume.devices().roster().set_geometry(shape.geometry);

    commit_shape(volume)
}

fn put_shape(txn: &mut Txn, shape: Shape) -> Result<()> {
    txn.put(keys::shape(), &shape);
    Ok(())
}

/// Fails unless a stripe could get all its shards on disks that are to stay.
pub fn check_wide_enough(disks: &[Disk], geometry: Geometry) -> Result<()> {
    let (have, need) = (count_open(disks), geometry.n());
    if have < need { Err(PoolError::TooNarrow { have, need }) } else { Ok(()) }
}

fn count_open(disks: &[Disk]) -> usize {
    disks.iter().filter(|disk| disk.is_open()).count()
}
