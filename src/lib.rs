//! Typed caches for SQL rows: annotate a struct, give it a query, and read it by any key at the
//! speed of a plain hash map, kept fresh and never torn.
//!
//! ```
//! use larder::{Cached, GlobalCache};
//!
//! #[derive(Clone, Cached)]
//! struct Customer {
//!     #[cache(primary)]
//!     id: i64,
//!     #[cache(key, ignore_case)]
//!     email: String,
//! }
//!
//! let ada = Customer { id: 7, email: "ada@example.org".into() };
//! let customers = GlobalCache::builder("customers").build([ada])?;
//! assert_eq!(customers.get(Customer::by_email("Ada@Example.org")).unwrap().id, 7);
//! # Ok::<(), larder::Error>(())
//! ```
//!
//! | To learn about | Read |
//! |---|---|
//! | the kinds of key | [`#[derive(Cached)]`](derive@Cached) |
//! | reads, refreshes and what a reader may observe | [`global`] |
//! | where rows come from | [`load`], and `sql` under the `sqlite` or `postgres` feature |

// Lets the derive's `::larder` paths work in this crate's own tests.
#[cfg(test)]
extern crate self as larder;

mod error;
pub mod global;
pub mod key;
pub mod load;
#[cfg(any(feature = "sqlite", feature = "postgres"))]
pub mod sql;
mod store;

pub use error::{BoxError, Error, ErrorKind, Result};
pub use global::{GlobalCache, Snapshot};
pub use key::{Cached, KeyManager};
#[doc = include_str!("../docs/keys.md")]
pub use larder_derive::Cached;
pub use load::{CacheLoader, Loaded};
pub use store::{Delta, Holder, OnDuplicate, Rows};

#[cfg(all(doctest, feature = "sqlite"))]
#[doc = include_str!("../README.md")]
struct Readme;
