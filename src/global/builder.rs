//! Sets up a global cache.

use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::GlobalCache;
use super::cache::Owner;
use super::maintainer::maintain;
use super::refresh::{Refresher, Settings};
use super::versions::Versions;
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;
use crate::load::{CacheLoader, Progress};
use crate::store::{Frozen, OnDuplicate, Rows};

/// Sets up a [`GlobalCache`]. End with [`load`](Self::load) or [`build`](Self::build).
#[must_use]
pub struct Builder<T> {
    name: Arc<str>,
    writable: bool,
    settings: Settings,
    row: PhantomData<fn() -> T>,
}

impl<T: Cached> Builder<T> {
    pub(super) fn new(name: String) -> Self {
        let settings = Settings {
            every: None,
            timeout: Duration::from_secs(300),
            stale_after: None,
            on_duplicate: OnDuplicate::Fail,
            observer: None,
        };
        Self { name: name.into(), writable: false, settings, row: PhantomData }
    }

    /// Refreshes this long after the last refresh ended, less up to a tenth at random. After a
    /// failure it retries within a second, then twice as late each time, up to `interval` or 30
    /// seconds, whichever is longer.
    pub fn refresh_every(mut self, interval: Duration) -> Self {
        self.settings.every = Some(interval);
        self
    }

    /// Gives up on a loader that has not answered after this long. The default is five minutes.
    pub fn timeout(mut self, limit: Duration) -> Self {
        self.settings.timeout = limit;
        self
    }

    /// Makes [`health`](GlobalCache::health) say stale past this age, not at the first failure.
    pub fn stale_after(mut self, age: Duration) -> Self {
        self.settings.stale_after = Some(age);
        self
    }

    /// Says what a full load does with two rows that share a unique key. By default it fails.
    pub fn on_duplicate(mut self, choice: OnDuplicate) -> Self {
        self.settings.on_duplicate = choice;
        self
    }

    /// Calls `observer` as rows arrive, on the loader's thread, in every load.
    pub fn on_progress(mut self, observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        self.settings.observer = Some(Arc::new(observer));
        self
    }

    /// Allows writes, through [`GlobalCache::writer`]. They do not reach the source, so they last
    /// until a full load that begins after them.
    pub fn writable(mut self) -> Self {
        self.writable = true;
        self
    }

    /// Makes a cache of `rows`, on this thread. It needs no runtime, and has no loader.
    ///
    /// # Errors
    ///
    /// If two rows share a unique key, or `refresh_every` is set.
    pub fn build(self, rows: impl IntoIterator<Item = T>) -> Result<GlobalCache<T>> {
        if self.settings.every.is_some() {
            return Err(self.misuse("`refresh_every` needs a loader; end with `load`, not `build`"));
        }
        let rows = self.settings.on_duplicate.thin(rows.into_iter().collect());
        let store = Frozen::build(rows).map_err(|error| error.in_cache(&self.name))?;
        let owner = Owner {
            name: self.name,
            writable: self.writable,
            refresher: None,
            _alive: watch::Sender::new(()),
        };
        Ok(GlobalCache { versions: Arc::new(Versions::new(store, 1)), owner: Arc::new(owner) })
    }

    /// Makes a cache of what `loader` gives, and keeps the loader for refreshes.
    ///
    /// # Errors
    ///
    /// If that first load fails, a duration is zero, or there is no Tokio runtime.
    pub async fn load(self, loader: impl CacheLoader<T>) -> Result<GlobalCache<T>> {
        if self.settings.every == Some(Duration::ZERO) || self.settings.timeout.is_zero() {
            return Err(self.misuse("`refresh_every` and `timeout` must be longer than zero"));
        }
        let Self { name, writable, settings, .. } = self;
        let versions = Arc::new(Versions::new(Frozen::build(Rows::new())?, 0));
        let (alive, watching) = watch::channel(());
        let refresher = Refresher::new(
            Arc::clone(&name),
            Arc::clone(&versions),
            Arc::new(loader),
            settings,
            watching,
        );
        refresher.refresh().await?;
        if let Some(every) = refresher.settings.every {
            refresher.spawn(maintain(Arc::clone(&refresher), every))?;
        }
        let owner = Owner { name, writable, refresher: Some(refresher), _alive: alive };
        Ok(GlobalCache { versions, owner: Arc::new(owner) })
    }

    fn misuse(&self, advice: &str) -> Error {
        Error::new(ErrorKind::Config, advice).in_cache(&self.name)
    }
}

impl<T> fmt::Debug for Builder<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("name", &self.name).finish_non_exhaustive()
    }
}
