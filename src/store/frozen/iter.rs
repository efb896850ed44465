//! Iterators over the rows of one version.

use std::fmt;
use std::iter::FusedIterator;
use std::ops::Range;

use crate::store::holder::Holder;
use crate::store::seq::Positions;
use crate::store::slots::Slots;

/// The rows of a collection or a range, in order. Its length is known, and skipping ahead, as for
/// a page of results, does not visit the rows skipped.
#[must_use = "iterators are lazy"]
pub struct List<'a, T> {
    rows: &'a Slots<T>,
    positions: Positions<'a>,
}

impl<'a, T> List<'a, T> {
    #[inline]
    pub(super) fn new(rows: &'a Slots<T>, positions: Positions<'a>) -> Self {
        Self { rows, positions }
    }

    /// Whether no rows remain.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The same rows as [`Holder`]s, which outlive the snapshot.
    pub fn holders(self) -> impl DoubleEndedIterator<Item = Holder<T>> + ExactSizeIterator {
        self.positions.map(|at| Holder::in_slots(self.rows, at))
    }
}

impl<'a, T> Iterator for List<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        self.positions.next().map(|at| &self.rows[at])
    }

    fn nth(&mut self, skip: usize) -> Option<&'a T> {
        self.positions.nth(skip).map(|at| &self.rows[at])
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.positions.size_hint()
    }

    fn count(self) -> usize {
        self.len()
    }

    fn last(mut self) -> Option<&'a T> {
        self.next_back()
    }
}

impl<T> DoubleEndedIterator for List<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.positions.next_back().map(|at| &self.rows[at])
    }
}

impl<T> ExactSizeIterator for List<'_, T> {}
impl<T> FusedIterator for List<'_, T> {}

impl<T> Clone for List<'_, T> {
    fn clone(&self) -> Self {
        Self { rows: self.rows, positions: self.positions.clone() }
    }
}

impl<T: fmt::Debug> fmt::Debug for List<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}

/// All rows of a version, in no promised order.
#[must_use = "iterators are lazy"]
pub struct Iter<'a, T> {
    rows: &'a Slots<T>,
    positions: Range<usize>,
    remaining: usize,
}

impl<'a, T> Iter<'a, T> {
    pub(super) fn new(rows: &'a Slots<T>) -> Self {
        Self { rows, positions: 0..rows.span(), remaining: rows.len() }
    }
}

impl<'a, T> Iterator for Iter<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        self.remaining = self.remaining.checked_sub(1)?;
        self.positions.find_map(|at| self.rows.get(at))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T> DoubleEndedIterator for Iter<'_, T> {
    #[inline]
    fn next_back(&mut self) -> Option<Self::Item> {
        self.remaining = self.remaining.checked_sub(1)?;
        self.positions.by_ref().rev().find_map(|at| self.rows.get(at))
    }
}

impl<T> ExactSizeIterator for Iter<'_, T> {}
impl<T> FusedIterator for Iter<'_, T> {}

impl<T> Clone for Iter<'_, T> {
    fn clone(&self) -> Self {
        Self { positions: self.positions.clone(), ..*self }
    }
}

impl<T: fmt::Debug> fmt::Debug for Iter<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.clone()).finish()
    }
}
