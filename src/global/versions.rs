//! The current version of a cache, and the one place where it is swapped.

use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::snapshot::Version;
use crate::error::Result;
use crate::key::Cached;
use crate::store::{Delta, Frozen};

pub(super) struct Versions<T: Cached> {
    pub(super) current: ArcSwap<Version<T>>,
    /// Held by whoever makes the next version. Readers never touch it.
    swapping: Mutex<Journal<T>>,
}

/// The writes made since the running load began, if one runs. Its rows may be older than they are.
type Journal<T> = Option<Vec<Delta<T>>>;

impl<T: Cached> Versions<T> {
    pub(super) fn new(store: Frozen<T>, number: u64) -> Self {
        Self { current: ArcSwap::new(Version::new(store, number)), swapping: Mutex::new(None) }
    }

    /// Applies a user's write, and returns the number of the version that has it.
    pub(super) fn write(&self, delta: Delta<T>) -> Result<u64> {
        let mut journal = self.swapping.lock();
        let copy = journal.is_some().then(|| delta.clone());
        let number = self.advance(delta)?;
        journal.iter_mut().zip(copy).for_each(|(writes, copy)| writes.push(copy));
        Ok(number)
    }

    /// Keeps writes from here on, until the guard is dropped, to lay them over a load's rows.
    pub(super) fn keep_writes(self: &Arc<Self>) -> impl Drop + Send + use<T> {
        struct Guard<T: Cached>(Arc<Versions<T>>);
        impl<T: Cached> Drop for Guard<T> {
            fn drop(&mut self) {
                *self.0.swapping.lock() = None;
            }
        }
        *self.swapping.lock() = Some(Vec::new());
        Guard(Arc::clone(self))
    }

    /// Applies a loader's delta, under the writes made meanwhile.
    pub(super) fn patch(&self, mut delta: Delta<T>) -> Result<u64> {
        let mut journal = self.swapping.lock();
        if !delta.is_empty() {
            delta.steps.extend(journal.take().into_iter().flatten().flat_map(|write| write.steps));
        }
        self.advance(delta)
    }

    /// Swaps in a loader's full set, under the writes made meanwhile.
    pub(super) fn replace(&self, store: Frozen<T>) -> Result<u64> {
        let mut journal = self.swapping.lock();
        let store = journal
            .take()
            .into_iter()
            .flatten()
            .try_fold(store, |store, write| store.apply(write))?;
        Ok(self.swap(store).number + 1)
    }

    fn advance(&self, delta: Delta<T>) -> Result<u64> {
        if delta.is_empty() {
            return Ok(self.current.load().number);
        }
        let next = self.current.load_full().store.apply(delta)?;
        let old = self.swap(next);
        let number = old.number + 1;
        Version::release(old);
        Ok(number)
    }

    /// Publishes `store`, and returns the version before it. The caller holds `swapping`.
    fn swap(&self, store: Frozen<T>) -> Arc<Version<T>> {
        let number = self.current.load().number + 1;
        self.current.swap(Version::new(store, number))
    }
}
