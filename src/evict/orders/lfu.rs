//! Evicts the entry with the fewest uses since it arrived, and among those the least recently used.

use crate::evict::EvictionOrder;
use crate::evict::lists::Lists;

/// Counting stops here, which keeps the search for the lowest count constant.
const COUNTS: usize = 64;

/// A list for each count.
#[derive(Default)]
pub(super) struct Lfu(Lists<(), COUNTS>);

impl EvictionOrder for Lfu {
    fn insert(&mut self, slot: u32, _: u64) {
        self.0.push(0, slot, ());
    }

    fn touch(&mut self, slot: u32) {
        self.0.renew((self.0.list_of(slot) + 1).min(COUNTS - 1), slot);
    }

    fn victim(&mut self, _: u64) -> Option<u32> {
        self.0.oldest_of_all()
    }

    fn remove(&mut self, slot: u32, _: bool) {
        self.0.remove(slot);
    }
}
