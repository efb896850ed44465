//! S3-FIFO: new entries pass through a small queue. Those used twice there, or that come back soon
//! after leaving it, go to the main queue, where each use buys one more lap.

use crate::evict::EvictionOrder;
use crate::evict::ghosts::Ghosts;
use crate::evict::lists::Lists;

const SMALL: usize = 0;
const MAIN: usize = 1;

#[derive(Clone, Default)]
struct Entry {
    identity: u64,
    uses: u8,
}

#[derive(Default)]
pub(super) struct S3Fifo {
    queues: Lists<Entry, 2>,
    ghosts: Ghosts,
    small_size: usize,
    main_size: usize,
    has_evicted: bool,
}

impl EvictionOrder for S3Fifo {
    fn insert(&mut self, slot: u32, identity: u64) {
        let filling = !self.has_evicted && self.queues.len(SMALL) >= self.small_size;
        let queue = if self.ghosts.take(identity).is_some() || filling { MAIN } else { SMALL };
        self.queues.push(queue, slot, Entry { identity, uses: 0 });
    }

    fn touch(&mut self, slot: u32) {
        let entry = &mut self.queues[slot];
        entry.uses = (entry.uses + 1).min(3);
    }

    fn victim(&mut self, _: u64) -> Option<u32> {
        self.has_evicted = true;
        if self.queues.len(MAIN) <= self.main_size {
            while let Some(slot) = self.queues.oldest(SMALL) {
                if self.queues[slot].uses < 2 {
                    return Some(slot);
                }
                self.queues[slot].uses = 0;
                self.queues.renew(MAIN, slot);
            }
        }
        loop {
            let slot = self.queues.oldest(MAIN)?;
            let Some(uses) = self.queues[slot].uses.checked_sub(1) else { return Some(slot) };
            self.queues[slot].uses = uses;
            self.queues.renew(MAIN, slot);
        }
    }

    fn remove(&mut self, slot: u32, evicted: bool) {
        if self.queues.remove(slot) == SMALL && evicted {
            self.ghosts.push(self.queues[slot].identity, (), self.main_size);
        }
    }

    fn resize(&mut self, entries: usize) {
        self.small_size = (entries / 10).max(1);
        self.main_size = entries.saturating_sub(self.small_size);
    }
}
