//! Keeps a cache equal to its query, by a change log or by a watermark.

mod changes;
mod dialect;
mod follower;
mod install;
mod outline;
mod plan;
mod position;
#[cfg(feature = "postgres")]
mod postgres;
#[cfg(feature = "sqlite")]
mod sqlite;
#[cfg(feature = "sqlite")]
mod sqlite_indexes;
mod watermark;

pub use changes::Changes;
pub use dialect::Dialect;
pub use watermark::Watermark;

pub(super) use follower::Follower;

#[derive(Clone)]
pub(super) enum Following {
    Log(Follower),
    Watermark(Watermark),
}
