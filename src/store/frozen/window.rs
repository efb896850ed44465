//! Finds out whether integer keys lie close enough together to be used as positions.

/// The keys `first..first + span`, wrapping.
pub(super) struct Window {
    first: u64,
    span: u64,
}

impl Window {
    /// If the window around the median key holds 15 keys in 16 and is 7 eighths full: its first
    /// key, and each key's place in it.
    pub(super) fn around(keys: &[u64]) -> Option<(u64, Vec<Option<u32>>)> {
        let mut sample: Vec<i64> =
            keys.iter().step_by(keys.len() / 255 + 1).map(|&key| key as i64).collect();
        sample.sort_unstable();
        let median = *sample.get(sample.len() / 2)? as u64;
        let distances = keys.iter().map(|key| key.wrapping_sub(median) as i64);
        let near = distances.filter(|distance| distance.unsigned_abs() <= keys.len() as u64);
        let (low, high, held) = near.fold((0, 0, 0), |(low, high, held), distance| {
            (distance.min(low), distance.max(high), held + 1)
        });
        let window = Self { first: median.wrapping_add_signed(low), span: high.abs_diff(low) + 1 };
        let dense = held >= keys.len() - keys.len() / 16 && window.span <= (held + held / 7) as u64;
        let places: Vec<_> = dense.then(|| keys.iter().map(|&key| window.place(key)).collect())?;

        // Two rows cannot share a place. If any would, hashing finds out whether they are equal.
        let mut taken = vec![false; window.span as usize];
        let distinct = places
            .iter()
            .flatten()
            .all(|&place| !std::mem::replace(&mut taken[place as usize], true));
        distinct.then_some((window.first, places))
    }

    fn place(&self, key: u64) -> Option<u32> {
        Some(key.wrapping_sub(self.first))
            .filter(|&place| place < self.span)
            .map(|place| place as u32)
    }
}
