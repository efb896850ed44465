//! A small marketplace: `cargo run --example shop --features sqlite,postgres,web`.
//!
//! | Variable | Meaning |
//! |---|---|
//! | `DATABASE_URL` | A Postgres to keep the `shop_` tables in. Without it: a throwaway SQLite file. |
//! | `SHOP_ADDRESS` | Where to listen; `127.0.0.1:3000` by default. |
//! | `SHOP_CACHES` | `off` makes the browse page ask the database, to measure against. |

mod database;
mod pages;
mod routes;
mod rows;
#[cfg(test)]
mod tests;

use std::env;

use larder::sql::Changes;
use larder::{BoxError, Larder, Policy};
use tokio::net::TcpListener;

use database::Database;
use routes::Shop;

async fn app(database: Database, cached_browsing: bool) -> larder::Result<axum::Router> {
    let larder = Larder::new(Policy::from_xml(include_str!("larder.xml"))?);
    let users = database.lazy_cache::<rows::User>(larder.lazy("users"), "shop_user").await?;
    let listings =
        database.lazy_cache::<rows::Listing>(larder.lazy("listings"), "shop_listing").await?;
    let policy = database.add_sinks(larder.policy());
    larder.set_policy(policy.with_lazy_fallback(&users).with_lazy_fallback(&listings));

    let table = |name| Changes::table(name).key("id");
    let offers = table("shop_listing").join("shop_user", "id", "seller");
    let shop = Shop {
        categories: database
            .cache(larder.global("categories"), rows::CATEGORIES, table("shop_category"))
            .await?,
        attributes: database
            .cache(larder.global("attributes"), rows::ATTRIBUTES, table("shop_attribute"))
            .await?,
        offers: database.cache(larder.global("offers"), rows::OFFERS, offers).await?,
        database,
        larder,
    };
    Ok(routes::router(shop, cached_browsing))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    tracing_subscriber::fmt().with_writer(std::io::stderr).init();
    let folder = tempfile::tempdir()?;
    let database = Database::open(env::var("DATABASE_URL").ok().as_deref(), folder.path()).await?;
    let app = app(database, env::var("SHOP_CACHES").as_deref() != Ok("off")).await?;

    let address = env::var("SHOP_ADDRESS").unwrap_or_else(|_| "127.0.0.1:3000".into());
    let in_use =
        |cause| format!("cannot listen on {address}: {cause}; set SHOP_ADDRESS to another");
    let listener = TcpListener::bind(&address).await.map_err(in_use)?;
    println!("The shop is open at http://{}", listener.local_addr()?);
    axum::serve(listener, app)
        .with_graceful_shutdown(async { drop(tokio::signal::ctrl_c().await) })
        .await?;
    Ok(())
}
