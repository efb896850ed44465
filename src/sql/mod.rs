//! Loads from and writes to SQLite and Postgres, through sqlx.
//!
#![doc = include_str!("../../docs/sql.md")]
//!
#![doc = include_str!("../../docs/following.md")]

mod backend;
mod by_key;
#[cfg(feature = "sqlite")]
mod columns;
#[cfg(feature = "sqlite")]
mod direct;
mod fetch;
mod follow;
mod loader;
mod names;
mod nulls;
mod query;
mod session;
mod sink;

pub use backend::Backend;
pub use by_key::SqlByKey;
pub use follow::{Changes, Watermark};
pub use loader::SqlLoader;
pub use sink::{SqlSink, SqlValue};

use crate::error::{Error, ErrorKind};

impl From<sqlx::Error> for Error {
    fn from(cause: sqlx::Error) -> Self {
        Self::new(ErrorKind::Source, "the database failed").caused_by(cause)
    }
}
