//! How a source says that it has changed.

use std::sync::Arc;

use tokio::sync::Notify;

/// Asks a cache to refresh, from [`CacheLoader::watch`](crate::CacheLoader::watch). A clone is the
/// same trigger.
#[derive(Clone, Debug)]
pub struct Trigger(Arc<Notify>);

impl Trigger {
    pub(crate) fn new() -> Self {
        Self(Arc::default())
    }

    /// Asks for a refresh soon. However often it is called meanwhile, one more refresh follows.
    pub fn fire(&self) {
        self.0.notify_one();
    }

    pub(crate) async fn fired(&self) {
        self.0.notified().await;
    }
}
