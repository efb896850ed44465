//! What following the log needs of each database, and the log's own layout.
//!
//! Format 1 has three tables in the main table's schema:
//!
//! - `larder_log(ord, tap, at, k0 … k7)`: a row for each changed key. `ord` places it in the order
//!   of commits: the transaction's id on Postgres, a counter on SQLite. `at` is in microseconds.
//! - `larder_meta(format, pruned, birth)`: one row. Entries up to `pruned` may be gone. `birth` is
//!   random, and tells this log from that of a database which was built the same way.
//! - `larder_tap(id, source)`: the sets of triggers that write to the log.

use std::time::Duration;

use sqlx::{Database, Pool};

use crate::error::Result;
use crate::load::{BoxFuture, Trigger};
use crate::sql::names::quoted;

pub(super) const FORMAT: u32 = 1;
pub(super) const MOST_KEYS: usize = 8;

/// The triggers that log some columns of one table.
pub struct Tap {
    pub(super) log_schema: String,
    pub(super) schema: String,
    pub(super) table: String,
    pub(super) columns: Vec<String>,
    pub(super) notifies: bool,
}

impl Tap {
    /// The same wherever and whenever the same thing is tapped.
    pub(super) fn id(&self) -> u32 {
        let names = [&self.log_schema, &self.schema, &self.table].into_iter().chain(&self.columns);
        let text: String = names.map(|name| quoted(name)).collect::<Vec<_>>().join(",");
        crc32fast::hash(format!("{text};{}", self.notifies).as_bytes())
    }

    pub(super) fn name(&self) -> String {
        format!("larder_{:08x}", self.id())
    }

    pub(super) fn source(&self) -> String {
        format!("{}.{}", quoted(&self.schema), quoted(&self.table))
    }

    /// The log, or another of larder's objects beside it.
    pub(super) fn own(&self, name: &str) -> String {
        format!("{}.{name}", quoted(&self.log_schema))
    }

    /// `, k0, k1` and so on: the log's columns that it fills.
    pub(super) fn log_columns(&self) -> String {
        (0..self.columns.len()).map(|at| format!(", k{at}")).collect()
    }

    /// `, ` and then `write` of each quoted column.
    pub(super) fn values(&self, write: impl Fn(String) -> String) -> String {
        self.columns.iter().map(|column| format!(", {}", write(quoted(column)))).collect()
    }
}

/// SQL for the state of the database, as one snapshot sees it.
pub struct StateSql {
    /// Statements to run first.
    pub(super) prelude: String,
    /// `xmin:xmax:id,id…`: entries below `xmax` are visible, but for the listed ones, which are at
    /// least `xmin`. Or else a reason why the log cannot be followed.
    pub(super) horizon: String,
    /// A statement whose one value changes whenever rows may have changed unlogged. It gives none
    /// if that happened after the snapshot was taken.
    pub(super) signature: String,
}

/// Seals `Backend`.
pub trait Dialect: Database {
    #[doc(hidden)]
    const POLL_EVERY: Duration;
    /// Run in a transaction, it makes other installers wait.
    #[doc(hidden)]
    const INSTALL_LOCK: &'static str;
    /// The time, in whole seconds.
    #[doc(hidden)]
    const NOW: &'static str;
    /// A condition on `ord`: no earlier entry can still be committed.
    #[doc(hidden)]
    const IS_SETTLED: &'static str;

    #[doc(hidden)]
    fn begin_snapshot(pool: &Pool<Self>) -> &'static str;
    #[doc(hidden)]
    fn literal(text: &str) -> String;
    /// A query for the schema and the exact name of a table.
    #[doc(hidden)]
    fn find_table(schema: Option<&str>, table: &str) -> String;
    /// Statements that make the log if it is missing.
    #[doc(hidden)]
    fn create_log(tap: &Tap) -> String;
    #[doc(hidden)]
    fn create_triggers<'a>(
        connection: &'a mut Self::Connection,
        tap: &'a Tap,
    ) -> BoxFuture<'a, Result<String>>;
    #[doc(hidden)]
    fn drop_triggers(tap: &Tap) -> String;
    #[doc(hidden)]
    fn has_triggers<'a>(
        connection: &'a mut Self::Connection,
        tap: &'a Tap,
    ) -> BoxFuture<'a, Result<bool>>;
    #[doc(hidden)]
    fn state(taps: &[Tap]) -> StateSql;
    /// A query for the name of a column's type, if values must be cast to it.
    #[doc(hidden)]
    fn find_type(column: &Self::Column) -> Option<String>;
    /// A key column of a table in the form that the log has it, and compared exactly.
    #[doc(hidden)]
    fn as_logged(value: &str) -> String;
    /// Statements that drop what the log holds from another server's order of commits.
    #[doc(hidden)]
    fn drop_foreign_entries(tap: &Tap) -> Option<String>;
    /// A logged value as one of that type.
    #[doc(hidden)]
    fn cast(value: &str, type_name: &str) -> String;
    /// `value IN (select)`, in a form that the planner takes down to an index.
    #[doc(hidden)]
    fn among(value: &str, select: &str) -> String;
    /// A value as text that `from_text` turns back.
    #[doc(hidden)]
    fn to_text(value: &str) -> String;
    #[doc(hidden)]
    fn from_text(text: &str, type_name: &str) -> String;
    /// A value of any type as text, to compare.
    #[doc(hidden)]
    fn show(value: &str) -> String;
    /// Fires `trigger` when the log may have grown. `channels` are where notifications come. It
    /// never ends.
    #[doc(hidden)]
    fn watch<'a>(
        pool: &'a Pool<Self>,
        poll_every: Duration,
        channels: BoxFuture<'a, Vec<String>>,
        trigger: &'a Trigger,
    ) -> BoxFuture<'a, ()>;
}

/// The statements for `larder_meta` and `larder_tap`, which both databases take.
pub(super) fn create_bookkeeping(tap: &Tap, random: &str) -> String {
    let (meta, taps) = (tap.own("larder_meta"), tap.own("larder_tap"));
    format!(
        "CREATE TABLE IF NOT EXISTS {taps} (id BIGINT PRIMARY KEY, source TEXT NOT NULL);\n\
         CREATE TABLE IF NOT EXISTS {meta} (format INTEGER PRIMARY KEY, pruned BIGINT NOT NULL, birth BIGINT NOT NULL);\n\
         INSERT INTO {meta} SELECT {FORMAT}, 0, {random} WHERE NOT EXISTS (SELECT 1 FROM {meta});\n"
    )
}
