//! The loader that runs a query.

use std::fmt;

use sqlx::{Encode, FromRow, Pool, Type};

use super::Backend;
use super::fetch::{self, Fetch};
use super::query::Query;
use crate::error::Result;
use crate::key::Cached;
use crate::load::{CacheLoader, LoadContext, Loaded};

/// Loads the rows of a query from SQLite or Postgres.
///
/// The SQL is run as it is written, so put users' values in with [`bind`](Self::bind).
#[must_use]
pub struct SqlLoader<T, DB: Backend> {
    pool: Pool<DB>,
    query: Query<DB>,
    fetch: Fetch<T, DB>,
}

impl<T: Cached, DB: Backend> SqlLoader<T, DB> {
    /// Streams the query's rows into a struct that implements `sqlx::FromRow`.
    pub fn new(pool: Pool<DB>, sql: impl AsRef<str>) -> Self
    where
        T: for<'r> FromRow<'r, DB::Row>,
    {
        Self { pool, query: Query::new(sql), fetch: fetch::from_rows() }
    }

    /// Binds the query's next parameter, for every load.
    pub fn bind<V>(mut self, value: V) -> Self
    where
        V: for<'q> Encode<'q, DB> + Type<DB> + Send + Sync + 'static,
    {
        self.query = self.query.bind(value);
        self
    }
}

#[cfg(feature = "sqlite")]
impl<T: Cached + serde::de::DeserializeOwned> SqlLoader<T, sqlx::Sqlite> {
    /// The fast path for SQLite: steps the statement on a blocking thread, and reads each row
    /// straight into a struct that implements `serde::Deserialize`.
    pub fn direct(pool: sqlx::SqlitePool, sql: impl AsRef<str>) -> Self {
        Self { pool, query: Query::new(sql), fetch: super::direct::fetch() }
    }
}

impl<T: Cached, DB: Backend> CacheLoader<T> for SqlLoader<T, DB> {
    async fn load(&self, context: &LoadContext) -> Result<Loaded<T>> {
        let (_, rows) =
            (self.fetch)(self.pool.acquire().await?, self.query.clone(), context.clone()).await?;
        Ok(rows.into())
    }
}

impl<T, DB: Backend> Clone for SqlLoader<T, DB> {
    fn clone(&self) -> Self {
        Self { pool: self.pool.clone(), query: self.query.clone(), fetch: self.fetch }
    }
}

impl<T, DB: Backend> fmt::Debug for SqlLoader<T, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlLoader").field("sql", &self.query.sql.as_str()).finish_non_exhaustive()
    }
}
