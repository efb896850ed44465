//! A statement with its bound values, which can be run any number of times.

use std::sync::Arc;

use sqlx::error::BoxDynError;
use sqlx::{Arguments, Database, Encode, SqlStr, Type};

use crate::error::{Error, ErrorKind, Result};

type Bind<DB> =
    Arc<dyn Fn(&mut <DB as Database>::Arguments) -> Result<(), BoxDynError> + Send + Sync>;

pub(super) struct Query<DB: Database> {
    pub(super) sql: SqlStr,
    binds: Vec<Bind<DB>>,
}

impl<DB: Database> Query<DB> {
    pub(super) fn new(sql: impl AsRef<str>) -> Self {
        Self { sql: statement(sql.as_ref()), binds: Vec::new() }
    }

    pub(super) fn bind<V>(mut self, value: V) -> Self
    where
        V: for<'q> Encode<'q, DB> + Type<DB> + Send + Sync + 'static,
    {
        self.binds.push(Arc::new(move |arguments| arguments.add(&value)));
        self
    }

    pub(super) fn arguments(&self) -> Result<DB::Arguments> {
        let mut arguments = DB::Arguments::default();
        for (at, bind) in self.binds.iter().enumerate() {
            let unfit = |cause| {
                Error::new(ErrorKind::Config, format!("cannot bind value {}", at + 1))
                    .caused_by(cause)
            };
            bind(&mut arguments).map_err(unfit)?;
        }
        Ok(arguments)
    }
}

impl<DB: Database> Clone for Query<DB> {
    fn clone(&self) -> Self {
        Self { sql: self.sql.clone(), binds: self.binds.clone() }
    }
}

/// SQL that is the program's own: a user's statement, or one built from quoted names.
pub(super) fn statement(sql: &str) -> SqlStr {
    sqlx::SqlSafeStr::into_sql_str(sqlx::AssertSqlSafe(sql))
}
