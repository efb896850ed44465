//! What a team writes by hand instead of larder.

use std::sync::Arc;

use crate::data::Row;

pub type Fold = foldhash::fast::RandomState;
pub type Map<K, V> = hashbrown::HashMap<K, V, Fold>;

/// A map for each key, sharing each row through an `Arc`.
#[derive(Clone)]
pub struct ThreeMaps {
    by_id: Map<i64, Arc<Row>>,
    by_email: Map<String, Arc<Row>>,
    by_team: Map<i64, Vec<Arc<Row>>>,
}

impl ThreeMaps {
    pub fn new(rows: Vec<Row>) -> Self {
        let mut maps = Self {
            by_id: Map::with_capacity_and_hasher(rows.len(), Fold::default()),
            by_email: Map::with_capacity_and_hasher(rows.len(), Fold::default()),
            by_team: Map::default(),
        };
        rows.into_iter().for_each(|row| maps.put(row));
        maps
    }

    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn put(&mut self, row: Row) {
        let row = Arc::new(row);
        if let Some(old) = self.by_id.insert(row.id, Arc::clone(&row)) {
            self.by_email.remove(&old.email);
            self.by_team.entry(old.team).or_default().retain(|other| !Arc::ptr_eq(other, &old));
        }
        self.by_email.insert(row.email.clone(), Arc::clone(&row));
        self.by_team.entry(row.team).or_default().push(row);
    }
}
