//! Multi-queue: an LRU queue for each power of two of uses. An entry left alone sinks a queue, and
//! a ghost keeps the count of one that has left.

use crate::evict::EvictionOrder;
use crate::evict::ghosts::Ghosts;
use crate::evict::lists::Lists;

const QUEUES: usize = 8;
/// Accesses to the cache after which an unused entry sinks.
const PATIENCE: u64 = 10_000;
/// Ghosts for each entry that fits.
const GHOSTS: usize = 4;

#[derive(Clone, Default)]
struct Entry {
    identity: u64,
    uses: u32,
    sinks_at: u64,
}

#[derive(Default)]
pub(super) struct Mq {
    queues: Lists<Entry, QUEUES>,
    ghosts: Ghosts<u32>,
    clock: u64,
    size: usize,
}

impl Mq {
    fn put(&mut self, queue: usize, slot: u32) {
        self.queues[slot].sinks_at = self.clock + PATIENCE;
        self.queues.renew(queue, slot);
    }
}

impl EvictionOrder for Mq {
    fn insert(&mut self, slot: u32, identity: u64) {
        let uses = self.ghosts.take(identity).unwrap_or(0);
        self.queues.push(0, slot, Entry { identity, uses, sinks_at: 0 });
        self.touch(slot);
    }

    fn touch(&mut self, slot: u32) {
        self.clock += 1;
        let uses = self.queues[slot].uses.saturating_add(1);
        self.queues[slot].uses = uses;
        self.put((uses.ilog2() as usize).min(QUEUES - 1), slot);
        for queue in 1..QUEUES {
            if let Some(oldest) = self
                .queues
                .oldest(queue)
                .filter(|&oldest| self.queues[oldest].sinks_at < self.clock)
            {
                self.put(queue - 1, oldest);
            }
        }
    }

    fn victim(&mut self, _: u64) -> Option<u32> {
        self.queues.oldest_of_all()
    }

    fn remove(&mut self, slot: u32, evicted: bool) {
        self.queues.remove(slot);
        if evicted {
            self.ghosts.push(
                self.queues[slot].identity,
                self.queues[slot].uses,
                self.size.saturating_mul(GHOSTS),
            );
        }
    }

    fn resize(&mut self, entries: usize) {
        self.size = entries;
    }
}
