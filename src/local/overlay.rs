//! One version of a global cache, as one local cache sees it: with its own changes on top.
//!
//! The changes go into a private version of the frozen store, which shares all else with the
//! pinned one. So lists and ranges show them with no merging.

use crate::error::Result;
use crate::global::Snapshot;
use crate::key::{Cached, Probe};
use crate::store::Frozen;

pub(super) struct Overlay<T: Cached> {
    /// With the dirty rows too, if there are any.
    dirty: Option<Frozen<T>>,
    /// With what the source is known to hold, if that is anything new.
    clean: Option<Frozen<T>>,
    /// Dropped last, so that it is the reaper that frees an old version's rows.
    pinned: Snapshot<T>,
}

/// A change to lay over the pinned version.
pub(super) enum Edit<'a, T> {
    Put(&'a T),
    Remove(&'a dyn Probe<T>),
}

impl<T: Cached> Edit<'_, T> {
    fn apply(&self, store: &mut Frozen<T>) -> Result<()> {
        match *self {
            Self::Put(row) => return store.force_put(row.clone()),
            Self::Remove(key) => store.remove_all(key),
        }
        Ok(())
    }
}

impl<T: Cached> Overlay<T> {
    pub(super) fn new(pinned: Snapshot<T>) -> Self {
        Self { dirty: None, clean: None, pinned }
    }

    pub(super) fn store(&self) -> &Frozen<T> {
        self.dirty.as_ref().or(self.clean.as_ref()).unwrap_or(self.pinned.store())
    }

    /// A write that has not reached the source.
    pub(super) fn write(&mut self, edit: Edit<'_, T>) -> Result<()> {
        let below = self.clean.as_ref().unwrap_or(self.pinned.store());
        edit.apply(self.dirty.get_or_insert_with(|| below.clone()))
    }

    /// What the source holds. It is `hidden` if a write of the same row lies over it.
    pub(super) fn learn(&mut self, edit: Edit<'_, T>, hidden: bool) -> Result<()> {
        edit.apply(self.clean.get_or_insert_with(|| self.pinned.store().clone()))?;
        self.dirty.iter_mut().filter(|_| !hidden).try_for_each(|store| edit.apply(store))
    }

    pub(super) fn discard(&mut self) {
        self.dirty = None;
    }
}

/// The version of `cache` that the current scope falls through to, or else its current one.
#[cfg(feature = "web")]
pub(crate) fn pinned<T: Cached>(cache: &crate::GlobalCache<T>) -> Snapshot<T> {
    use super::access::Access;

    let of_scope = super::scope::Current.shelf(|shelf: &mut super::shelf::Shelf<T>| {
        let is_fallback = shelf.hooks.global.as_ref().is_some_and(|own| own.is(cache));
        shelf.overlay.as_ref().filter(|_| is_fallback).map(|overlay| overlay.pinned.clone())
    });
    of_scope.ok().flatten().unwrap_or_else(|| cache.snapshot())
}
