//! Which of a segment's rows a query may see.

use crate::base::{Array, Buffer, Result};

/// Removing rows and applying a filter both make a new one of these, and share the rest of the segment.
#[derive(Clone)]
pub(super) struct LiveRows {
    /// One bit per row, set if it is not live; empty while all are.
    pub tombstones: Array<u64>,
    rows: usize,
    count: usize,
}

impl LiveRows {
    pub fn all(rows: usize) -> Self {
        Self::new(rows, Array::empty())
    }

    /// Bits past the last row may have any value.
    pub fn new(rows: usize, tombstones: Array<u64>) -> Self {
        let ones: usize = tombstones.iter().map(|word| word.count_ones() as usize).sum();
        let spare =
            tombstones.last().map_or(0, |word| (word >> 1 >> ((rows - 1) % 64)).count_ones());
        Self { count: rows + spare as usize - ones, rows, tombstones }
    }

    /// Only the rows that `choose` passes to its argument.
    pub fn chosen(rows: usize, choose: impl FnOnce(&mut dyn FnMut(usize))) -> Result<Self> {
        let mut tombstones = Buffer::<u64>::zeroed(rows.div_ceil(64))?;
        let words = &mut tombstones[..];
        words.fill(u64::MAX);
        choose(&mut |row| words[row / 64] &= !(1 << (row % 64)));
        Ok(Self::new(rows, tombstones.freeze()))
    }

    pub fn without(&self, removed: impl Iterator<Item = usize>) -> Result<Self> {
        let mut tombstones = Buffer::<u64>::zeroed(self.rows.div_ceil(64))?;
        tombstones[..self.tombstones.len()].copy_from_slice(&self.tombstones);
        removed.for_each(|row| tombstones[row / 64] |= 1 << (row % 64));
        Ok(Self::new(self.rows, tombstones.freeze()))
    }

    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn contains(&self, row: usize) -> bool {
        self.count == self.rows || self.tombstones[row / 64] >> (row % 64) & 1 == 0
    }

    pub fn iter(&self) -> impl Iterator<Item = usize> + Clone {
        let word = |i: usize| !self.tombstones.get(i).copied().unwrap_or(0);
        let rows = (0..self.rows.div_ceil(64)).flat_map(move |i| {
            let rests =
                std::iter::successors(Some(word(i)), |rest| Some(rest & rest.wrapping_sub(1)));
            rests
                .take_while(|&rest| rest != 0)
                .map(move |rest| i * 64 + rest.trailing_zeros() as usize)
        });
        rows.take_while(|&row| row < self.rows)
    }
}
