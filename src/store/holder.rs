//! An owned handle to one cached row.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::slots::{CHUNK, Chunk, Slots};

/// One row, owned: it derefs to the row, is cheap to clone, and outlives refreshes and its cache.
///
/// The row never changes under it. From a global cache it keeps alive the row and at most 31 that
/// are stored beside it, never the whole version.
pub struct Holder<T>(Place<T>);

enum Place<T> {
    Chunk(Arc<Chunk<T>>, usize),
    Alone(Arc<T>),
}

impl<T> Holder<T> {
    /// Holds the row at position `at`, which is filled.
    #[inline]
    pub(crate) fn in_slots(rows: &Slots<T>, at: u32) -> Self {
        let chunk = rows.chunk(at as usize).expect("the position is filled");
        Self(Place::Chunk(Arc::clone(chunk), at as usize))
    }

    #[inline]
    pub(crate) fn alone(row: Arc<T>) -> Self {
        Self(Place::Alone(row))
    }

    /// The row on its own, which is a copy if it lies among others.
    pub(crate) fn to_arc(&self) -> Arc<T>
    where
        T: Clone,
    {
        match &self.0 {
            Place::Chunk(..) => Arc::new(T::clone(self)),
            Place::Alone(row) => Arc::clone(row),
        }
    }
}

impl<T> Deref for Holder<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match &self.0 {
            Place::Chunk(chunk, at) => {
                chunk[at % CHUNK].as_ref().expect("a shared chunk is never written to")
            }
            Place::Alone(row) => row,
        }
    }
}

impl<T> Clone for Holder<T> {
    #[inline]
    fn clone(&self) -> Self {
        Self(match &self.0 {
            Place::Chunk(chunk, at) => Place::Chunk(Arc::clone(chunk), *at),
            Place::Alone(row) => Place::Alone(Arc::clone(row)),
        })
    }
}

impl<T> AsRef<T> for Holder<T> {
    fn as_ref(&self) -> &T {
        self
    }
}

impl<T> Borrow<T> for Holder<T> {
    fn borrow(&self) -> &T {
        self
    }
}

impl<T: PartialEq> PartialEq for Holder<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Eq> Eq for Holder<T> {}

impl<T: fmt::Debug> fmt::Debug for Holder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (**self).fmt(f)
    }
}

impl<T: serde::Serialize> serde::Serialize for Holder<T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        (**self).serialize(serializer)
    }
}
