//! What the derive records about a struct's fields.

/// One field of a derived row.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    /// The field's name, without `r#`.
    pub name: &'static str,
    /// The column that `sqlx::FromRow` reads it from, before any `rename_all`; `None` if its
    /// `#[sqlx]` attributes say that it is not read straight from one column.
    pub column: Option<&'static str>,
    /// The full name of its type, aliases resolved.
    pub type_name: fn() -> &'static str,
}
