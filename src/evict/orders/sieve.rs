//! SIEVE: a hand walks from old to new, spares each entry that was used since it last passed, and
//! stops at the first that was not. Nothing is ever moved.

use crate::evict::EvictionOrder;
use crate::evict::lists::Lists;

#[derive(Default)]
pub(super) struct Sieve {
    used: Lists<bool, 1>,
    hand: Option<u32>,
}

impl EvictionOrder for Sieve {
    fn insert(&mut self, slot: u32, _: u64) {
        self.used.push(0, slot, false);
    }

    fn touch(&mut self, slot: u32) {
        self.used[slot] = true;
    }

    fn victim(&mut self, _: u64) -> Option<u32> {
        loop {
            let slot = *self.hand.insert(self.hand.or_else(|| self.used.oldest(0))?);
            if !std::mem::take(&mut self.used[slot]) {
                return Some(slot);
            }
            self.hand = self.used.newer_than(slot);
        }
    }

    fn remove(&mut self, slot: u32, _: bool) {
        if self.hand == Some(slot) {
            self.hand = self.used.newer_than(slot);
        }
        self.used.remove(slot);
    }
}
