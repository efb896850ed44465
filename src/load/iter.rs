//! Loads from an iterator.

use std::convert::Infallible;
use std::sync::Arc;

use super::{CacheLoader, Gatherer, LoadContext, Loaded, off_workers};
use crate::error::{BoxError, Error, Result};
use crate::key::Cached;

/// Loads the rows that `rows` yields, calling it anew for each load. It may block.
pub fn from_iter<T, I>(rows: impl Fn() -> I + Send + Sync + 'static) -> impl CacheLoader<T>
where
    T: Cached,
    I: IntoIterator<Item = T>,
{
    try_from_iter(move || Ok::<_, Infallible>(rows().into_iter().map(Ok::<_, Infallible>)))
}

/// As [`from_iter`], for a source that can fail to open, or at any row. The first error fails the
/// load.
pub fn try_from_iter<T, I, Open, Read>(
    rows: impl Fn() -> Result<I, Open> + Send + Sync + 'static,
) -> impl CacheLoader<T>
where
    T: Cached,
    I: IntoIterator<Item = Result<T, Read>>,
    Open: Into<BoxError>,
    Read: Into<BoxError>,
{
    Blocking(Arc::new(move |context: &LoadContext| {
        let mut gathered = Gatherer::new(context);
        for row in rows().map_err(Error::other)? {
            let number = gathered.number();
            gathered.push(
                row.map_err(|cause| Error::other(cause).within(format_args!("row {number}")))?,
            )?;
        }
        Ok(gathered.finish().into())
    }))
}

struct Blocking<F>(Arc<F>);

impl<T, F> CacheLoader<T> for Blocking<F>
where
    T: Cached,
    F: Fn(&LoadContext) -> Result<Loaded<T>> + Send + Sync + 'static,
{
    async fn load(&self, context: &LoadContext) -> Result<Loaded<T>> {
        let (read, context) = (Arc::clone(&self.0), context.clone());
        off_workers(move || read(&context)).await
    }
}
