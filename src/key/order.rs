//! The order in which values are sorted.

use std::cmp::Ordering;

/// The order of `order_by` and of ordered keys: `PartialOrd`, made total by putting what does not
/// equal itself (a NaN) last, as Postgres does.
#[inline]
pub fn ascending<V: PartialOrd + ?Sized>(a: &V, b: &V) -> Ordering {
    let unordered = |value: &V| value.partial_cmp(value).is_none();
    a.partial_cmp(b).unwrap_or_else(|| unordered(a).cmp(&unordered(b)))
}
