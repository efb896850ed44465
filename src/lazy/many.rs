//! Loads all the misses among many keys in one query.

use std::sync::Arc;

use hashbrown::HashTable;

use super::LazyCache;
use super::cycles;
use super::flight::{Cargo, Claim, Role, Step};
use super::loads::{cargo, detach};
use crate::error::{BoxError, Result};
use crate::key::{Cached, OwnedKey, Probe, Seed, UniqueKey};
use crate::store::Holder;

impl<T: Cached> LazyCache<T> {
    /// The row for each of `values`, in their order, under the key that `key` makes, such as
    /// `User::by_id`.
    ///
    /// `load` is called with the values that are neither cached nor being loaded, and gives their
    /// rows in any order; those that it leaves out get not-found markers. It is called again only
    /// for keys whose other loader went away. It runs and fails as in
    /// [`get_or_load`](Self::get_or_load), but no row is served stale.
    pub async fn get_many<'v, V, K, E, F>(
        &self,
        values: &'v [V],
        key: impl Fn(&'v V) -> K,
        mut load: impl FnMut(Vec<V>) -> F,
    ) -> Result<Vec<Option<Holder<T>>>>
    where
        V: Clone,
        K: UniqueKey<T>,
        E: Into<BoxError> + 'static,
        F: Future<Output = Result<Vec<T>, E>> + Send + 'static,
    {
        let shared = &self.shared;
        let (mut rows, mut unanswered) =
            (vec![None; values.len()], Vec::from_iter(0..values.len()));
        while !unanswered.is_empty() {
            let (mut claims, mut missing, mut flights) =
                (Vec::<(OwnedKey<T>, Claim<T>)>::new(), Vec::new(), Vec::new());
            for at in std::mem::take(&mut unanswered) {
                let key = key(&values[at]);
                let stale = match shared.find(&key).usable() {
                    Ok(known) => {
                        rows[at] = known;
                        continue;
                    }
                    Err(stale) => stale,
                };
                let role = claims.first().map_or(Role::Loader, |first| Role::Beside(&first.1));
                let (flight, waiter) = match shared.claim(&key, stale.as_ref(), &role)? {
                    Step::Look => {
                        unanswered.push(at);
                        continue;
                    }
                    Step::Wait(flight, permit) => (flight, Some(permit)),
                    Step::Load(claim) => {
                        let flight = Arc::clone(&claim.flight);
                        claims.push((key.to_key(), claim));
                        missing.push(values[at].clone());
                        (flight, None)
                    }
                };
                let edge =
                    cycles::wait_for(&flight.node).map_err(|cycle| cycle.in_cache(&shared.name))?;
                flights.push((at, flight, waiter, edge));
            }
            if !claims.is_empty() {
                let nodes =
                    claims.iter().map(|(_, claim)| Arc::clone(&claim.flight.node)).collect();
                detach(
                    nodes,
                    shared.options.timeout,
                    || cargo(load(missing)),
                    |found| share_out(claims, found),
                );
            }
            for (at, flight, waiter, _edge) in flights {
                let outcome = match waiter {
                    Some(_) => shared.wait(&flight, true).await,
                    None => Some(shared.wait_out(&flight).await),
                };
                match outcome {
                    Some(cargo) => rows[at] = cargo?.rows.pop(),
                    None => unanswered.push(at),
                }
            }
        }
        Ok(rows.into_iter().map(|row| row.map(Holder::alone)).collect())
    }
}

/// Lands each claim with the row that has its key.
fn share_out<T: Cached>(claims: Vec<(OwnedKey<T>, Claim<T>)>, found: Result<Cargo<T>>) {
    let (seed, mut by_key) = (Seed::random(), HashTable::<(u64, &Arc<T>)>::new());
    let asked = &T::KEYS.keys()[claims[0].0.slot()];
    for row in found.iter().flat_map(|cargo| &cargo.rows) {
        asked.entries(row, |entry| {
            _ = by_key.insert_unique(
                entry.hash_with(&seed),
                (entry.hash_with(&seed), row),
                |other| other.0,
            )
        });
    }
    for (key, claim) in claims {
        let rows = by_key
            .find(key.hash_with(&seed), |other| key.matches(other.1))
            .map(|found| Arc::clone(found.1));
        claim.land(
            found
                .as_ref()
                .map(|_| Cargo { rows: rows.into_iter().collect(), conditions: Vec::new() })
                .map_err(Clone::clone),
        );
    }
}
