//! Puts the triggers and the log into a database, prunes the log, and takes them out again.

use sqlx::Pool;

use super::Changes;
use super::dialect::{FORMAT, MOST_KEYS, Tap};
use crate::error::{Error, ErrorKind, Result};
use crate::sql::Backend;
use crate::sql::names::{quoted, table_parts};
use crate::sql::query::{first_text, texts};

impl Changes {
    /// Adds the triggers and the change log. It is safe to repeat, and to run from many processes at
    /// once. Where something is missing, it waits for the table's open writes.
    ///
    /// # Errors
    ///
    /// If a table or column does not exist, or the database refuses.
    pub async fn install<DB: Backend>(&self, pool: &Pool<DB>) -> Result<()> {
        let taps = self.taps::<DB>(&mut *pool.acquire().await?).await?;
        // A transaction for each table, so as not to deadlock with a writer that uses two.
        for tap in &taps {
            let mut transaction = pool.begin_with(DB::BEGIN_WRITE).await?;
            texts::<DB>(&mut transaction, DB::INSTALL_LOCK).await?;
            if !is_installed::<DB>(&mut transaction, tap).await? {
                let script = script::<DB>(&mut transaction, tap).await?;
                texts::<DB>(&mut transaction, &script).await?;
            }
            transaction.commit().await?;
        }
        drop_foreign_entries(pool, &taps[0]).await
    }

    /// The SQL that [`install`](Self::install) would run, for a migration tool. It reads the tables'
    /// definitions, and changes nothing.
    pub async fn install_sql<DB: Backend>(&self, pool: &Pool<DB>) -> Result<String> {
        let (mut connection, mut sql) = (pool.acquire().await?, String::new());
        for tap in self.taps::<DB>(&mut connection).await? {
            sql += &script::<DB>(&mut connection, &tap).await?;
        }
        Ok(sql)
    }

    /// Removes the triggers, and the log too if nothing else writes to it. Other `Changes` that tap
    /// the same columns of a table share its triggers, and need installing again.
    pub async fn uninstall<DB: Backend>(&self, pool: &Pool<DB>) -> Result<()> {
        let taps = self.taps::<DB>(&mut *pool.acquire().await?).await?;
        for tap in &taps {
            let mut transaction = pool.begin_with(DB::BEGIN_WRITE).await?;
            texts::<DB>(&mut transaction, DB::INSTALL_LOCK).await?;
            texts::<DB>(&mut transaction, &DB::drop_triggers(tap)).await?;
            if has_log::<DB>(&mut transaction, tap).await? {
                let others =
                    format!("{}SELECT count(*) FROM {}", unregister(tap), tap.own("larder_tap"));
                if first_text::<DB>(&mut transaction, &others).await? == "0" {
                    let drops = ["larder_log", "larder_meta", "larder_tap"]
                        .map(|table| format!("DROP TABLE IF EXISTS {};", tap.own(table)));
                    texts::<DB>(&mut transaction, &drops.concat()).await?;
                }
            }
            transaction.commit().await?;
        }
        Ok(())
    }

    /// The SQL that removes the triggers, for a migration tool. It leaves the log, which others may
    /// share.
    pub async fn uninstall_sql<DB: Backend>(&self, pool: &Pool<DB>) -> Result<String> {
        let taps = self.taps::<DB>(&mut *pool.acquire().await?).await?;
        Ok(taps.iter().map(|tap| DB::drop_triggers(tap) + &unregister(tap)).collect())
    }

    /// Deletes the log's entries that are past their [time](Self::retain). Caches that follow the
    /// log do this by themselves, if their role may write to it.
    pub async fn prune<DB: Backend>(&self, pool: &Pool<DB>) -> Result<()> {
        let tap = &self.taps::<DB>(&mut *pool.acquire().await?).await?[0];
        drop_foreign_entries(pool, tap).await?;
        let (log, meta, seconds) = (
            tap.own("larder_log"),
            tap.own("larder_meta"),
            self.retention.as_secs().min(u32::MAX.into()),
        );
        let last = format!(
            "SELECT max(ord) FROM {log} WHERE at / 1000000 <= {} - {seconds} AND {}",
            DB::NOW,
            DB::IS_SETTLED
        );
        let Ok(last) = first_text::<DB>(&mut *pool.acquire().await?, &last).await?.parse::<i64>()
        else {
            return Ok(());
        };
        let mut transaction = pool.begin_with(DB::BEGIN_WRITE).await?;
        let prune = format!(
            "UPDATE {meta} SET pruned = {last} WHERE pruned < {last}; DELETE FROM {log} WHERE ord <= {last}"
        );
        texts::<DB>(&mut transaction, &prune).await?;
        Ok(transaction.commit().await?)
    }

    /// The main table's tap, and then one for each join.
    pub(super) async fn taps<DB: Backend>(
        &self,
        connection: &mut DB::Connection,
    ) -> Result<Vec<Tap>> {
        if !(1..=MOST_KEYS).contains(&self.keys.len()) {
            return Err(Error::new(
                ErrorKind::Config,
                format!("name one to {MOST_KEYS} key columns of `{}`, with `key`", self.table),
            ));
        }
        let mut wanted =
            vec![(&self.table, self.keys.iter().map(|key| key.0.clone()).collect::<Vec<_>>())];
        wanted.extend(
            self.joins
                .iter()
                .map(|join| (&join.table, join.on.iter().map(|on| on.0.clone()).collect())),
        );
        let mut taps: Vec<Tap> = Vec::new();
        for (name, columns) in wanted {
            let (schema, table) = table_parts(name);
            let found = texts::<DB>(connection, &DB::find_table(schema.as_deref(), &table))
                .await?
                .into_iter()
                .next();
            let missing =
                || Error::new(ErrorKind::Config, format!("there is no table `{name}` to follow"));
            let [schema, table] =
                found.and_then(|found| <[String; 2]>::try_from(found).ok()).ok_or_else(missing)?;
            let log_schema = taps.first().map_or(&schema, |main| &main.schema).clone();
            taps.push(Tap { log_schema, schema, table, columns, notifies: self.notifies });
        }
        Ok(taps)
    }
}

async fn drop_foreign_entries<DB: Backend>(pool: &Pool<DB>, tap: &Tap) -> Result<()> {
    if let Some(sql) = DB::drop_foreign_entries(tap) {
        texts::<DB>(&mut *pool.acquire().await?, &sql).await?;
    }
    Ok(())
}

async fn has_log<DB: Backend>(connection: &mut DB::Connection, tap: &Tap) -> Result<bool> {
    for table in ["larder_meta", "larder_log"] {
        if texts::<DB>(connection, &DB::find_table(Some(&tap.log_schema), table)).await?.is_empty()
        {
            return Ok(false);
        }
    }
    match first_text::<DB>(
        connection,
        &format!("SELECT max(format) FROM {}", tap.own("larder_meta")),
    )
    .await?
    {
        format if format == FORMAT.to_string() => Ok(true),
        format => Err(Error::new(
            ErrorKind::Config,
            format!(
                "the change log has format {format}, and this release knows {FORMAT}; upgrade larder"
            ),
        )),
    }
}

pub(super) async fn is_installed<DB: Backend>(
    connection: &mut DB::Connection,
    tap: &Tap,
) -> Result<bool> {
    Ok(has_log::<DB>(connection, tap).await? && DB::has_triggers(connection, tap).await?)
}

async fn script<DB: Backend>(connection: &mut DB::Connection, tap: &Tap) -> Result<String> {
    // Neither database checks a trigger's columns until it fires, which would break every writer.
    let columns = format!(
        "SELECT 1{} FROM {} t LIMIT 0",
        tap.values(|column| format!("t.{column}")),
        tap.source()
    );
    texts::<DB>(connection, &columns).await?;
    let source = DB::literal(&format!(
        "{}({})",
        tap.source(),
        tap.columns.iter().map(|column| quoted(column)).collect::<Vec<_>>().join(", ")
    ));
    let register = format!(
        "INSERT INTO {} VALUES ({}, {source}) ON CONFLICT DO NOTHING;\n",
        tap.own("larder_tap"),
        tap.id()
    );
    Ok([
        DB::create_log(tap),
        DB::drop_triggers(tap),
        DB::create_triggers(connection, tap).await?,
        register,
    ]
    .concat())
}

fn unregister(tap: &Tap) -> String {
    format!("DELETE FROM {} WHERE id = {};\n", tap.own("larder_tap"), tap.id())
}
