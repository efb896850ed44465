//! Finds out in which ways a new row can collide with an old one, in SQLite.

use sqlx::{Sqlite, SqliteConnection};

use super::dialect::{Dialect, Tap};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::names::quoted;
use crate::sql::query::{first_text, texts};

/// How a `BEFORE` trigger finds the rows that `NEW` would collide with.
pub(super) struct Collisions {
    /// A statement to run first.
    pub(super) prelude: Option<String>,
    /// For the rowid and each unique index: a condition on a row of the table, which that index answers.
    pub(super) conditions: Vec<String>,
}

pub(super) async fn collisions(connection: &mut SqliteConnection, tap: &Tap) -> Result<Collisions> {
    let (table, schema) = (Sqlite::literal(&tap.table), Sqlite::literal(&tap.schema));
    let described = format!(
        "SELECT name, iif(\"notnull\", dflt_value, NULL), hidden > 1 FROM pragma_table_xinfo({table}, {schema})"
    );
    let described = texts::<Sqlite>(connection, &described).await?;
    let columns: Vec<_> = described.iter().map(|column| &column[0]).collect();
    // `REPLACE` turns a null into the column's default, but only after the trigger has run.
    let new = |name: &str| match described
        .iter()
        .find(|column| column[0] == name && !column[1].is_empty())
    {
        Some(column) => format!("coalesce(NEW.{}, {})", quoted(name), constant(&column[1])),
        None => format!("NEW.{}", quoted(name)),
    };
    // A generated column of `NEW` is computed only from the columns that some trigger mentions.
    let has_generated = described.iter().any(|column| column[2] == "1");
    let mention_all = || {
        format!(
            "SELECT 0{};",
            columns.iter().map(|name| format!(", NEW.{}", quoted(name))).collect::<String>()
        )
    };
    let has_rowid =
        format!("SELECT NOT wr FROM pragma_table_list WHERE name = {table} AND schema = {schema}");
    let mut conflicts = Vec::from_iter(
        (first_text::<Sqlite>(connection, &has_rowid).await? == "1")
            .then(|| "_rowid_ = NEW._rowid_".to_owned()),
    );

    let master = tap.own("sqlite_master");
    let indexes = format!(
        "SELECT name, sql FROM pragma_index_list({table}, {schema}) LEFT JOIN {master} USING (name) WHERE \"unique\" ORDER BY name"
    );
    for index in texts::<Sqlite>(connection, &indexes).await? {
        let parts = format!(
            "SELECT name, coll FROM pragma_index_xinfo({}, {schema}) WHERE key ORDER BY seqno",
            Sqlite::literal(&index[0])
        );
        // The pragmas tell neither an index's expressions nor its `WHERE`.
        let (written, filter) = split_definition(&index[1]);
        let mut terms = Vec::from_iter(filter.map(|filter| format!("({filter})")));
        for (at, part) in texts::<Sqlite>(connection, &parts).await?.iter().enumerate() {
            let (column, collation) = (quoted(&part[0]), quoted(&part[1]));
            terms.push(match written.get(at) {
                _ if !part[0].is_empty() => format!("{column} = {} COLLATE {collation}", new(&part[0])),
                Some(expression) => {
                    let used = columns.iter().filter(|column| expression.to_lowercase().contains(&column.to_lowercase()));
                    let row: String = used.map(|column| format!(", {} AS {}", new(column), quoted(column))).collect();
                    format!("({expression}) = (SELECT {expression} FROM (SELECT 0{row})) COLLATE {collation}")
                }
                None => return Err(Error::new(ErrorKind::Config, format!("cannot read the definition of the index `{}`", index[0]))),
            });
        }
        conflicts.push(terms.join(" AND "));
    }
    Ok(Collisions { prelude: has_generated.then(mention_all), conditions: conflicts })
}

/// A column's default as an expression. There, a bare or double-quoted word is text.
fn constant(default: &str) -> String {
    let is_keyword = ["NULL", "TRUE", "FALSE", "CURRENT_TIME", "CURRENT_DATE", "CURRENT_TIMESTAMP"]
        .contains(&&*default.to_uppercase());
    let is_word = default.starts_with(char::is_alphabetic)
        && default.chars().all(|letter| letter.is_alphanumeric() || letter == '_');
    match default.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')) {
        Some(text) => Sqlite::literal(&text.replace("\"\"", "\"")),
        None if is_word && !is_keyword => Sqlite::literal(default),
        None => format!("({default}\n)"),
    }
}

/// The terms of a `CREATE INDEX` without their directions, and its condition. Comments are dropped.
fn split_definition(sql: &str) -> (Vec<String>, Option<String>) {
    let (mut terms, mut current, mut depth, mut is_closed) = (Vec::new(), String::new(), 0, false);
    let mut rest = sql;
    while let Some(first) = rest.chars().next() {
        let through = |opening: usize, closing: &str| {
            rest[opening..].find(closing).map_or(rest.len(), |at| opening + at + closing.len())
        };
        let (len, is_comment) = match first {
            '\'' | '"' | '`' => (through(1, &rest[..1]), false),
            '[' => (through(1, "]"), false),
            _ if rest.starts_with("--") => (through(2, "\n"), true),
            _ if rest.starts_with("/*") => (through(2, "*/"), true),
            _ => (first.len_utf8(), false),
        };
        let token;
        (token, rest) = rest.split_at(len);
        depth += i32::from(token == "(") - i32::from(token == ")");
        match (token, depth, is_closed) {
            ("(", 1, false) => current.clear(),
            (",", 1, false) | (")", 0, false) => {
                is_closed = token == ")";
                terms.push(without_direction(std::mem::take(&mut current).trim()).to_owned());
            }
            _ => current += if is_comment { " " } else { token },
        }
    }
    (terms, current.trim().get("WHERE".len()..).map(|filter| filter.trim().to_owned()))
}

fn without_direction(term: &str) -> &str {
    let before_word =
        term.trim_end_matches(|letter: char| letter.is_alphanumeric() || letter == '_');
    let is_direction =
        ["asc", "desc"].iter().any(|word| term[before_word.len()..].eq_ignore_ascii_case(word));
    if is_direction && !before_word.is_empty() { before_word.trim_end() } else { term }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_definition_splits_at_its_own_commas_only() {
        let sql = "CREATE UNIQUE INDEX \"a(\" ON [t)] (substr(x, 1, 2)DESC, /* , */ ',''' || y asc, é -- )\n) where (z) > 0";
        let (terms, filter) = split_definition(sql);
        assert_eq!(
            (terms, filter.unwrap()),
            (["substr(x, 1, 2)", "',''' || y", "é"].map(String::from).into(), "(z) > 0".into())
        );
        assert_eq!(split_definition(""), (vec![], None));
    }
}
