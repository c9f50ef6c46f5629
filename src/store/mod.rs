//! Stripes on the pool's disks: sealing, reading, rebuilding, and the members' health.
//!
//! A stripe is written once and never changed. This layer keeps nothing durable about it: sealing
//! returns a [`StripeRecord`], which the layer above stores and passes back in.

mod drive;
mod enrol;
mod error;
mod fetch;
mod gather;
mod history;
mod members;
mod pins;
mod places;
mod read;
mod rebuild;
mod record;
mod relays;
mod roster;
mod seal;
mod shares;
mod space;
mod succession;
mod suspects;
mod table;
mod traffic;
mod verify;
mod watch;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

pub use drive::Drive;
pub use enrol::Place;
pub use error::{Result, StoreError};
pub use fetch::Early;
pub use gather::Run;
pub use history::{History, Lineage};
pub use members::{Members, Settings};
pub use pins::Pin;
pub use places::Places;
pub use read::join;
pub use rebuild::{Rebuilt, Scheme};
pub use record::{Placement, Purpose, StripeRecord};
pub use relays::Relay;
pub use roster::{Attachment, Member, Roster};
pub use seal::{Padded, Shortfall, stripe_capacity};
pub use shares::Shares;
pub use space::{Allowance, Writer};
pub use succession::Succession;
pub use suspects::Suspect;
pub use table::{Bay, Departure, Health};
pub use traffic::{Baselines, Flow, Traffic};

use crate::code::Geometry;
use crate::disk::{Disk, Object, PoolId, StripeId};

/// Disks that a write needs. Any `k` disks must include one that took it.
pub fn write_quorum(geometry: Geometry) -> usize {
    let (k, r) = (geometry.k(), geometry.r());
    if r == 1 { k.max(2) } else { k.max(r) + 1 }
}

pub struct Store {
    pub geometry: Geometry,
    pub members: Arc<Members>,
    pub pins: Arc<pins::Pins>,
    pub suspects: suspects::Suspects,
    pub relays: relays::Relays,
    fetcher: fetch::Fetcher,
    decoded: read::Decoded,
    round: Mutex<history::Round>,
    /// Read-locked while shards are stored, so that none slips past a copy's start or its end.
    successions: RwLock<Vec<Arc<succession::Heir>>>,
}

impl Store {
    /// Looks at each disk, named as users know it, and claims the members. Writes nothing.
    pub fn open(
        pool: PoolId,
        geometry: Geometry,
        disks: Vec<(String, Arc<dyn Disk>)>,
        settings: Settings,
    ) -> Result<Self> {
        let members = Members::new(pool, geometry, disks, settings);
        members.survey(settings.deadline);
        members.refuse_if_not_ours().inspect_err(|_| members.release_all())?;
        let (pins, suspects, relays, fetcher, decoded, round, successions) = Default::default();
        Ok(Self { geometry, members, pins, suspects, relays, fetcher, decoded, round, successions })
    }

    pub fn deadline(&self) -> Duration {
        self.members.settings.deadline
    }

    /// Whether every slot has a disk that takes writes.
    pub fn is_complete(&self) -> bool {
        self.members.roster().count() == self.geometry.n()
    }

    pub fn write_quorum(&self) -> usize {
        write_quorum(self.geometry)
    }

    /// Says why the pool cannot be written to right now, if it cannot.
    pub fn check_write_quorum(&self) -> Result<()> {
        self.members.refuse_if_read_only()?;
        let (have, need) = (self.members.roster().count(), self.write_quorum());
        if have < need { Err(StoreError::NoQuorum { have, need }) } else { Ok(()) }
    }

    /// The disks that can be read, unless there are too few of them.
    pub fn available(&self) -> Result<Roster> {
        let roster = self.members.readers();
        match roster.count() {
            have if have < self.geometry.k() => {
                Err(StoreError::Unavailable { have, need: self.geometry.k() })
            }
            _ => Ok(roster),
        }
    }

    /// Deletes the shards of stripes that nothing names any more. What a disk misses here is
    /// found when it is next audited.
    pub fn delete(&self, stripes: &[StripeId]) {
        if stripes.is_empty() || self.available().is_err() {
            return;
        }
        let roster = self.members.roster();
        for stripes in stripes.chunks(32) {
            let stripes: Arc<[StripeId]> = stripes.into();
            let results = self.members.on_each(roster.iter(), move |disk| {
                let results = stripes.iter().map(|&id| disk.delete(Object::Shard(id)));
                results.fold(Ok(()), crate::disk::Result::and).and_then(|()| disk.space())
            });
            for (member, result) in results {
                match result {
                    Ok(space) => self.members.set_space(&member.drive, space),
                    Err(error) => log::warn!("cannot delete from disk {}: {error}", member.slot),
                }
            }
        }
    }
}
