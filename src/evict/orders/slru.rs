//! Segmented LRU: a use lifts an entry one segment, and a full segment passes its oldest down.

use crate::evict::EvictionOrder;
use crate::evict::lists::Lists;

const SEGMENTS: usize = 4;

#[derive(Default)]
pub(super) struct Slru {
    segments: Lists<(), SEGMENTS>,
    segment_size: usize,
}

impl EvictionOrder for Slru {
    fn insert(&mut self, slot: u32, _: u64) {
        let with_room =
            (0..SEGMENTS).find(|&segment| self.segments.len(segment) < self.segment_size);
        self.segments.push(with_room.unwrap_or(0), slot, ());
    }

    fn touch(&mut self, slot: u32) {
        let top = (self.segments.list_of(slot) + 1).min(SEGMENTS - 1);
        self.segments.renew(top, slot);
        for segment in (1..=top).rev() {
            match self.segments.oldest(segment) {
                Some(oldest) if self.segments.len(segment) > self.segment_size => {
                    self.segments.renew(segment - 1, oldest)
                }
                _ => break,
            }
        }
    }

    fn victim(&mut self, _: u64) -> Option<u32> {
        self.segments.oldest_of_all()
    }

    fn remove(&mut self, slot: u32, _: bool) {
        self.segments.remove(slot);
    }

    fn resize(&mut self, entries: usize) {
        self.segment_size = (entries / SEGMENTS).max(1);
    }
}
