//! Stripes on the pool's disks: packing, sealing, reading, verifying and repairing them.
//!
//! A stripe is written once and never changed. This layer keeps nothing durable about it: sealing
//! returns a [`StripeRecord`], which the layers above store and pass back in.

mod codec;
mod decode;
mod fetch;
mod mirror;
mod pack;
mod pins;
mod prefetch;
mod read;
mod relays;
mod repair;
mod seal;
mod stripe;
mod traffic;
mod unpack;
mod verify;
mod window;

pub use decode::concat_pieces;
pub use mirror::{FrozenMirrors, Mirror};
pub use pins::{Pin, Pins};
pub use prefetch::Prefetch;

pub use pack::{Packer, unpack};
pub use read::StripeRead;
pub use relays::{Relay, Relays};
pub use repair::{RepairOutcome, Scheme, repair_stripe};
pub use seal::{PaddedStripe, Shortfall, StripeWriter, stripe_capacity};
pub use stripe::Stripe;
pub use traffic::{Flow, predict_traffic};
pub use unpack::Unpacker;
pub use verify::verify_stripe;

use crate::devices::DeviceSet;
use crate::prelude::*;

/// The parts that work on stripes. Whoever reads, verifies or repairs a stripe keeps it pinned.
pub struct StripeStore {
    devices: Arc<DeviceSet>,
    writer: StripeWriter,
    reader: Unpacker,
    pins: Arc<Pins>,
    relays: Relays,
}

impl StripeStore {
    pub fn new(devices: Arc<DeviceSet>) -> Arc<Self> {
        let (writer, reader) = (StripeWriter::new(devices.clone()), Unpacker::new(devices.clone()));
        Arc::new(Self { devices, writer, reader, pins: Arc::default(), relays: Relays::default() })
    }

    pub fn devices(&self) -> &Arc<DeviceSet> {
        &self.devices
    }

    pub fn writer(&self) -> &StripeWriter {
        &self.writer
    }

    pub fn reader(&self) -> &Unpacker {
        &self.reader
    }

    pub fn pins(&self) -> &Arc<Pins> {
        &self.pins
    }

    pub fn relays(&self) -> &Relays {
        &self.relays
    }
}
