//! ARC and CAR: entries used once and entries used again are kept apart, and the ghosts of each side
//! move the border between them. ARC keeps each side in LRU order; CAR lets a clock stand in for that.

use crate::evict::EvictionOrder;
use crate::evict::ghosts::Ghosts;
use crate::evict::lists::Lists;

pub(super) type Arc = TwoSides<false>;
pub(super) type Car = TwoSides<true>;

const ONCE: usize = 0;
const AGAIN: usize = 1;

#[derive(Clone, Default)]
struct Entry {
    identity: u64,
    used: bool,
}

#[derive(Default)]
pub(super) struct TwoSides<const CLOCK: bool> {
    sides: Lists<Entry, 2>,
    ghosts: [Ghosts; 2],
    /// How many entries `ONCE` should have.
    border: f64,
    size: usize,
}

impl<const CLOCK: bool> TwoSides<CLOCK> {
    /// Where the border goes if `incoming` is a ghost: toward the side that let it go too soon.
    fn border_after(&self, incoming: u64) -> Option<f64> {
        let side = [ONCE, AGAIN].into_iter().find(|&side| self.ghosts[side].contains(incoming))?;
        let step = (self.ghosts[1 - side].len() as f64 / self.ghosts[side].len() as f64).max(1.0);
        Some((self.border + if side == ONCE { step } else { -step }).clamp(0.0, self.size as f64))
    }
}

impl<const CLOCK: bool> EvictionOrder for TwoSides<CLOCK> {
    fn insert(&mut self, slot: u32, identity: u64) {
        let border = self.border_after(identity);
        if let Some(border) = border {
            self.border = border;
            self.ghosts.iter_mut().for_each(|ghosts| _ = ghosts.take(identity));
        }
        self.sides.push(
            if border.is_some() { AGAIN } else { ONCE },
            slot,
            Entry { identity, used: false },
        );
        // `ONCE` and its ghosts span at most the capacity, and everything together twice that.
        self.ghosts[ONCE].truncate(self.size.saturating_sub(self.sides.len(ONCE)));
        let others = self.sides.len(ONCE) + self.sides.len(AGAIN) + self.ghosts[ONCE].len();
        self.ghosts[AGAIN].truncate(self.size.saturating_mul(2).saturating_sub(others));
    }

    fn touch(&mut self, slot: u32) {
        if CLOCK { self.sides[slot].used = true } else { self.sides.renew(AGAIN, slot) }
    }

    fn victim(&mut self, incoming: u64) -> Option<u32> {
        let border = self.border_after(incoming).filter(|_| !CLOCK).unwrap_or(self.border);
        let tie_goes_to_once = CLOCK || self.ghosts[AGAIN].contains(incoming);
        loop {
            let once = self.sides.len(ONCE) as f64;
            let side =
                if once > border || (once == border && tie_goes_to_once) { ONCE } else { AGAIN };
            let slot = self.sides.oldest(side).or_else(|| self.sides.oldest(1 - side))?;
            if !std::mem::take(&mut self.sides[slot].used) {
                return Some(slot);
            }
            self.sides.renew(AGAIN, slot);
        }
    }

    fn remove(&mut self, slot: u32, evicted: bool) {
        let side = self.sides.remove(slot);
        if evicted {
            self.ghosts[side].push(self.sides[slot].identity, (), self.size.saturating_mul(2));
        }
    }

    fn resize(&mut self, entries: usize) {
        self.size = entries;
    }
}
