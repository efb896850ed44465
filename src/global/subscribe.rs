//! Hearing of a cache's new versions.

use std::fmt;
use std::sync::Arc;

use futures_util::{Stream, stream};
use tokio::sync::watch;

use super::versions::Versions;
use super::{Diff, GlobalCache, Snapshot};
use crate::key::Cached;
use crate::load::off_workers;

/// The versions of a cache that come after [`snapshot`](Self::snapshot).
///
/// It holds one version and queues nothing. So a subscriber that falls behind costs no more memory
/// and misses no change: its next update spans several versions, and says so.
pub struct Subscription<T: Cached> {
    versions: Arc<Versions<T>>,
    swapped: watch::Receiver<()>,
    /// Closes with the cache's last handle.
    alive: watch::Receiver<()>,
    seen: Snapshot<T>,
}

/// A new version, and how it differs from the one that the subscriber saw before.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Update<T: Cached> {
    /// The new version.
    pub snapshot: Snapshot<T>,
    /// The rows added, changed and removed. A full load may well have none.
    pub diff: Diff<T>,
    /// How many versions in between the subscriber was too slow to see.
    pub lagged: u64,
}

impl<T: Cached + PartialEq> GlobalCache<T> {
    /// Follows the cache's versions from the current one on.
    pub fn subscribe(&self) -> Subscription<T> {
        let (swapped, alive) = (self.versions.swapped.subscribe(), self.owner.alive.subscribe());
        Subscription { versions: Arc::clone(&self.versions), swapped, alive, seen: self.snapshot() }
    }
}

impl<T: Cached + PartialEq> Subscription<T> {
    /// The version that the next update will be compared with.
    pub fn snapshot(&self) -> &Snapshot<T> {
        &self.seen
    }

    /// Waits for a newer version; `None` once the cache's last handle is dropped. Dropping the
    /// future loses nothing. It needs a Tokio runtime.
    pub async fn next(&mut self) -> Option<Update<T>> {
        while self.versions.snapshot().version() == self.seen.version() {
            tokio::select! {
                biased;
                _ = self.swapped.changed() => (),
                _ = self.alive.changed() => return None,
            }
        }
        let (old, snapshot) = (self.seen.clone(), self.versions.snapshot());
        let lagged = snapshot.version() - old.version() - 1;
        let update =
            off_workers(move || Ok(Update { diff: snapshot.diff(&old), snapshot, lagged }))
                .await
                .ok()?;
        self.seen = update.snapshot.clone();
        Some(update)
    }

    /// The same updates, as a stream.
    pub fn into_stream(self) -> impl Stream<Item = Update<T>> + Send + Unpin {
        Box::pin(stream::unfold(self, async |mut this| Some((this.next().await?, this))))
    }
}

impl<T: Cached> fmt::Debug for Subscription<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").field("seen", &self.seen).finish_non_exhaustive()
    }
}
