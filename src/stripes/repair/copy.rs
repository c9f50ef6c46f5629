//! Copies shards whose disks work to the disks that are to have them instead.

use super::StripeRepair;
use crate::backend::{self, DiskError};
use crate::devices::{Member, Priority};
use crate::prelude::*;
use crate::stripes::traffic::Flow;

enum CopyFailure {
    Source(DiskError),
    Target(DiskError),
}

impl StripeRepair<'_> {
    /// Afterwards no node is both good and lacking. One whose source fails is left to be rebuilt.
    pub(super) fn copy_good_shards(&mut self) {
        let moving =
            self.lacking.iter().filter_map(|(node, &to)| Some((*node, *self.good.get(node)?, to)));
        for (node, source, target) in moving.collect_vec() {
            match self.copy(node, source, target) {
                Ok(()) => {
                    let bytes = self.stripe.shard(node).len as u64;
                    self.done.copied_bytes += bytes;
                    self.done.flows.push(Flow { from: source.slot, to: target.slot, bytes });
                    self.installed(node);
                }
                Err(CopyFailure::Source(error)) => self.helper_failed(node, &error),
                Err(CopyFailure::Target(error)) => self.newcomer_failed(node, error),
            }
        }
    }

    /// The copy is read back from its medium, since the source is about to be deleted.
    fn copy(&self, node: usize, source: &Member, target: &Member) -> Result<(), CopyFailure> {
        let (devices, shard) = (self.store.devices(), self.stripe.shard(node));
        if !self.copy_directly(node, source, target).map_err(CopyFailure::Target)? {
            let read =
                devices.submit_as(Priority::Background, source, move |disk| disk.read_cold(shard));
            let blocks = read.wait().map_err(CopyFailure::Source)?;
            let store = devices.submit_as(Priority::Background, target, move |disk| {
                shard.install(disk, blocks.all())
            });
            store.wait().map_err(CopyFailure::Target)?;
        }
        let check =
            devices.submit_as(Priority::Background, target, move |disk| disk.check_cold(shard));
        check.wait().map_err(CopyFailure::Target)
    }

    /// Returns whether both are servers, and the target could fetch the shard by itself.
    fn copy_directly(
        &self,
        node: usize,
        source: &Member,
        target: &Member,
    ) -> backend::Result<bool> {
        let (relays, pair, shard) =
            (self.store.relays(), (source.slot, target.slot), self.stripe.shard(node));
        let Some(address) = source.device.server().filter(|_| target.is_server()).cloned() else {
            return Ok(false);
        };
        let is_tried = !relays.is_needed(pair);
        if is_tried {
            let copy = self.store.devices().submit_as(Priority::Background, target, move |disk| {
                disk.copy_from(&address, shard)
            });
            match copy.wait() {
                Err(DiskError::Undelivered(_)) => {}
                result => return result.map(|()| relays.note_direct(pair)).map(|()| true),
            }
        }
        relays.note_carried(pair, shard.len as u64, is_tried);
        Ok(false)
    }
}
