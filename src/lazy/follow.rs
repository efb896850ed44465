//! Invalidates a lazy cache from its source's changes.

use std::sync::{Arc, Weak};
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::task::JoinSet;

use super::loads::guarded;
use super::shared::Shared;
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;
use crate::load::{DynLoader, LoadContext, Loaded, Request, Trigger};
use crate::store::Step;

const RETRY_AFTER: Duration = Duration::from_secs(1);
const TIMEOUT: Duration = Duration::from_secs(60);

pub(super) struct Feed<T> {
    cache: Weak<Shared<T>>,
    loader: Arc<dyn DynLoader<T>>,
    /// `None` until the first pass, and then the loader's position. Held through each pass.
    position: Mutex<Option<Option<Arc<[u8]>>>>,
}

/// A feed with its tasks, which end when this is dropped.
pub(super) struct Following<T> {
    pub(super) feed: Arc<Feed<T>>,
    _tasks: JoinSet<()>,
}

impl<T: Cached> Feed<T> {
    pub(super) fn start(
        cache: &Arc<Shared<T>>,
        loader: Arc<dyn DynLoader<T>>,
    ) -> Result<Following<T>> {
        let no_runtime = |_| {
            Error::new(ErrorKind::Config, "`follow` needs a Tokio runtime").in_cache(&cache.name)
        };
        let runtime = tokio::runtime::Handle::try_current().map_err(no_runtime)?;
        let (trigger, mut tasks) = (Trigger::new(), JoinSet::new());
        tasks.spawn_on(Arc::clone(&loader).keep_watch(trigger.clone()), &runtime);
        let feed =
            Arc::new(Self { cache: Arc::downgrade(cache), loader, position: Mutex::new(None) });
        let (own, name) = (Arc::clone(&feed), Arc::clone(&cache.name));
        let follow = async move {
            loop {
                match own.catch_up().await {
                    Ok(()) => trigger.fired().await,
                    Err(error) => {
                        tracing::warn!(cache = &*name, cause = %error.kind(), "cannot follow the source; `caught_up()` has the details");
                        tokio::time::sleep(RETRY_AFTER).await;
                    }
                }
            }
        };
        tasks.spawn_on(follow, &runtime);
        Ok(Following { feed, _tasks: tasks })
    }

    pub(super) async fn catch_up(&self) -> Result<()> {
        let mut position = self.position.lock().await;
        let Some(shared) = self.cache.upgrade() else { return Ok(()) };
        let request = Request {
            may_build_on_cache: position.is_some(),
            position: position.clone().flatten(),
            wants_changes_only: true,
            ..Request::default()
        };
        let context = LoadContext::new(request, None);
        let (ticket, _cancel) =
            (shared.state.read(|state, _| state.ticket(&shared.options)), context.cancel_on_drop());
        let answer =
            guarded(Vec::new(), Some(TIMEOUT), Arc::clone(&self.loader).start(context.clone()))
                .await;
        match answer.map_err(|error| error.in_cache(&shared.name))? {
            Loaded::Unchanged => (),
            Loaded::Full(_) => shared.write(|state| state.invalidate_all()),
            Loaded::Delta(delta) => shared.write(|state| {
                for step in delta.steps {
                    match step {
                        Step::Remove(key) => state.invalidate(&key),
                        Step::Put(row) => {
                            let mut is_pushed = false;
                            state.kept_keys_of(&row, |_| is_pushed = true);
                            if is_pushed {
                                state.written(&Arc::new(row), &ticket, &shared.options)
                            } else {
                                state.invalidate_row(&row)
                            }
                        }
                    }
                }
            }),
        }
        *position = Some(context.report().position.clone());
        Ok(())
    }
}
