//! The handle that users hold.

use std::fmt;
use std::sync::Arc;

use tokio::sync::watch;

use super::refresh::Refresher;
use super::versions::Versions;
use super::{Builder, Health, Reader, Snapshot, Writer};
use crate::error::{Error, ErrorKind, Result};
use crate::key::{Cached, CollectionKey, RangeKey, UniqueKey};
use crate::store::Holder;

/// A whole table or query in memory, read by any key from any thread.
///
/// A clone is the same cache. Dropping the last clone, [`Reader`] and [`Writer`] ends its
/// background work. The [module page](crate::global) is the guide.
#[derive(Clone)]
pub struct GlobalCache<T: Cached> {
    pub(super) versions: Arc<Versions<T>>,
    pub(super) owner: Arc<Owner<T>>,
}

/// What only handles hold, and background tasks do not.
pub(super) struct Owner<T: Cached> {
    pub(super) name: Arc<str>,
    pub(super) writable: bool,
    pub(super) refresher: Option<Arc<Refresher<T>>>,
    /// Tasks end when this is dropped.
    pub(super) _alive: watch::Sender<()>,
}

impl<T: Cached> GlobalCache<T> {
    /// Starts on a cache. `name` appears in its errors and logs.
    pub fn builder(name: impl Into<String>) -> Builder<T> {
        Builder::new(name.into())
    }

    /// The name it was built with.
    pub fn name(&self) -> &str {
        &self.owner.name
    }

    /// The current version, for several reads that must agree.
    #[inline]
    pub fn snapshot(&self) -> Snapshot<T> {
        Snapshot(self.versions.current.load_full())
    }

    /// The current row with a primary or unique key.
    #[inline]
    pub fn get(&self, key: impl UniqueKey<T>) -> Option<Holder<T>> {
        self.versions.current.load().store.hold(&key)
    }

    /// The current rows with a collection key. [`Snapshot::list`] gives them without a `Vec`.
    pub fn list(&self, key: impl CollectionKey<T>) -> Vec<Holder<T>> {
        self.snapshot().list(key).holders().collect()
    }

    /// The current rows within a range. [`Snapshot::range`] gives them without a `Vec`.
    pub fn range(&self, range: impl RangeKey<T>) -> Vec<Holder<T>> {
        self.snapshot().range(range).holders().collect()
    }

    /// A reader for a hot loop: always current, with no atomic write per read.
    pub fn reader(&self) -> Reader<T> {
        Reader::new(self.clone())
    }

    /// The way to write to the cache.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::ReadOnly`], unless it was built [`writable`](Builder::writable).
    pub fn writer(&self) -> Result<Writer<T>> {
        if !self.owner.writable {
            let advice = "it is read-only; build it with `.writable()` to allow writes";
            return Err(Error::new(ErrorKind::ReadOnly, advice).in_cache(self.name()));
        }
        Ok(Writer(self.clone()))
    }

    /// Asks the loader again, and returns when all that was committed before the call is visible.
    ///
    /// Refreshes run one at a time, and callers that wait together share the next one. Dropping
    /// the future does not stop the refresh.
    ///
    /// # Errors
    ///
    /// If the loader fails, panics or times out, or its rows are refused; the last good version
    /// keeps serving. Also if the cache has no loader.
    pub async fn refresh(&self) -> Result<()> {
        self.refresher()?.refresh().await
    }

    /// How fresh the cache is. One without a loader is never stale.
    pub fn health(&self) -> Health {
        self.owner.refresher.as_ref().map_or_else(Health::fixed, |refresher| refresher.health())
    }

    /// Whether the two are one cache.
    #[cfg(feature = "web")]
    pub(crate) fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.owner, &other.owner)
    }

    pub(super) fn refresher(&self) -> Result<&Arc<Refresher<T>>> {
        let advice = "it has no loader; it was made with `build`, not `load`";
        self.owner
            .refresher
            .as_ref()
            .ok_or_else(|| Error::new(ErrorKind::Config, advice).in_cache(self.name()))
    }
}

impl<T: Cached> fmt::Debug for GlobalCache<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GlobalCache")
            .field("name", &self.name())
            .field("current", &self.snapshot())
            .finish()
    }
}
