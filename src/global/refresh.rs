//! Runs a cache's loader, one load at a time, and applies its answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Mutex, OwnedMutexGuard, watch};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::Instrument;

use super::health::{Health, Record};
use super::versions::Versions;
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;
use crate::load::{DynLoader, LoadContext, Loaded, Observer, off_workers};
use crate::store::{Frozen, OnDuplicate};

#[derive(Clone)]
pub(super) struct Settings {
    pub(super) every: Option<Duration>,
    pub(super) timeout: Duration,
    pub(super) stale_after: Option<Duration>,
    pub(super) on_duplicate: OnDuplicate,
    pub(super) observer: Option<Observer>,
}

pub(super) struct Refresher<T: Cached> {
    name: Arc<str>,
    versions: Arc<Versions<T>>,
    loader: Arc<dyn DynLoader<T>>,
    pub(super) settings: Settings,
    /// Counts loads as they begin.
    begun: AtomicU64,
    turn: Arc<Mutex<Turn>>,
    pub(super) record: watch::Sender<Record>,
    alive: watch::Receiver<()>,
}

/// Held for the whole of a load, up to its swap, so an older answer never lands on a newer one.
struct Turn {
    /// The last load that ended, and how.
    ended: (u64, Result<()>),
    /// Whether the loader's last answer was applied, so that its next may build on it.
    in_step: bool,
    position: Option<Arc<[u8]>>,
}

impl<T: Cached> Refresher<T> {
    pub(super) fn new(
        name: Arc<str>,
        versions: Arc<Versions<T>>,
        loader: Arc<dyn DynLoader<T>>,
        settings: Settings,
        alive: watch::Receiver<()>,
    ) -> Arc<Self> {
        let turn =
            Arc::new(Mutex::new(Turn { ended: (0, Ok(())), in_step: false, position: None }));
        let record = watch::Sender::new(Record::new());
        Arc::new(Self { name, versions, loader, settings, begun: 0.into(), turn, record, alive })
    }

    pub(super) fn health(&self) -> Health {
        self.record.borrow().health(self.settings.stale_after)
    }

    /// Runs `work` as a task that ends with the cache.
    pub(super) fn spawn<R: Send + 'static>(
        &self,
        work: impl Future<Output = R> + Send + 'static,
    ) -> Result<tokio::task::JoinHandle<Option<R>>> {
        let no_runtime =
            |_| Error::new(ErrorKind::Config, "loading needs a Tokio runtime").in_cache(&self.name);
        let mut alive = self.alive.clone();
        Ok(Handle::try_current().map_err(no_runtime)?.spawn(async move {
            tokio::select! {
                biased;
                _ = alive.changed() => None,
                done = work => Some(done),
            }
        }))
    }

    /// Returns the outcome of a load that began after this call.
    pub(super) async fn refresh(self: &Arc<Self>) -> Result<()> {
        // Sequentially consistent, so a load with a later number reads the source after this point.
        let too_early = self.begun.load(SeqCst);
        let this = Arc::clone(self);
        let task = self.spawn(async move { this.take_turn(too_early).await }.in_current_span())?;
        let outcome = task.await.map_err(Error::from_task).and_then(|outcome| {
            outcome.unwrap_or_else(|| Err(Error::new(ErrorKind::Stopped, "the cache has stopped")))
        });
        outcome.map_err(|error| error.in_cache(&self.name))
    }

    async fn take_turn(self: Arc<Self>, too_early: u64) -> Result<()> {
        let mut turn = Arc::clone(&self.turn).lock_owned().await;
        if turn.ended.0 > too_early {
            return turn.ended.1.clone();
        }
        let (number, began) = (self.begun.fetch_add(1, SeqCst) + 1, Instant::now());
        let needs_full = !std::mem::take(&mut turn.in_step);
        let context = LoadContext::new(self.settings.observer.clone())
            .part(needs_full, turn.position.clone());
        let span = tracing::info_span!("larder.load", cache = &*self.name);
        let writes = self.versions.keep_writes();
        let answer = self.ask(&context).instrument(span.clone()).await;

        // The turn goes along, since blocking work runs on even if this task is dropped.
        let finish = move || {
            let apply = std::panic::AssertUnwindSafe(|| self.apply(answer?, &context));
            let outcome = std::panic::catch_unwind(apply)
                .unwrap_or_else(|panic| Err(Error::from_panic(&*panic)));
            drop(writes);
            self.end(turn, number, began, &context, outcome)
        };
        off_workers(finish).instrument(span).await
    }

    /// Runs the loader as a task of its own, which contains its panics and lets it be timed out
    /// even if it blocks.
    async fn ask(&self, context: &LoadContext) -> Result<Loaded<T>> {
        let _cancel = context.cancel_on_drop();
        let mut task = JoinSet::new();
        task.spawn(Arc::clone(&self.loader).start(context.clone()).in_current_span());
        let limit = self.settings.timeout;
        match tokio::time::timeout(limit, task.join_next()).await {
            Ok(Some(ended)) => ended.map_err(Error::from_task)?,
            _ => Err(Error::new(
                ErrorKind::Timeout,
                format!("the loader gave no answer within {limit:?}"),
            )),
        }
    }

    fn apply(&self, answer: Loaded<T>, context: &LoadContext) -> Result<()> {
        match answer {
            Loaded::Full(rows) => {
                context.reach(rows.len());
                let building = tracing::debug_span!("larder.build", rows = rows.len());
                let store =
                    building.in_scope(|| Frozen::build(self.settings.on_duplicate.thin(rows)))?;
                let rows = store.len();
                let version = self.versions.replace(store)?;
                tracing::info!(version, rows, "loaded");
            }
            _ if context.needs_full() => {
                return Err(Error::new(
                    ErrorKind::Source,
                    "the loader gave no full set of rows, though one was needed",
                ));
            }
            Loaded::Delta(delta) => {
                let changes = delta.len();
                let version = self.versions.patch(delta)?;
                tracing::debug!(version, changes, "changed");
            }
            Loaded::Unchanged => tracing::trace!("unchanged"),
        }
        Ok(())
    }

    fn end(
        &self,
        mut turn: OwnedMutexGuard<Turn>,
        number: u64,
        began: Instant,
        context: &LoadContext,
        outcome: Result<()>,
    ) -> Result<()> {
        let outcome = outcome.map_err(|error| error.in_cache(&self.name));
        match &outcome {
            Ok(()) => (turn.in_step, turn.position) = (true, context.next_position()),
            // The kind alone: the text may quote a row.
            Err(error) => {
                tracing::warn!(cause = %error.kind(), "the load failed; `health()` has the details")
            }
        }
        self.record.send_modify(|record| record.note(began, &outcome));
        turn.ended = (number, outcome.clone());
        outcome
    }
}
