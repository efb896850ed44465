//! Streams a query's rows through `sqlx::FromRow`.

use futures_util::TryStreamExt;
use sqlx::{FromRow, Pool};

use super::Backend;
use super::nulls::Required;
use super::query::Query;
use super::session::Session;
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;
use crate::load::{BoxFuture, Gatherer, LoadContext, Loaded};
use crate::store::Rows;

/// Reads a query's rows. The connection is handed in and back, so that it can go to another thread.
pub(super) type Fetch<T, DB> =
    fn(Session<DB>, Query<DB>, LoadContext) -> BoxFuture<'static, Result<(Session<DB>, Rows<T>)>>;

/// A query, where to run it, and how to read its rows.
pub(super) struct Fetcher<T, DB: Backend> {
    pub(super) pool: Pool<DB>,
    pub(super) query: Query<DB>,
    pub(super) fetch: Fetch<T, DB>,
}

impl<T, DB: Backend> Fetcher<T, DB> {
    pub(super) async fn all(
        &self,
        session: Session<DB>,
        context: &LoadContext,
    ) -> Result<(Session<DB>, Loaded<T>)> {
        self.some(session, self.query.clone(), context)
            .await
            .map(|(session, rows)| (session, rows.into()))
    }

    /// The rows of another query with the same columns.
    pub(super) async fn some(
        &self,
        session: Session<DB>,
        query: Query<DB>,
        context: &LoadContext,
    ) -> Result<(Session<DB>, Rows<T>)> {
        (self.fetch)(session, query, context.clone()).await
    }
}

/// Rows decoded before other tasks get a turn: well under a millisecond of work.
const YIELD_EVERY: usize = 1024;

pub(super) fn from_rows<T, DB>() -> Fetch<T, DB>
where
    T: Cached + for<'r> FromRow<'r, DB::Row>,
    DB: Backend,
{
    |mut connection, query, context| {
        Box::pin(async move {
            let (mut rows, mut required) = (Gatherer::new(&context), None);
            let mut stream = DB::rows(&mut connection, query.sql.clone(), query.arguments()?);
            while let Some(row) = stream.try_next().await? {
                let number = rows.number();
                let required = required.get_or_insert_with(|| Required::in_result::<T, DB>(&row));
                let decoded = required
                    .check::<DB>(&row)
                    .and_then(|()| T::from_row(&row).map_err(undecodable));
                rows.push(decoded.map_err(|error| error.within(format_args!("row {number}")))?)?;
                if number.is_multiple_of(YIELD_EVERY) {
                    tokio::task::yield_now().await;
                }
            }
            drop(stream);
            Ok((connection, rows.finish()))
        })
    }
}

fn undecodable(cause: sqlx::Error) -> Error {
    Error::new(ErrorKind::Decode, "it does not fit the struct").caused_by(cause)
}
