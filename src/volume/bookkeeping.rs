//! Records which disk fills each slot, the faults that were found on it, and what repairs have
//! done.

use super::stripe_table::{StripeEditor, StripeTable};
use crate::code::Method;
use crate::devices::{BadShard, DeviceSet, SlotInfo};
use crate::error::Result;
use crate::format::{Generation, MemberRecord, ShardRecord, Slot, StripeId, keys};
use crate::kv::Txn;
use crate::stripes::{RepairOutcome, Stripe};

/// Part of every commit, so that no stripe's record names a disk that the journal does not.
pub fn record_members(txn: &mut Txn, devices: &DeviceSet) -> Result<()> {
    for info @ SlotInfo { slot, record, .. } in &devices.slots() {
        let slot = *slot;
        if txn.get(&keys::disk(slot))?.as_ref() != Some(record) {
            txn.put(keys::disk(slot), record);
        }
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
        let Some(record) = StripeTable::of(txn).get(stripe)? else { continue };
        let Some(node) = record.node_held_by(slot, holder) else { continue };
        let lacking = ShardRecord { holder: Generation::NONE, ..record.shards[node] };
        StripeEditor::of(txn).set_shards(stripe, &[(node, lacking)])?;
        let fault = if corrupt { "corrupt" } else { "missing or unreadable" };
        log::warn!("stripe {stripe} is {fault} on disk {slot}");
        count_errors(txn, slot, corrupt.into(), (!corrupt).into())?;
    }
    Ok(())
}

pub fn clear_errors(txn: &mut Txn, slot: Slot) -> Result<()> {
    if let Some(mut member) = txn.get(&keys::member(slot))? {
        (member.checksum_errors, member.read_errors) = (0, 0);
        txn.put(keys::member(slot), &member);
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

/// Records the shards that a repair or a move of this stripe has stored, and its traffic.
pub fn record_repair(
    txn: &mut Txn,
    devices: &DeviceSet,
    stripe: Stripe,
    rebuilt: &RepairOutcome,
) -> Result<()> {
    StripeEditor::of(txn).set_shards(stripe.id, &rebuilt.installed)?;
    for (node, shard) in &rebuilt.installed {
        let old = stripe.record.shards[*node].slot;
        (shard.slot != old).then(|| discard_source(txn, devices, stripe.id, old)).transpose()?;
    }
    count_repair(txn, stripe, rebuilt)
}

fn discard_source(txn: &mut Txn, devices: &DeviceSet, id: StripeId, slot: Slot) -> Result<()> {
    if devices.writable().contains(slot) {
        return txn.discard(id, [slot]);
    }
    // It may never return, so it is listed whole if it does, and needs no key for each shard meanwhile.
    let audited_to = StripeId::default();
    if let Some(member) = txn.get(&keys::member(slot))?.filter(|it| it.audited_to != audited_to) {
        txn.put(keys::member(slot), &MemberRecord { audited_to, ..member });
    }
    Ok(())
}

fn count_repair(txn: &mut Txn, stripe: Stripe, rebuilt: &RepairOutcome) -> Result<()> {
    let mut totals = txn.get(&keys::repair_totals())?.unwrap_or_default();
    totals.abandoned_bytes += rebuilt.abandoned_bytes;
    totals.copied_bytes += rebuilt.copied_bytes;
    match rebuilt.completed {
        Some((Method::Cooperative, traffic)) => {
            totals.cooperative += traffic;
            totals.reed_solomon.add(stripe.record.code, traffic.rebuilt_bytes);
        }
        Some((Method::Single, traffic)) => totals.single += traffic,
        Some((Method::Decode, traffic)) => totals.decode += traffic,
        None if rebuilt.abandoned_bytes + rebuilt.copied_bytes == 0 => return Ok(()),
        None => {}
    }
    txn.put(keys::repair_totals(), &totals);
    Ok(())
}
