//! From a SQL query to a cache that is ready to read.

use larder::sql::SqlLoader;
use larder::{CacheLoader, GlobalCache};
use sqlx::sqlite::SqliteConnectOptions;
use sqlx::{AssertSqlSafe, PgPool, SqlitePool};
use tokio::runtime::Runtime;

use crate::data::{Row, TEAMS};
use crate::measure::{Round, header, interleave, millis};
use crate::memory::settle;
use crate::peers::ThreeMaps;

const ROWS: usize = 1_000_000;
pub const QUERY: &str = "SELECT id, email, team, score, a, b, c FROM bench_row";

/// SQL for either database that makes a table of the benchmarks' rows.
pub fn table(rows: usize, id_type: &str) -> AssertSqlSafe<String> {
    AssertSqlSafe(format!(
        "DROP TABLE IF EXISTS bench_row;
         CREATE TABLE bench_row (id {id_type} PRIMARY KEY, email TEXT NOT NULL, team BIGINT NOT NULL,
             score BIGINT NOT NULL, a BIGINT NOT NULL, b BIGINT NOT NULL, c BIGINT NOT NULL);
         WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {rows})
         INSERT INTO bench_row SELECT i, 'user' || i || '@example.org', i % {TEAMS}, i, 1, 2, 3 FROM n"
    ))
}

pub fn postgres_url() -> String {
    std::env::var("LARDER_TEST_POSTGRES")
        .expect("run this through scripts/bench, which starts Postgres")
}

pub async fn postgres(rows: usize) -> PgPool {
    let pool = PgPool::connect(&postgres_url()).await.unwrap();
    sqlx::raw_sql(table(rows, "BIGINT")).execute(&pool).await.unwrap();
    sqlx::raw_sql("VACUUM ANALYZE bench_row").execute(&pool).await.unwrap();
    pool
}

pub async fn sqlite(rows: usize, folder: &tempfile::TempDir) -> SqlitePool {
    let options = SqliteConnectOptions::new().filename(folder.path().join(format!("{rows}.db")));
    let pool = SqlitePool::connect_with(options.create_if_missing(true)).await.unwrap();
    sqlx::raw_sql(table(rows, "INTEGER")).execute(&pool).await.unwrap();
    pool
}

fn ours<'a>(runtime: &'a Runtime, loader: impl CacheLoader<Row> + Clone) -> Round<'a> {
    Box::new(move || {
        settle();
        millis(|| {
            let cache =
                runtime.block_on(GlobalCache::builder("rows").load(loader.clone())).unwrap();
            assert_eq!(cache.snapshot().len(), ROWS);
            cache
        })
    })
}

fn theirs<'a>(runtime: &'a Runtime, fetch_all: impl AsyncFn() -> Vec<Row> + 'a) -> Round<'a> {
    Box::new(move || {
        settle();
        millis(|| {
            let maps = ThreeMaps::new(runtime.block_on(fetch_all()));
            assert_eq!(maps.len(), ROWS);
            maps
        })
    })
}

pub fn sql() {
    let (runtime, folder) = (Runtime::new().unwrap(), tempfile::tempdir().unwrap());
    let (lite, pg) =
        runtime.block_on(async { (sqlite(ROWS, &folder).await, postgres(ROWS).await) });
    let [direct, streamed, lite_peer] = interleave(
        5,
        [
            ours(&runtime, SqlLoader::direct(lite.clone(), QUERY)),
            ours(&runtime, SqlLoader::new(lite.clone(), QUERY)),
            theirs(&runtime, async || sqlx::query_as(QUERY).fetch_all(&lite).await.unwrap()),
        ],
    );
    let [pg_ours, pg_peer] = interleave(
        7,
        [
            ours(&runtime, SqlLoader::new(pg.clone(), QUERY)),
            theirs(&runtime, async || sqlx::query_as(QUERY).fetch_all(&pg).await.unwrap()),
        ],
    );
    header(&["Path", "larder, ms", "`fetch_all` and three maps, ms", "Times as fast"]);
    let paths = [
        ("SQLite, `direct`", direct, &lite_peer),
        ("SQLite, `new`", streamed, &lite_peer),
        ("Postgres", pg_ours, &pg_peer),
    ];
    for (path, ours, peer) in paths {
        println!("| {path} | {:.0} | {:.0} | {} |", ours.median(), peer.median(), peer.over(&ours));
    }
}
