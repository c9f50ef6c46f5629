//! Stripes in use, whose shards must not be deleted yet.

use std::collections::hash_map::Entry;

use crate::format::StripeId;
use crate::prelude::*;

#[derive(Default)]
pub struct Pins(Mutex<HashMap<StripeId, usize>>);

pub struct Pin {
    pins: Arc<Pins>,
    pub id: StripeId,
}

impl Pins {
    pub fn pin(self: &Arc<Self>, id: StripeId) -> Pin {
        *self.0.lock().entry(id).or_default() += 1;
        Pin { pins: self.clone(), id }
    }

    pub fn oldest(&self) -> Option<StripeId> {
        self.0.lock().keys().min().copied()
    }

    pub fn holds(&self, id: StripeId) -> bool {
        self.0.lock().contains_key(&id)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.pins.0.lock().entry(self.id) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
