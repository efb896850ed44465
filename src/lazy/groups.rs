//! Invalidates any number of rows, in any number of caches, in constant time.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::key::Seed;

const GENERATIONS: usize = 1 << 16;

/// Names sets of rows, such as all of one tenant's, across the lazy caches that share it. A clone is
/// the same set.
///
/// It keeps 65,536 generations, in half a megabyte, however many names there are. Two names that
/// share one are invalidated together, which costs a load and is never wrong.
#[derive(Clone)]
pub struct Groups(Arc<Generations>);

struct Generations {
    clock: AtomicU64,
    /// When each was last invalidated.
    invalidated_at: Box<[AtomicU64]>,
    seed: Seed,
}

impl Groups {
    /// A new set.
    pub fn new() -> Self {
        let invalidated_at = (0..GENERATIONS).map(|_| 0.into()).collect();
        Self(Arc::new(Generations { clock: 0.into(), invalidated_at, seed: Seed::random() }))
    }

    /// Makes every row of a group miss from now on, those being loaded included. `name` must hash
    /// as the one that the rows gave does.
    pub fn invalidate(&self, name: impl Hash) {
        self.0.invalidated_at[self.place(name)]
            .fetch_max(self.0.clock.fetch_add(1, SeqCst) + 1, SeqCst);
    }

    pub(super) fn place(&self, name: impl Hash) -> usize {
        self.0.seed.hash_one(name) as usize % GENERATIONS
    }

    pub(super) fn now(&self) -> u64 {
        self.0.clock.load(SeqCst)
    }

    pub(super) fn is_valid_since(&self, place: usize, time: u64) -> bool {
        self.0.invalidated_at[place].load(SeqCst) <= time
    }
}

impl Default for Groups {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Debug for Groups {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Groups").finish_non_exhaustive()
    }
}
