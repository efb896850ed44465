//! The task that refreshes a cache on a timer, and retries with back-off.

use std::sync::Arc;
use std::time::Duration;

use super::refresh::Refresher;
use crate::key::Cached;

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub(super) async fn maintain<T: Cached>(refresher: Arc<Refresher<T>>, every: Duration) {
    let mut record = refresher.record.subscribe();
    loop {
        let last = record.borrow_and_update().clone();
        let wait = jittered(pause(every, last.failures)).saturating_sub(last.ended_at.elapsed());
        tokio::select! {
            // Someone else refreshed, so the wait starts over.
            _ = record.changed() => (),
            // The outcome goes to the record, and to the log.
            () = tokio::time::sleep(wait) => drop(refresher.refresh().await),
        }
    }
}

/// The time from the end of one refresh to the next. After a failure it starts short, and doubles.
fn pause(every: Duration, failures: u32) -> Duration {
    match failures.checked_sub(1) {
        None => every,
        Some(retries) => every
            .min(FIRST_RETRY)
            .saturating_mul(1 << retries.min(31))
            .min(every.max(LONGEST_RETRY)),
    }
}

/// Up to a tenth less, so that processes which started together drift apart.
fn jittered(pause: Duration) -> Duration {
    pause - (pause / 10).mul_f64(fastrand::f64())
}
