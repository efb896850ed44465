//! Catches the `NULL`s that sqlx's SQLite driver would silently read as `0` or `""`.

use sqlx::{Column, Row, ValueRef};

use super::Backend;
use crate::error::{Error, ErrorKind, Result};
use crate::key::Cached;

/// The columns of a result that feed a field which is no `Option`.
pub(super) struct Required(Vec<usize>);

impl Required {
    pub(super) fn in_result<T: Cached, DB: Backend>(row: &DB::Row) -> Self {
        let plain = T::FIELDS
            .iter()
            .filter(|field| !(field.type_name)().starts_with("core::option::Option<"));
        let names: Vec<_> =
            plain.filter_map(|field| field.column).filter(|_| DB::HIDES_NULL).collect();
        let columns = || row.columns().iter();
        // A later column hides an earlier one of its name. `rename_all` changes only case and dashes.
        let find = |name| {
            let exact = columns().rposition(|column| column.name() == name);
            exact.or_else(|| columns().rposition(|column| letters(column.name()).eq(letters(name))))
        };
        Self(names.into_iter().filter_map(find).collect())
    }

    pub(super) fn check<DB: Backend>(&self, row: &DB::Row) -> Result<()> {
        match self.0.iter().find(|&&at| DB::value(row, at).is_ok_and(|value| value.is_null())) {
            Some(&at) => {
                let name = row.columns()[at].name();
                Err(Error::new(
                    ErrorKind::Decode,
                    format!("column `{name}` is NULL, but its field is no `Option`"),
                ))
            }
            None => Ok(()),
        }
    }
}

fn letters(name: &str) -> impl Iterator<Item = char> {
    name.chars().filter(|letter| letter.is_alphanumeric()).flat_map(char::to_lowercase)
}
