//! The SQL that follows one query, worked out from the database's catalog.

use super::Changes;
use super::dialect::Tap;
use super::install::is_installed;
use super::outline::{self, Outline};
use super::position::{Horizon, Position};
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;
use crate::sql::Backend;
use crate::sql::names::quoted;
use crate::sql::query::{Query, texts};

pub(super) struct Plan {
    pub(super) identity: u32,
    taps: Vec<Tap>,
    /// The names of the result's columns.
    columns: Vec<String>,
    /// For each key column: its place in the result, and its type there.
    keys: Vec<(usize, String)>,
    /// For each joined table: the main table's column and its type, unless it reloads in full.
    joins: Vec<Option<(String, String)>>,
}

/// The database as one snapshot sees it, beside an earlier position.
pub(super) struct State {
    pub(super) position: Position,
    pub(super) pruned: i64,
    pub(super) has_witness: bool,
    pub(super) must_reload: bool,
    /// How many keys have changed.
    pub(super) changed: usize,
}

impl Plan {
    pub(super) async fn new<T: Cached, DB: Backend>(
        connection: &mut DB::Connection,
        changes: &Changes,
        query: &Query<DB>,
    ) -> Result<Self> {
        let taps = changes.taps::<DB>(connection).await?;
        for tap in &taps {
            if !is_installed::<DB>(connection, tap).await? {
                let advice = format!(
                    "the triggers on {} are missing, disabled or out of date; run `Changes::install`",
                    tap.source()
                );
                return Err(Error::new(ErrorKind::Config, advice));
            }
        }
        let outline = Outline::of(connection, query).await?;
        let mut keys = Vec::new();
        for column in key_columns::<T>(changes, &outline)? {
            keys.push((column, outline.type_name::<DB>(connection, column).await?));
        }
        let mut joins = Vec::new();
        for join in &changes.joins {
            let Some(column) = join.on.as_ref().map(|on| quoted(&on.1)) else {
                joins.push(None);
                continue;
            };
            let select = Query::<DB>::new(format!("SELECT t.{column} FROM {} t", taps[0].source()));
            joins.push(Some((
                column,
                Outline::of(connection, &select).await?.type_name::<DB>(connection, 0).await?,
            )));
        }
        let identity =
            taps.iter().fold(outline::identity(connection, query).await?, |identity, tap| {
                identity.rotate_left(7) ^ tap.id()
            });
        Ok(Self {
            identity,
            taps,
            columns: outline.columns.into_iter().map(|column| column.0).collect(),
            keys,
            joins,
        })
    }

    /// Asks for the state in one round trip.
    pub(super) async fn state<DB: Backend>(
        &self,
        connection: &mut DB::Connection,
        since: Option<&Position>,
    ) -> Result<State> {
        let (sql, log) = (DB::state(&self.taps), self.taps[0].own("larder_log"));
        let mut asked = vec![
            sql.horizon,
            format!("SELECT max(pruned || ':' || birth) FROM {}", self.taps[0].own("larder_meta")),
            format!("SELECT ord || ':' || at FROM {log} ORDER BY ord DESC LIMIT 1"),
        ];
        if let Some(Position { horizon, witness, .. }) = since {
            let whole = self
                .joined()
                .filter(|(_, join)| join.is_none())
                .map(|(tap, _)| format!(", {}", tap.id()));
            asked.extend([
                format!(
                    "SELECT at FROM {log} WHERE ord = {} ORDER BY ord LIMIT 1",
                    witness.unwrap_or_default().0
                ),
                format!(
                    "SELECT 1 FROM {log} WHERE tap IN (-1{}) AND {} LIMIT 1",
                    whole.collect::<String>(),
                    horizon.unseen()
                ),
                format!("SELECT count(*) FROM ({}) c", self.changed_keys::<DB>(horizon)),
            ]);
        }
        let script = format!("{}SELECT ({}); {}", sql.prelude, asked.join("), ("), sql.signature);
        let mut rows = texts::<DB>(connection, &script).await?.into_iter();
        let (found, signature) = (rows.next().unwrap_or_default(), rows.flatten().next());
        let text = |at: usize| found.get(at).map_or("", String::as_str);
        let refused =
            || Error::new(ErrorKind::Config, format!("cannot follow the log: {}", text(0)));
        let horizon = Horizon::parse(text(0)).ok_or_else(refused)?;
        let moved = || {
            Error::new(
                ErrorKind::Source,
                "a table was truncated or rewritten during the load; try again",
            )
        };
        let (pruned, birth) = text(1).split_once(':').unwrap_or_default();
        let signature = format!("{birth}:{}", signature.ok_or_else(moved)?);
        let witness =
            text(2).split_once(':').and_then(|(ord, at)| ord.parse().ok().zip(at.parse().ok()));
        Ok(State {
            position: Position { identity: self.identity, signature, horizon, witness },
            pruned: pruned.parse().unwrap_or(i64::MAX),
            has_witness: since
                .and_then(|since| since.witness)
                .is_none_or(|(_, at)| text(3).parse() == Ok(at)),
            must_reload: !text(4).is_empty(),
            changed: text(5).parse().unwrap_or(usize::MAX),
        })
    }

    fn joined(&self) -> impl Iterator<Item = (&Tap, &Option<(String, String)>)> {
        self.taps[1..].iter().zip(&self.joins)
    }

    /// A query for each key that has changed since `horizon`, once, as `k0`, `k1` and so on.
    fn changed_keys<DB: Backend>(&self, horizon: &Horizon) -> String {
        let main = &self.taps[0];
        let entries = |tap: &Tap| {
            format!(
                "{} WHERE tap = {} AND {} AND k0 IS NOT NULL",
                tap.own("larder_log"),
                tap.id(),
                horizon.unseen()
            )
        };
        let keys = |value: &dyn Fn(usize) -> String| {
            (0..self.keys.len())
                .map(|at| format!("{} AS k{at}", value(at)))
                .collect::<Vec<_>>()
                .join(", ")
        };
        let mut sql =
            format!("SELECT DISTINCT {} FROM {}", keys(&|at| format!("k{at}")), entries(main));
        for (tap, (column, type_name)) in
            self.joined().filter_map(|(tap, join)| Some((tap, join.as_ref()?)))
        {
            let affected = DB::among(
                &format!("t.{column}"),
                &format!("SELECT {} FROM {}", DB::cast("k0", type_name), entries(tap)),
            );
            let own = keys(&|at| DB::as_logged(&format!("t.{}", quoted(&main.columns[at]))));
            sql += &format!(" UNION SELECT {own} FROM {} t WHERE {affected}", main.source());
        }
        // Cast last: keys that their type takes for equal, as `citext` does, may differ in the cache.
        format!(
            "SELECT {} FROM ({sql}) logged",
            keys(&|at| DB::cast(&format!("k{at}"), &self.keys[at].1))
        )
    }

    /// The query's rows whose keys have changed.
    pub(super) fn changed_rows<DB: Backend>(
        &self,
        query: &Query<DB>,
        horizon: &Horizon,
    ) -> Query<DB> {
        let changed = self.changed_keys::<DB>(horizon);
        let own: Vec<_> = self
            .keys
            .iter()
            .map(|&(column, _)| format!("q.{}", quoted(&self.columns[column])))
            .collect();
        let mut condition = DB::among(&own[0], &format!("SELECT k0 FROM ({changed}) c"));
        if own.len() > 1 {
            condition += &format!(" AND ({}) IN (SELECT * FROM ({changed}) c)", own.join(", "));
        }
        query.with_sql(&format!("SELECT * FROM {} q WHERE {condition}", query.nested()))
    }

    /// A made-up row for each changed key: any one row of the query, with that key put in. Decoding
    /// these is how a deleted row's key gets its Rust type, whatever that is. If the query has no
    /// rows, neither has this.
    pub(super) fn stand_ins<DB: Backend>(&self, query: &Query<DB>, horizon: &Horizon) -> Query<DB> {
        let column =
            |(at, name): (usize, &String)| match self.keys.iter().position(|key| key.0 == at) {
                Some(key) => format!("c.k{key} AS {}", quoted(name)),
                None => format!("q.{0} AS {0}", quoted(name)),
            };
        let columns = self.columns.iter().enumerate().map(column).collect::<Vec<_>>().join(", ");
        let changed = self.changed_keys::<DB>(horizon);
        query.with_sql(&format!(
            "SELECT {columns} FROM (SELECT * FROM {} q LIMIT 1) q CROSS JOIN ({changed}) c",
            query.nested()
        ))
    }
}

/// Where the key's columns are in the result. They must be just those of the struct's primary key.
fn key_columns<T: Cached>(changes: &Changes, outline: &Outline) -> Result<Vec<usize>> {
    // Unknown for a hand-written `Cached`, and where serde renames a field.
    let primary: Option<Vec<usize>> =
        T::PRIMARY_FIELDS.iter().map(|&field| outline.find(T::FIELDS[field].column?)).collect();
    let primary = primary.filter(|columns| !columns.is_empty());
    let find = |(at, (column, given)): (usize, &(String, Option<String>))| match given {
        Some(name) => outline.expect(name),
        None => {
            outline.find(column).or_else(|| primary.as_ref()?.get(at).copied()).ok_or_else(|| {
                Error::new(
                    ErrorKind::Config,
                    format!(
                        "cannot tell which column of the query is `{column}`; say so with `key_as`"
                    ),
                )
            })
        }
    };
    let columns: Vec<usize> = changes.keys.iter().enumerate().map(find).collect::<Result<_>>()?;
    match primary {
        Some(primary)
            if primary.len() != columns.len()
                || primary.iter().any(|column| !columns.contains(column)) =>
        {
            let names = |columns: &[usize]| {
                columns.iter().map(|&at| &*outline.columns[at].0).collect::<Vec<_>>().join(", ")
            };
            let (followed, primary) = (names(&columns), names(&primary));
            Err(Error::new(
                ErrorKind::Config,
                format!(
                    "the followed key ({followed}) must be the struct's primary key ({primary})"
                ),
            ))
        }
        _ => Ok(columns),
    }
}
