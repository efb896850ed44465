//! Drops rows that repeat a unique key, for users who ask for that.

use hashbrown::HashTable;

use crate::key::{Cached, Seed};
use crate::store::rows::Rows;

/// What a full load does with two rows that share a primary or unique key.
///
/// The row that loses is left out altogether, so every cached row is found by all its keys. A
/// [`Delta`](crate::Delta) that would leave a duplicate is always refused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnDuplicate {
    /// The load fails, naming the key, its value and both rows.
    #[default]
    Fail,
    /// The row that was loaded first stays.
    KeepFirst,
    /// The row that was loaded last stays.
    KeepLast,
}

impl OnDuplicate {
    pub(crate) fn thin<T: Cached>(self, rows: Rows<T>) -> Rows<T> {
        let mut keep = match self {
            Self::Fail => return rows,
            Self::KeepFirst => firsts(rows.iter()),
            Self::KeepLast => firsts(rows.iter().rev()),
        };
        if self == Self::KeepFirst {
            keep.reverse();
        }
        let mut kept = Rows::new();
        rows.drain(|row| kept.extend(keep.pop().unwrap_or_default().then_some(row)));
        kept
    }
}

/// For each row, whether it shares no unique key with an earlier row that was kept.
fn firsts<'r, T: Cached>(rows: impl Iterator<Item = &'r T>) -> Vec<bool> {
    let seed = Seed::random();
    let mut seen: Vec<_> =
        T::KEYS.unique_keys().map(|(_, key)| (key, HashTable::<(u64, &T)>::new())).collect();
    let keep = |row: &'r T| {
        let repeats = seen.iter().any(|(key, table)| {
            let found = key.with_entry(row, |entry| {
                table.find(entry.hash_with(&seed), |kept| entry.matches(kept.1))
            });
            found.flatten().is_some()
        });
        for (key, table) in seen.iter_mut().filter(|_| !repeats) {
            if let Some(hash) = key.with_entry(row, |entry| entry.hash_with(&seed)) {
                table.insert_unique(hash, (hash, row), |kept| kept.0);
            }
        }
        !repeats
    };
    rows.map(keep).collect()
}
