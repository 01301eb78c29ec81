//! One query's best rows so far, by their bytes.

use std::collections::BinaryHeap;

/// Orders floats as integers, NaN included.
#[inline]
pub(super) fn key(score: f32) -> i32 {
    flipped(score.to_bits() as i32)
}

#[inline]
fn flipped(bits: i32) -> i32 {
    bits ^ ((bits >> 31) as u32 >> 1) as i32
}

#[derive(Default)]
pub(super) struct Shortlist {
    k: usize,
    /// The keys of the k best scores.
    best: BinaryHeap<i32>,
    /// The k-th best score, or less if an earlier segment had better rows.
    pub threshold: f32,
    /// Every row that was within the slack of the threshold when it came.
    pub rows: Vec<(f32, u32)>,
    /// A bit for each row that has been reranked, since a row is listed in two cells.
    seen: Vec<u64>,
    marked: Vec<u32>,
}

impl Shortlist {
    pub fn reset(&mut self, k: usize, threshold: f32, rows: usize) {
        (self.k, self.threshold) = (k, threshold);
        self.best.clear();
        self.rows.clear();
        self.marked.drain(..).for_each(|row| self.seen[row as usize / 64] = 0);
        self.seen.resize(self.seen.len().max(rows.div_ceil(64)), 0);
    }

    /// Whether this is the first time that the row is met.
    #[inline]
    pub fn is_new(&mut self, row: u32) -> bool {
        let (word, bit) = (&mut self.seen[row as usize / 64], 1 << (row % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        self.marked.push(row);
        is_new
    }

    #[inline]
    pub fn push(&mut self, score: f32, row: u32) {
        self.rows.push((score, row));
        if self.best.len() < self.k {
            self.best.push(key(score));
        } else if let Some(mut worst) = self.best.peek_mut() {
            *worst = key(score).min(*worst);
        }
        if self.best.len() == self.k
            && let Some(&worst) = self.best.peek()
        {
            self.threshold = self.threshold.min(f32::from_bits(flipped(worst) as u32));
        }
    }
}
