//! How fresh a cache is.

use std::time::Duration;

use tokio::time::Instant;

use crate::error::{Error, Result};

/// How fresh a global cache was when asked; made for a readiness probe.
#[derive(Clone, Debug)]
pub struct Health {
    age: Duration,
    stale: bool,
    failures: u32,
    last_error: Option<Error>,
}

impl Health {
    pub(super) fn fixed() -> Self {
        Self { age: Duration::ZERO, stale: false, failures: 0, last_error: None }
    }

    /// Whether the last refresh failed; or, if [`stale_after`](super::Builder::stale_after) is
    /// set, whether the [`age`](Self::age) is past it.
    pub fn is_stale(&self) -> bool {
        self.stale
    }

    /// The time since the last successful refresh began. The cache holds all that is older.
    pub fn age(&self) -> Duration {
        self.age
    }

    /// How many refreshes in a row have failed.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// Why the last refresh failed, if it did.
    pub fn last_error(&self) -> Option<&Error> {
        self.last_error.as_ref()
    }
}

/// How the latest refreshes went.
#[derive(Clone)]
pub(super) struct Record {
    fresh_at: Instant,
    pub(super) ended_at: Instant,
    pub(super) failures: u32,
    last_error: Option<Error>,
}

impl Record {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self { fresh_at: now, ended_at: now, failures: 0, last_error: None }
    }

    pub(super) fn note(&mut self, began: Instant, outcome: &Result<()>) {
        self.ended_at = Instant::now();
        self.last_error = outcome.clone().err();
        match outcome {
            Ok(()) => (self.fresh_at, self.failures) = (began, 0),
            Err(_) => self.failures = self.failures.saturating_add(1),
        }
    }

    pub(super) fn health(&self, stale_after: Option<Duration>) -> Health {
        let age = self.fresh_at.elapsed();
        let stale = stale_after.map_or(self.failures > 0, |limit| age > limit);
        Health { age, stale, failures: self.failures, last_error: self.last_error.clone() }
    }
}
