//! Frees expired rows that no one reads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::shared::Shared;
use crate::key::Cached;

const EVERY: Duration = Duration::from_millis(250);

/// Starts a cache's janitor if it has none: a task where there is a runtime, and else a thread.
pub(super) fn ensure<T: Cached>(cache: &Arc<Shared<T>>) {
    if cache.has_janitor.load(Relaxed) || cache.has_janitor.swap(true, Relaxed) {
        return;
    }
    let janitor = Janitor(Arc::downgrade(cache));
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        runtime.spawn(async move {
            while janitor.sweep() {
                tokio::time::sleep(EVERY).await;
            }
        });
    } else {
        let _ = std::thread::Builder::new().name("larder-janitor".into()).spawn(move || {
            while janitor.sweep() {
                std::thread::sleep(EVERY);
            }
        });
    }
}

struct Janitor<T>(Weak<Shared<T>>);

impl<T: Cached> Janitor<T> {
    /// Tells whether the cache is still there. Every write lets expired rows go.
    fn sweep(&self) -> bool {
        self.0.upgrade().map(|cache| cache.write(|_| ())).is_some()
    }
}

/// If its runtime goes first, the next write starts another.
impl<T> Drop for Janitor<T> {
    fn drop(&mut self) {
        self.0.upgrade().into_iter().for_each(|cache| cache.has_janitor.store(false, Relaxed));
    }
}
