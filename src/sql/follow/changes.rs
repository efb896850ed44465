//! Says which tables a query reads, and how their rows lead to the query's.

use std::time::Duration;

/// The tables whose changes a cache follows. Pass it to [`SqlLoader::follow`](crate::sql::SqlLoader::follow),
/// once it is [installed](Self::install).
///
/// ```
/// # use larder::sql::Changes;
/// // For: SELECT t.track_id AS id, t.name, a.title, g.name AS genre FROM track t JOIN album a …
/// let changes = Changes::table("track")
///     .key("track_id")
///     .join("album", "album_id", "album_id")
///     .reload_on("genre");
/// ```
///
/// Names are quoted, so on Postgres their case counts. A table may be written `schema.table`.
#[derive(Clone, Debug)]
#[must_use]
pub struct Changes {
    pub(super) table: String,
    /// Each column of the table, and its name in the query's result if that is given.
    pub(super) keys: Vec<(String, Option<String>)>,
    pub(super) joins: Vec<Join>,
    pub(super) poll_every: Option<Duration>,
    pub(super) notifies: bool,
    pub(super) retention: Duration,
}

#[derive(Clone, Debug)]
pub(super) struct Join {
    pub(super) table: String,
    /// Its column, and the main table's that equals it. With none, any change means a full reload.
    pub(super) on: Option<(String, String)>,
}

impl Changes {
    /// The main table: each row of the query comes from one of its rows.
    pub fn table(name: impl Into<String>) -> Self {
        let retention = Duration::from_secs(3600);
        Self {
            table: name.into(),
            keys: Vec::new(),
            joins: Vec::new(),
            poll_every: None,
            notifies: true,
            retention,
        }
    }

    /// The column of the main table that becomes the struct's primary key. Call it for each column
    /// of a composite key, in the struct's order. The query may rename it, but not compute on it.
    pub fn key(mut self, column: impl Into<String>) -> Self {
        self.keys.push((column.into(), None));
        self
    }

    /// As [`key`](Self::key), and says what the query calls it. That is needed only if it is neither
    /// the column's name nor the primary key's field's.
    pub fn key_as(mut self, column: impl Into<String>, in_result: impl Into<String>) -> Self {
        self.keys.push((column.into(), Some(in_result.into())));
        self
    }

    /// Another table that the query reads. A change to one of its rows affects the rows of the main
    /// table whose `main_column` equals that row's `column`; index `main_column`. The two are
    /// compared under `main_column`'s type and collation.
    pub fn join(
        mut self,
        table: impl Into<String>,
        column: impl Into<String>,
        main_column: impl Into<String>,
    ) -> Self {
        self.joins
            .push(Join { table: table.into(), on: Some((column.into(), main_column.into())) });
        self
    }

    /// Another table that the query reads, any change to which reloads the cache in full.
    pub fn reload_on(mut self, table: impl Into<String>) -> Self {
        self.joins.push(Join { table: table.into(), on: None });
        self
    }

    /// How often to look for changes. The default is 50 ms on SQLite. On Postgres, where polling is
    /// the safety net under notifications, it is one second.
    pub fn poll_every(self, interval: Duration) -> Self {
        Self { poll_every: Some(interval.max(Duration::from_millis(1))), ..self }
    }

    /// On Postgres, neither sends notifications nor listens for them: for a transaction pooler, for
    /// writers that use `PREPARE TRANSACTION`, or to spare writers the lock that `NOTIFY` takes at
    /// commit. Say so before installing.
    pub fn polling_only(self) -> Self {
        Self { notifies: false, ..self }
    }

    /// How long the log keeps a change; one hour by default. A cache that falls further behind
    /// reloads in full. All tables of a schema share one log, so the shortest time holds.
    pub fn retain(self, retention: Duration) -> Self {
        Self { retention, ..self }
    }
}
