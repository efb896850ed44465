//! One cache line of a hash table: twelve positions, each with a byte of its key's hash.

pub(super) const LANES: usize = 12;

const VACANT: u8 = 0;

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(super) struct Line {
    tags: [u8; LANES],
    /// How many entries found this line full and went on to a later one.
    pub(super) spilled: u32,
    pub(super) positions: [u32; LANES],
}

/// The byte that stands for `hash`, in every byte of a word.
#[derive(Clone, Copy)]
pub(super) struct Tag(u32);

impl Tag {
    #[inline(always)]
    pub(super) fn of(hash: u64) -> Self {
        // A table is cheaper than computing this: it sits in the first-level cache.
        static TAGS: [u32; 256] = {
            let mut tags = [0x0101_0101; 256];
            let mut byte = 1;
            while byte < 256 {
                tags[byte] *= byte as u32;
                byte += 1;
            }
            tags
        };
        Self(TAGS[usize::from(hash as u8)])
    }
}

impl Line {
    pub(super) const EMPTY: Self =
        Self { tags: [VACANT; LANES], spilled: 0, positions: [0; LANES] };

    /// The lanes that hold `tag`, a bit each.
    #[inline(always)]
    #[cfg(target_arch = "x86_64")]
    #[allow(unsafe_code)]
    fn mask(&self, tag: Tag) -> u32 {
        use std::arch::x86_64::{
            _mm_cmpeq_epi8, _mm_load_si128, _mm_movemask_epi8, _mm_set1_epi32,
        };
        // SAFETY: every x86-64 has SSE2. The load needs 16 aligned, initialised bytes: the line is
        // aligned to 64, and under `repr(C)` it starts with `tags` and `spilled`, unpadded.
        let equal = unsafe {
            let head = _mm_load_si128(std::ptr::from_ref(self).cast());
            _mm_movemask_epi8(_mm_cmpeq_epi8(head, _mm_set1_epi32(tag.0 as i32)))
        };
        equal as u32 & ((1 << LANES) - 1)
    }

    #[inline(always)]
    #[cfg(not(target_arch = "x86_64"))]
    fn mask(&self, tag: Tag) -> u32 {
        self.portable_mask(tag)
    }

    #[inline(always)]
    #[cfg(any(test, not(target_arch = "x86_64")))]
    fn portable_mask(&self, tag: Tag) -> u32 {
        let lanes = self.tags.iter().enumerate();
        lanes.fold(0, |mask, (lane, &byte)| mask | u32::from(byte == tag.0 as u8) << lane)
    }

    #[inline(always)]
    fn lanes(&self, tag: Tag) -> impl Iterator<Item = usize> + use<> {
        let mut mask = self.mask(tag);
        std::iter::from_fn(move || {
            let lane = (mask != 0).then(|| mask.trailing_zeros() as usize)?;
            mask &= mask - 1;
            Some(lane)
        })
    }

    /// The positions filed under `tag`.
    #[inline(always)]
    pub(super) fn candidates(&self, tag: Tag) -> impl Iterator<Item = u32> {
        self.lanes(tag).map_while(|lane| self.positions.get(lane).copied())
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = u32> {
        self.tags.iter().zip(self.positions).filter(|(tag, _)| **tag != VACANT).map(|(_, at)| at)
    }

    /// Files a position, unless the line is full.
    #[inline]
    pub(super) fn add(&mut self, tag: Tag, at: u32) -> bool {
        let Some(lane) = self.lanes(Tag(0)).next() else { return false };
        self.tags[lane] = tag.0 as u8;
        self.positions[lane] = at;
        true
    }

    pub(super) fn remove(&mut self, tag: Tag, at: u32) {
        if let Some(lane) = self.lanes(tag).find(|&lane| self.positions[lane] == at) {
            self.tags[lane] = VACANT;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_search_agrees_with_the_portable_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..1000 {
            let tags = std::array::from_fn(|_| random.u8(0..4) * 85);
            let line = Line { tags, spilled: random.u32(..), ..Line::EMPTY };
            for tag in (0..256).map(Tag::of).chain([Tag(0)]) {
                assert_eq!(line.mask(tag), line.portable_mask(tag));
            }
        }
    }
}
