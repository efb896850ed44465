//! The loader that runs a query.

use std::fmt;

use sqlx::{Encode, FromRow, Pool, Type};

use super::fetch::{self, Fetcher};
use super::follow::{Follower, Following};
use super::query::Query;
use super::session::Session;
use super::{Backend, Changes, Watermark};
use crate::error::Result;
use crate::key::Cached;
use crate::load::{CacheLoader, LoadContext, Loaded, Trigger};

/// Loads the rows of a query from SQLite or Postgres.
///
/// The SQL is run as it is written, so put users' values in with [`bind`](Self::bind).
#[must_use]
pub struct SqlLoader<T, DB: Backend> {
    fetcher: Fetcher<T, DB>,
    following: Option<Following>,
}

impl<T: Cached, DB: Backend> SqlLoader<T, DB> {
    /// Streams the query's rows into a struct that implements `sqlx::FromRow`.
    pub fn new(pool: Pool<DB>, sql: impl AsRef<str>) -> Self
    where
        T: for<'r> FromRow<'r, DB::Row>,
    {
        Self {
            fetcher: Fetcher { pool, query: Query::new(sql), fetch: fetch::from_rows() },
            following: None,
        }
    }

    /// Binds the query's next parameter, for every load.
    pub fn bind<V>(mut self, value: V) -> Self
    where
        V: for<'q> Encode<'q, DB> + Type<DB> + Send + Sync + 'static,
    {
        self.fetcher.query = self.fetcher.query.bind(value);
        self
    }

    /// Keeps the cache equal to the query by itself: it notices each commit, and fetches only the
    /// rows that changed. `changes` must be [installed](Changes::install).
    pub fn follow(self, changes: Changes) -> Self {
        Self { following: Some(Following::Log(Follower::new(changes))), ..self }
    }

    /// Polls a column such as `updated_at` for changed rows, where triggers are not allowed.
    pub fn follow_watermark(self, watermark: Watermark) -> Self {
        Self { following: Some(Following::Watermark(watermark)), ..self }
    }
}

#[cfg(feature = "sqlite")]
impl<T: Cached + serde::de::DeserializeOwned> SqlLoader<T, sqlx::Sqlite> {
    /// The fast path for SQLite: steps the statement on a blocking thread, and reads each row
    /// straight into a struct that implements `serde::Deserialize`.
    pub fn direct(pool: sqlx::SqlitePool, sql: impl AsRef<str>) -> Self {
        Self {
            fetcher: Fetcher { pool, query: Query::new(sql), fetch: super::direct::fetch() },
            following: None,
        }
    }
}

impl<T: Cached, DB: Backend> CacheLoader<T> for SqlLoader<T, DB> {
    async fn load(&self, context: &LoadContext) -> Result<Loaded<T>> {
        let fetcher = &self.fetcher;
        let (session, loaded) = match &self.following {
            None => fetcher.all(Session::single(&fetcher.pool, context).await?, context).await?,
            Some(Following::Log(follower)) => follower.load(fetcher, context).await?,
            Some(Following::Watermark(watermark)) => watermark.load(fetcher, context).await?,
        };
        session.finish(context);
        Ok(loaded)
    }

    async fn watch(&self, trigger: Trigger) {
        match &self.following {
            None => (),
            Some(Following::Log(follower)) => follower.watch(&self.fetcher.pool, trigger).await,
            Some(Following::Watermark(watermark)) => watermark.watch(trigger).await,
        }
    }
}

impl<T, DB: Backend> Clone for SqlLoader<T, DB> {
    fn clone(&self) -> Self {
        let Fetcher { pool, query, fetch } = &self.fetcher;
        Self {
            fetcher: Fetcher { pool: pool.clone(), query: query.clone(), fetch: *fetch },
            following: self.following.clone(),
        }
    }
}

impl<T, DB: Backend> fmt::Debug for SqlLoader<T, DB> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SqlLoader")
            .field("sql", &self.fetcher.query.sql.as_str())
            .finish_non_exhaustive()
    }
}
