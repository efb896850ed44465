//! Builds a store from a full set of rows.
//!
//! Indexes are drafted on the rows as they were loaded, since that reads memory in order, while
//! the layout is worked out beside them. Only then do the rows move, and the drafts follow.

use std::thread;

use super::layout::{Layout, MOST_ROWS};
use super::{Frozen, Index};
use crate::error::{Error, ErrorKind, Result};
use crate::key::{Cached, Key, KeyKind, Seed};
use crate::store::groups::{self, DraftGroups};
use crate::store::rows::Rows;
use crate::store::seq::Seq;
use crate::store::table::Table;

/// From this many rows on, a thread for each index pays for itself.
const PARALLEL_FROM: usize = 32_768;

impl<T: Cached> Frozen<T> {
    pub(crate) fn build(rows: Rows<T>) -> Result<Self> {
        check_len(rows.len())?;
        let (seed, keys) = (Seed::random(), T::KEYS.keys());
        let draft = |key| Draft::new(key, &rows, &seed);
        let ((layout, positions), drafts) = thread::scope(|scope| {
            let spawn = |key| {
                thread::Builder::new()
                    .name("larder-index".into())
                    .spawn_scoped(scope, move || draft(key))
            };
            let threads: Vec<_> = keys[1..]
                .iter()
                .map(|key| (rows.len() >= PARALLEL_FROM).then(|| spawn(key)))
                .collect();
            let layout = Layout::plan(&rows, &seed);
            let drafts = keys[1..].iter().zip(threads).map(|(key, thread)| match thread {
                Some(Ok(thread)) => {
                    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
                }
                _ => draft(key),
            });
            (layout, drafts.collect::<Result<Vec<_>>>())
        });
        let rows = rows.into_slots_at(layout.first_home(), &positions);
        // Rows with one primary key are all strays, so this finds them.
        let strays = rows.iter().take_while(|&(at, _)| layout.is_stray(at));
        let primary = unique(&keys[0], |at| &rows[at], strays, &seed)?;
        let indexes = drafts?.into_iter().map(|draft| draft.finish(&positions)).collect();
        Ok(Self { rows, layout, primary, indexes, seed })
    }
}

pub(super) fn check_len(rows: usize) -> Result<()> {
    if rows > MOST_ROWS {
        return Err(Error::new(ErrorKind::Limit, format!("{rows} rows; the most is {MOST_ROWS}")));
    }
    Ok(())
}

/// An index that holds each row's number in the load, rather than its position.
enum Draft<T> {
    Unique(Table),
    Collection(DraftGroups<T>),
    Ordered(Vec<u32>),
}

impl<T: Cached> Draft<T> {
    fn new(key: &Key<T>, rows: &Rows<T>, seed: &Seed) -> Result<Self> {
        Ok(match key.kind() {
            KeyKind::Primary | KeyKind::Unique => {
                Self::Unique(unique(key, |at| rows.nth(at), rows.numbered(), seed)?)
            }
            KeyKind::Collection => Self::Collection(DraftGroups::new(key, rows, seed)),
            KeyKind::Ordered => {
                let mut numbers: Vec<_> =
                    rows.numbered().filter(|(_, row)| key.is_set(row)).map(|(at, _)| at).collect();
                groups::sort(key, rows, &mut numbers);
                Self::Ordered(numbers)
            }
        })
    }

    fn finish(self, positions: &[u32]) -> Index<T> {
        match self {
            Self::Unique(table) => Index::Unique(table.renumbered(positions)),
            Self::Collection(groups) => Index::Collection(groups.finish(positions)),
            Self::Ordered(numbers) => Index::Ordered(Seq::renumbered(numbers, positions)),
        }
    }
}

pub(super) fn unique<'r, T: Cached>(
    key: &Key<T>,
    row: impl Fn(u32) -> &'r T,
    filed: impl Iterator<Item = (u32, &'r T)>,
    seed: &Seed,
) -> Result<Table> {
    // Hashing first leaves the table's loop so short that its cache misses overlap.
    let mut entries = Vec::new();
    filed.for_each(|(at, row)| key.entries(row, |entry| entries.push((entry.hash_with(seed), at))));
    let clash = |first: u32, second: u32| {
        let (first, second) = (row(first), row(second));
        key.with_entry(second, |entry| {
            entry.matches(first).then(|| T::KEYS.duplicate(entry, first, second))
        })?
    };
    Table::build(&entries, clash)
}
