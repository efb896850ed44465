//! Remembers the identities of entries that have left, and forgets the oldest first.

use hashbrown::HashTable;

use super::lists::Lists;

#[derive(Default)]
pub(super) struct Ghosts<V: Clone + Default = ()> {
    queue: Lists<(u64, V), 1>,
    /// Places in `queue`, by identity. An identity is a hash already.
    places: HashTable<u32>,
    vacant: Vec<u32>,
}

impl<V: Clone + Default> Ghosts<V> {
    pub(super) fn len(&self) -> usize {
        self.places.len()
    }

    pub(super) fn contains(&self, identity: u64) -> bool {
        self.places.find(identity, |&place| self.queue[place].0 == identity).is_some()
    }

    pub(super) fn take(&mut self, identity: u64) -> Option<V> {
        let (place, _) = self
            .places
            .find_entry(identity, |&place| self.queue[place].0 == identity)
            .ok()?
            .remove();
        self.queue.remove(place);
        self.vacant.push(place);
        Some(self.queue[place].1.clone())
    }

    /// Remembers an identity, and at most `most` in all.
    pub(super) fn push(&mut self, identity: u64, value: V, most: usize) {
        self.take(identity);
        let place = self.vacant.pop().unwrap_or(self.len() as u32);
        self.queue.push(0, place, (identity, value));
        self.places.insert_unique(identity, place, |&place| self.queue[place].0);
        self.truncate(most);
    }

    pub(super) fn truncate(&mut self, most: usize) {
        while let Some(oldest) = self.queue.oldest(0).filter(|_| self.len() > most) {
            self.take(self.queue[oldest].0);
        }
    }
}
