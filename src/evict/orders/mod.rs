//! The built-in eviction orders, a file each.

mod adaptive;
mod arc;
mod lfu;
mod lirs;
mod mq;
mod random;
mod recency;
mod s3fifo;
mod sieve;
mod slru;

use std::fmt;

use super::EvictionOrder;

macro_rules! orders {
    ($($(#[$doc:meta])* $variant:ident $name:literal $order:ty,)*) => {
        /// A built-in eviction order. It prints as its name in a policy file.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Eviction {
            $($(#[$doc])* $variant,)*
        }

        impl Eviction {
            /// Every built-in order.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub(crate) fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub(crate) fn order(self) -> Box<dyn EvictionOrder> {
                match self {
                    $(Self::$variant => Box::<$order>::default(),)*
                }
            }
        }
    };
}

orders! {
    /// Measures the workload as it runs, and shifts between favouring new and proven entries.
    #[default]
    Adaptive "adaptive" adaptive::Adaptive,
    /// The least recently used.
    Lru "lru" recency::Lru,
    /// The first to arrive.
    Fifo "fifo" recency::Fifo,
    /// The most recently used.
    Mru "mru" recency::Mru,
    /// Any, at random.
    Random "random" random::Random,
    /// The least often used since it arrived.
    Lfu "lfu" lfu::Lfu,
    /// Segmented LRU.
    Slru "slru" slru::Slru,
    /// Adaptive replacement cache.
    Arc "arc" arc::Arc,
    /// Clock with adaptive replacement.
    Car "car" arc::Car,
    /// Multi-queue.
    Mq "mq" mq::Mq,
    /// SIEVE.
    Sieve "sieve" sieve::Sieve,
    /// S3-FIFO.
    S3Fifo "s3fifo" s3fifo::S3Fifo,
    /// Low inter-reference recency set.
    Lirs "lirs" lirs::Lirs,
}

impl fmt::Display for Eviction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}
