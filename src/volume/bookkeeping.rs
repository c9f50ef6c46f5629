//! Records which disk fills each slot, the faults that were found on it, and what repairs have
//! done.

use super::stripe_table::{StripeEditor, StripeTable};
use crate::code::Method;
use crate::devices::{BadShard, DeviceSet};
use crate::error::Result;
use crate::format::{Generation, MemberRecord, Slot, StripeId, keys};
use crate::kv::Txn;
use crate::stripes::{RepairOutcome, Stripe};

/// Part of every commit, so that no stripe's record names a disk that the journal does not.
pub fn record_members(txn: &mut Txn, devices: &DeviceSet) -> Result<()> {
    for (slot, info) in Slot::first(devices.geometry().n()).zip(devices.slots()) {
        let recorded = txn.get(&keys::member(slot))?.map(|member| member.identity);
        if let Some(identity) = info.identity.filter(|&identity| Some(identity) != recorded) {
            let member = MemberRecord {
                identity,
                checksum_errors: 0,
                read_errors: 0,
                audited_to: StripeId::default(),
            };
            txn.put(keys::member(slot), &member);
        }
    }
    Ok(())
}

/// Marks the shards that were reported bad as lacking, which is what queues them for repair.
pub fn record_faults(txn: &mut Txn, devices: &DeviceSet) -> Result<()> {
    let reports = devices.faults().take();
    for (slot, count) in reports.other_files {
        count_errors(txn, slot, count, 0)?;
    }
    for BadShard { stripe, slot, holder, corrupt } in reports.shards {
        let record = StripeTable::of(txn).get(stripe)?;
        let Some(node) = record.and_then(|it| it.node_held_by(slot, holder)) else { continue };
        StripeEditor::of(txn).set_holders(stripe, &[(node, Generation::NONE)])?;
        let fault = if corrupt { "corrupt" } else { "missing or unreadable" };
        log::warn!("stripe {stripe} is {fault} on disk {slot}");
        count_errors(txn, slot, corrupt.into(), (!corrupt).into())?;
    }
    Ok(())
}

fn count_errors(txn: &mut Txn, slot: Slot, checksum: u64, read: u64) -> Result<()> {
    if let Some(mut member) = txn.get(&keys::member(slot))? {
        member.checksum_errors += checksum;
        member.read_errors += read;
        txn.put(keys::member(slot), &member);
    }
    Ok(())
}

/// Records the shards that a repair of this stripe has stored, and its traffic.
pub fn record_repair(txn: &mut Txn, stripe: Stripe, rebuilt: &RepairOutcome) -> Result<()> {
    StripeEditor::of(txn).set_holders(stripe.id, &rebuilt.installed)?;
    let mut totals = txn.get(&keys::repair_totals())?.unwrap_or_default();
    totals.abandoned_bytes += rebuilt.abandoned_bytes;
    match rebuilt.completed {
        Some((Method::Cooperative, traffic)) => {
            totals.cooperative += traffic;
            totals.reed_solomon.add(stripe.record.code, traffic.rebuilt_bytes);
        }
        Some((Method::Single, traffic)) => totals.single += traffic,
        Some((Method::Decode, traffic)) => totals.decode += traffic,
        None if rebuilt.abandoned_bytes == 0 => return Ok(()),
        None => {}
    }
    txn.put(keys::repair_totals(), &totals);
    Ok(())
}
