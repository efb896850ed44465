//! What differs between the supported databases.

use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;
use sqlx::{Database, SqlStr};

pub trait Sealed {}

/// A database that larder supports: `sqlx::Sqlite` or `sqlx::Postgres`. Sealed.
pub trait Backend: Database + Sealed {
    /// Whether sqlx decodes a `NULL` as zero or as empty text, rather than failing.
    #[doc(hidden)]
    const HIDES_NULL: bool;

    /// Begins a transaction that will write. SQLite takes its lock at once, where it can wait for it.
    #[doc(hidden)]
    const BEGIN_WRITE: &'static str;

    // These spare generic code the bounds that sqlx states for each database alone.
    #[doc(hidden)]
    fn rows(
        connection: &mut Self::Connection,
        sql: SqlStr,
        arguments: Self::Arguments,
    ) -> BoxStream<'_, sqlx::Result<Self::Row>>;

    #[doc(hidden)]
    fn value(row: &Self::Row, column: usize) -> sqlx::Result<Self::ValueRef<'_>>;

    /// Gives the number of rows affected.
    #[doc(hidden)]
    fn execute(
        connection: &mut Self::Connection,
        sql: SqlStr,
        arguments: Self::Arguments,
    ) -> BoxFuture<'_, sqlx::Result<u64>>;
}

macro_rules! backend {
    ($database:ty, hides_null: $hides_null:literal, begin_write: $begin_write:literal) => {
        impl Sealed for $database {}

        impl Backend for $database {
            const HIDES_NULL: bool = $hides_null;
            const BEGIN_WRITE: &'static str = $begin_write;

            fn rows(
                connection: &mut Self::Connection,
                sql: SqlStr,
                arguments: Self::Arguments,
            ) -> BoxStream<'_, sqlx::Result<Self::Row>> {
                sqlx::query_with(sql, arguments).fetch(connection)
            }

            fn value(row: &Self::Row, column: usize) -> sqlx::Result<Self::ValueRef<'_>> {
                sqlx::Row::try_get_raw(row, column)
            }

            fn execute(
                connection: &mut Self::Connection,
                sql: SqlStr,
                arguments: Self::Arguments,
            ) -> BoxFuture<'_, sqlx::Result<u64>> {
                Box::pin(async {
                    Ok(sqlx::query_with(sql, arguments).execute(connection).await?.rows_affected())
                })
            }
        }
    };
}

#[cfg(feature = "sqlite")]
backend!(sqlx::Sqlite, hides_null: true, begin_write: "BEGIN IMMEDIATE");
#[cfg(feature = "postgres")]
backend!(sqlx::Postgres, hides_null: false, begin_write: "BEGIN");
