//! LIRS: nearly all room goes to *hot* entries. A cold one turns hot only if it is used twice within
//! the time that the stalest hot entry has gone unused, so loops and scans cannot flush the cache.
//!
//! The paper keeps a stack to tell that. A time stamp on each entry and ghost tells the same.

use crate::evict::EvictionOrder;
use crate::evict::ghosts::Ghosts;
use crate::evict::lists::Lists;

const COLD: usize = 0;
const HOT: usize = 1;

#[derive(Clone, Default)]
struct Entry {
    identity: u64,
    used_at: u64,
}

#[derive(Default)]
pub(super) struct Lirs {
    lists: Lists<Entry, 2>,
    ghosts: Ghosts<u64>,
    clock: u64,
    size: usize,
}

impl Lirs {
    fn hot_size(&self) -> usize {
        self.size.saturating_sub((self.size / 100).max(1))
    }

    fn is_recent(&self, used_at: u64) -> bool {
        self.lists.oldest(HOT).is_some_and(|stalest| used_at > self.lists[stalest].used_at)
    }
}

impl EvictionOrder for Lirs {
    fn insert(&mut self, slot: u32, identity: u64) {
        let used_at = self.ghosts.take(identity).unwrap_or(0);
        self.lists.push(COLD, slot, Entry { identity, used_at });
        self.touch(slot);
    }

    fn touch(&mut self, slot: u32) {
        let stays_hot = self.lists.list_of(slot) == HOT;
        let hot = stays_hot
            || self.lists.len(HOT) < self.hot_size()
            || self.is_recent(self.lists[slot].used_at);
        self.clock += 1;
        self.lists[slot].used_at = self.clock;
        self.lists.renew(if hot { HOT } else { COLD }, slot);
        while let Some(stalest) =
            self.lists.oldest(HOT).filter(|_| self.lists.len(HOT) > self.hot_size())
        {
            self.lists.renew(COLD, stalest);
        }
    }

    fn victim(&mut self, _: u64) -> Option<u32> {
        self.lists.oldest_of_all()
    }

    fn remove(&mut self, slot: u32, evicted: bool) {
        self.lists.remove(slot);
        let Entry { identity, used_at } = self.lists[slot];
        if evicted && self.is_recent(used_at) {
            self.ghosts.push(identity, used_at, self.size.saturating_mul(2));
        }
    }

    fn resize(&mut self, entries: usize) {
        self.size = entries;
    }
}
