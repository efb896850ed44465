//! Evicts any entry, each as likely as the next.

use crate::evict::EvictionOrder;

#[derive(Default)]
pub(super) struct Random {
    slots: Vec<u32>,
    /// For each slot, its place in `slots`.
    places: Vec<u32>,
}

impl EvictionOrder for Random {
    fn insert(&mut self, slot: u32, _: u64) {
        self.places.resize(self.places.len().max(slot as usize + 1), 0);
        self.places[slot as usize] = self.slots.len() as u32;
        self.slots.push(slot);
    }

    fn touch(&mut self, _: u32) {}

    fn victim(&mut self, _: u64) -> Option<u32> {
        fastrand::choice(&self.slots).copied()
    }

    fn remove(&mut self, slot: u32, _: bool) {
        let place = self.places[slot as usize];
        self.slots.swap_remove(place as usize);
        if let Some(&moved) = self.slots.get(place as usize) {
            self.places[moved as usize] = place;
        }
    }
}
