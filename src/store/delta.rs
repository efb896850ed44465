//! A set of changes that are applied together.

use std::fmt;

use crate::key::{Cached, OwnedKey, UniqueKey};

/// Puts and removals that become one new version, or fail as one.
///
/// They take effect in order. Unique keys are checked on the result, not after each step, so two
/// rows may exchange their values.
#[derive(Clone)]
#[must_use = "a delta does nothing until it is applied"]
pub struct Delta<T> {
    pub(crate) steps: Vec<Step<T>>,
}

#[derive(Clone)]
pub(crate) enum Step<T> {
    Put(T),
    Remove(OwnedKey<T>),
}

impl<T: Cached> Delta<T> {
    /// No changes yet.
    pub const fn new() -> Self {
        Self { steps: Vec::new() }
    }

    /// Adds a row, in place of the one with the same primary key if there is one.
    pub fn put(mut self, row: T) -> Self {
        self.steps.push(Step::Put(row));
        self
    }

    /// Removes the row that has this key at this step, if any does.
    pub fn remove(self, key: impl UniqueKey<T>) -> Self {
        self.remove_owned(key.to_key())
    }

    pub(crate) fn remove_owned(mut self, key: OwnedKey<T>) -> Self {
        self.steps.push(Step::Remove(key));
        self
    }

    /// How many puts and removals there are.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }
}

impl<T: Cached> Default for Delta<T> {
    fn default() -> Self {
        Self::new()
    }
}

/// Puts each row.
impl<T: Cached> Extend<T> for Delta<T> {
    fn extend<I: IntoIterator<Item = T>>(&mut self, rows: I) {
        self.steps.extend(rows.into_iter().map(Step::Put));
    }
}

/// Puts each row.
impl<T: Cached> FromIterator<T> for Delta<T> {
    fn from_iter<I: IntoIterator<Item = T>>(rows: I) -> Self {
        Self { steps: rows.into_iter().map(Step::Put).collect() }
    }
}

impl<T> fmt::Debug for Delta<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delta").field("len", &self.steps.len()).finish()
    }
}
