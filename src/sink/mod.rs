//! Sinks: where a cache's writes go. `sql::SqlSink` is one for SQLite and Postgres.

mod batch;
mod contract;

pub use contract::{Change, Sink};

pub(crate) use batch::{DynSink, Outgoing, Write, write_together};
