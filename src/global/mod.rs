//! Global caches: a whole table or query, loaded in bulk and shared by every thread.
//!
#![doc = include_str!("../../docs/global-caches.md")]

mod builder;
mod cache;
mod health;
mod maintainer;
mod reader;
mod reaper;
mod refresh;
mod snapshot;
mod versions;
mod writer;

pub use builder::Builder;
pub use cache::GlobalCache;
pub use health::Health;
pub use reader::Reader;
pub use snapshot::Snapshot;
pub use writer::Writer;

pub use crate::store::{Iter, List};
