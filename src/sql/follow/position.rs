//! Where a cache's rows stand in the change log.

use serde::{Deserialize, Serialize};

/// It is stored in warm-start files, as JSON. One that does not read means a full load.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Position {
    /// Of the query and its taps.
    pub(super) identity: u32,
    pub(super) signature: String,
    pub(super) horizon: Horizon,
    /// The `ord` and `at` of the last entry. If that is gone unpruned, history was rewritten.
    pub(super) witness: Option<(i64, i64)>,
}

/// Which entries a snapshot sees: those below `end`, but for the `open` ones.
///
/// A transaction that commits late is in `open`, or not below `end`, until a later snapshot sees it.
/// So none is missed, and none holds up another.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Horizon {
    pub(super) first_unseen: i64,
    pub(super) end: i64,
    open: Vec<i64>,
}

impl Horizon {
    pub(super) fn parse(text: &str) -> Option<Self> {
        let mut numbers = text
            .split([':', ','])
            .filter(|number| !number.is_empty())
            .map(|number| number.parse().ok());
        Some(Self {
            first_unseen: numbers.next()??,
            end: numbers.next()??,
            open: numbers.collect::<Option<_>>()?,
        })
    }

    /// The condition for entries that it does not see.
    pub(super) fn unseen(&self) -> String {
        let open: String = self.open.iter().map(|id| format!("{id}, ")).collect();
        if open.is_empty() {
            format!("ord >= {}", self.end)
        } else {
            format!("(ord >= {0} OR ord IN ({open}{0}))", self.end)
        }
    }
}
