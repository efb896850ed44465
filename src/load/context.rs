//! What a loader is told about a load, and what it tells back.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::error::{Error, ErrorKind, Result};
use crate::store::Rows;

/// How far a load has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    /// Rows read so far, from all partitions.
    pub rows: u64,
    /// The time since the load began.
    pub elapsed: Duration,
}

pub(crate) type Observer = Arc<dyn Fn(Progress) + Send + Sync>;

/// One load, as its loader sees it. A clone is the same load.
#[derive(Clone)]
pub struct LoadContext {
    run: Arc<Run>,
    needs_full: bool,
    position: Option<Arc<[u8]>>,
    next_position: Arc<Mutex<Option<Arc<[u8]>>>>,
}

/// What all partitions of a load share. The atomics publish nothing but themselves.
struct Run {
    started: Instant,
    rows: AtomicU64,
    cancelled: AtomicBool,
    observer: Option<Observer>,
}

impl LoadContext {
    /// A load that must answer in full.
    pub(crate) fn new(observer: Option<Observer>) -> Self {
        let run =
            Run { started: Instant::now(), rows: 0.into(), cancelled: false.into(), observer };
        Self { run: Arc::new(run), needs_full: true, position: None, next_position: Arc::default() }
    }

    /// A part of this load, with a position of its own.
    pub(crate) fn part(&self, needs_full: bool, position: Option<Arc<[u8]>>) -> Self {
        let position = position.filter(|_| !needs_full);
        let next_position = Arc::new(Mutex::new(position.clone()));
        Self { run: Arc::clone(&self.run), needs_full, position, next_position }
    }

    /// Whether only a full set of rows will do. That is so at the first load, and whenever the
    /// loader's last answer was not applied.
    pub fn needs_full(&self) -> bool {
        self.needs_full
    }

    /// What the loader gave to [`set_position`](Self::set_position) with the rows now cached;
    /// `None` when a full set is needed.
    pub fn position(&self) -> Option<&[u8]> {
        self.position.as_deref()
    }

    /// Records how far into the source this answer reaches, such as an `ETag` or a log offset. It
    /// is kept only if the answer is applied.
    pub fn set_position(&self, position: impl AsRef<[u8]>) {
        *self.next_position.lock() = Some(position.as_ref().into());
    }

    pub(crate) fn next_position(&self) -> Option<Arc<[u8]>> {
        self.next_position.lock().clone()
    }

    /// Reports that `rows` more rows have been read.
    pub fn advance(&self, rows: u64) {
        let rows = self.run.rows.fetch_add(rows, Relaxed) + rows;
        if let Some(observer) = &self.run.observer {
            observer(Progress { rows, elapsed: self.run.started.elapsed() });
        }
    }

    /// Whether no one waits for this load any more. Work on a thread of its own should check this,
    /// since dropping a future does not stop it.
    pub fn is_cancelled(&self) -> bool {
        self.run.cancelled.load(Relaxed)
    }

    /// Cancels the load when the guard is dropped.
    pub(crate) fn cancel_on_drop(&self) -> impl Drop + Send + use<> {
        struct Guard(Arc<Run>);
        impl Drop for Guard {
            fn drop(&mut self) {
                self.0.cancelled.store(true, Relaxed);
            }
        }
        Guard(Arc::clone(&self.run))
    }

    /// Reports rows that the loader did not, so that progress always ends on the total.
    pub(crate) fn reach(&self, total: usize) {
        if let missing @ 1.. = (total as u64).saturating_sub(self.run.rows.load(Relaxed)) {
            self.advance(missing);
        }
    }
}

impl fmt::Debug for LoadContext {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("LoadContext").field("needs_full", &self.needs_full).finish_non_exhaustive()
    }
}

/// Collects a load's rows, reporting progress and heeding cancellation as it goes.
pub(crate) struct Gatherer<'a, T> {
    context: &'a LoadContext,
    rows: Rows<T>,
}

impl<'a, T> Gatherer<'a, T> {
    const REPORT_EVERY: usize = 8192;

    pub(crate) fn new(context: &'a LoadContext) -> Self {
        Self { context, rows: Rows::new() }
    }

    /// The number of the row that comes next, from 1.
    pub(crate) fn number(&self) -> usize {
        self.rows.len() + 1
    }

    #[inline]
    pub(crate) fn push(&mut self, row: T) -> Result<()> {
        if self.context.is_cancelled() {
            return Err(Error::new(ErrorKind::Stopped, "the load was cancelled"));
        }
        self.rows.push(row);
        if self.rows.len().is_multiple_of(Self::REPORT_EVERY) {
            self.context.advance(Self::REPORT_EVERY as u64);
        }
        Ok(())
    }

    pub(crate) fn finish(self) -> Rows<T> {
        self.context.advance((self.rows.len() % Self::REPORT_EVERY) as u64);
        self.rows
    }
}
