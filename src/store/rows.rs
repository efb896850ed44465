//! Rows on their way into a store.

use std::fmt;
use std::sync::Arc;

use super::slots::{CHUNK, Chunk, PAGE_SPAN, Slots, shared_array};

/// In a list of where rows must go: this one need not.
const SETTLED: u32 = u32::MAX;
/// Rows on the move at one time.
const CHAINS: usize = 64;

/// A full set of rows, as a loader gathers it.
///
/// Use it as you would a `Vec`. It lays rows out as the store will keep them, so a large load
/// never holds two copies.
pub struct Rows<T> {
    full: Vec<Arc<Chunk<T>>>,
    rest: Vec<T>,
}

impl<T> Rows<T> {
    /// No rows yet.
    pub const fn new() -> Self {
        Self { full: Vec::new(), rest: Vec::new() }
    }

    /// Adds a row.
    #[inline]
    pub fn push(&mut self, row: T) {
        self.rest.push(row);
        if self.rest.len() == CHUNK {
            self.seal();
        }
    }

    /// How many rows there are.
    pub fn len(&self) -> usize {
        self.full.len() * CHUNK + self.rest.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The rows, in the order they were added.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.full.iter().flat_map(|chunk| chunk.iter().flatten()).chain(&self.rest)
    }

    pub(crate) fn numbered(&self) -> impl Iterator<Item = (u32, &T)> {
        self.iter().enumerate().map(|(number, row)| (number as u32, row))
    }

    #[inline]
    pub(crate) fn nth(&self, number: u32) -> &T {
        let (chunk, lane) = (number as usize / CHUNK, number as usize % CHUNK);
        self.full
            .get(chunk)
            .and_then(|chunk| chunk[lane].as_ref())
            .unwrap_or_else(|| &self.rest[lane])
    }

    fn seal(&mut self) {
        let mut rest = self.rest.drain(..);
        self.full.push(shared_array(|_| rest.next()));
    }
}

impl<T: Clone> Rows<T> {
    /// Hands each row over in order, freeing memory on the way.
    pub(crate) fn drain(self, mut take: impl FnMut(T)) {
        for mut chunk in self.full {
            Arc::make_mut(&mut chunk).iter_mut().filter_map(Option::take).for_each(&mut take);
        }
        self.rest.into_iter().for_each(take);
    }

    /// The rows in order without gaps, after `skip` blank pages. No row moves.
    pub(crate) fn into_slots(mut self, skip: usize) -> Slots<T> {
        let len = self.len();
        if !self.rest.is_empty() {
            self.seal();
        }
        Slots::from_chunks(skip, self.full, len)
    }

    /// Each row at its position. Nearly all positions lie close together from `start` on, which is
    /// the start of a page; those rows move within the memory that they have.
    pub(crate) fn into_slots_at(mut self, start: u32, positions: &[u32]) -> Slots<T> {
        let skip = start as usize / PAGE_SPAN;
        if positions.iter().zip(start..).all(|(&position, at)| position == at) {
            return self.into_slots(skip);
        }
        self.seal();
        let span =
            positions.iter().max().map_or(0, |&last| (last + 1).saturating_sub(start) as usize);
        let count = self.full.len().max(span.div_ceil(CHUNK));
        self.full.resize_with(count, || shared_array(|_| None));
        let mut chunks: Vec<&mut Chunk<T>> = self.full.iter_mut().map(Arc::make_mut).collect();
        let mut swap = |at: usize, row| std::mem::replace(&mut chunks[at / CHUNK][at % CHUNK], row);

        let below = positions.iter().enumerate().filter(|&(_, &position)| position < start);
        let below: Vec<(u32, T)> =
            below.filter_map(|(at, &position)| Some((position, swap(at, None)?))).collect();
        let mut to: Vec<u32> = positions
            .iter()
            .map(|position| position.checked_sub(start).unwrap_or(SETTLED))
            .collect();
        let mut leave =
            |at: usize| to.get_mut(at).map_or(SETTLED, |to| std::mem::replace(to, SETTLED));
        // Each row pushes out the one in its place, which goes on to its own. Many such chains are
        // followed in turn, so that their cache misses overlap.
        let mut chains: Vec<(u32, Option<T>)> = Vec::with_capacity(CHAINS);
        let mut unvisited = 0..positions.len();
        while !(chains.is_empty() && unvisited.is_empty()) {
            let starts =
                unvisited.by_ref().map(|at| (at, leave(at))).filter(|&(_, next)| next != SETTLED);
            chains.extend(
                starts.take(CHAINS - chains.len()).map(|(at, next)| (next, swap(at, None))),
            );
            for (next, carried) in &mut chains {
                *carried = swap(*next as usize, carried.take());
                *next = leave(*next as usize);
            }
            chains.retain(|&(next, _)| next != SETTLED);
        }
        let mut slots = Slots::from_chunks(skip, self.full, positions.len() - below.len());
        below.into_iter().for_each(|(at, row)| _ = slots.insert(at, row));
        slots
    }
}

impl<T> Default for Rows<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Extend<T> for Rows<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, rows: I) {
        rows.into_iter().for_each(|row| self.push(row));
    }
}

impl<T> FromIterator<T> for Rows<T> {
    fn from_iter<I: IntoIterator<Item = T>>(rows: I) -> Self {
        let mut all = Self::new();
        all.extend(rows);
        all
    }
}

impl<T> fmt::Debug for Rows<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rows").field("len", &self.len()).finish()
    }
}
