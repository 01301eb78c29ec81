//! From estimates to finalists: one query's best rows so far, by their bytes.
//!
//! A row's score is its squared distance from the query less the query's square, or under inner
//! product minus twice the product.

use std::collections::BinaryHeap;

use super::bytes::Words;
use super::{FastScan, NO_ROW};
use crate::screen::Target;

/// How many cache lines of rows are being prefetched.
const LINES_AHEAD: usize = 32;

/// An estimate or a score, and what it is of: a row, a lane or a cell.
pub(super) type Scored = (f32, u32);

/// Orders floats as integers, NaN included.
#[inline]
pub(super) fn key(score: f32) -> i32 {
    flipped(score.to_bits() as i32)
}

#[inline]
fn flipped(bits: i32) -> i32 {
    bits ^ ((bits >> 31) as u32 >> 1) as i32
}

/// A bit for each row that a query has reranked, since a row is listed in two cells.
#[derive(Default)]
pub(super) struct Seen {
    bits: Vec<u64>,
    marked: Vec<u32>,
}

impl Seen {
    /// Forgets all but the rows of `shortlist`.
    pub fn reset(&mut self, rows: usize, shortlist: &Shortlist) {
        self.marked.drain(..).for_each(|row| self.bits[row as usize / 64] = 0);
        self.bits.resize(self.bits.len().max(rows.div_ceil(64)), 0);
        shortlist.rows.iter().for_each(|&(_, row)| _ = self.insert(row));
    }

    #[inline]
    fn insert(&mut self, row: u32) -> bool {
        let (word, bit) = (&mut self.bits[row as usize / 64], 1 << (row % 64));
        let is_new = *word & bit == 0;
        *word |= bit;
        self.marked.push(row);
        is_new
    }
}

#[derive(Default)]
pub(super) struct Shortlist {
    pub k: usize,
    /// The keys of the k best scores.
    best: BinaryHeap<i32>,
    /// The k-th best score, or less if an earlier segment had better rows.
    pub threshold: f32,
    /// Every row that was within the slack of the threshold when it came.
    rows: Vec<Scored>,
    /// How many more rows may be reranked. Without a limit, a crowd of copies would all be.
    pub budget: usize,
    /// The query's square, which makes a score a squared distance; `None` for products.
    square: Option<f32>,
    noise: Noise,
}

/// What decides how far above the threshold a finalist may score.
#[derive(Clone, Copy, Default)]
pub(super) struct Noise {
    /// From rounding to bytes, for each unit of distance from the query.
    pub rounding: f32,
    /// The length of what the axes leave out of the query, and the share of its product with a
    /// row's that is allowed for.
    pub rest: f32,
    pub shared: f32,
}

impl Shortlist {
    pub fn reset(
        &mut self,
        (k, budget): (usize, usize),
        threshold: f32,
        square: Option<f32>,
        noise: Noise,
    ) {
        (self.k, self.budget, self.threshold, self.square, self.noise) =
            (k, budget, threshold, square, noise);
        self.best.clear();
        self.rows.clear();
        self.rows.shrink_to(1024);
    }

    pub fn is_full(&self) -> bool {
        self.threshold < f32::MAX
    }

    /// The square of the distance at which neighbours are being found. For products, rows and
    /// queries have a length of about 1, and so has this.
    pub fn reach(&self) -> f32 {
        match self.square {
            _ if !self.is_full() => f32::MAX,
            Some(square) => (self.threshold + square).max(1e-12),
            None => 1.0,
        }
    }

    fn slack(&self) -> f32 {
        let (Noise { rounding, rest, shared }, distance) = (self.noise, self.reach().sqrt());
        // A row that is near the query is near it beside the axes, too.
        rounding * distance + shared * rest * rest.min(distance)
    }

    /// Reranks those of `passes` that may be among the best. The likeliest go first, so that the
    /// threshold falls early and spares the others.
    pub fn rerank(&mut self, with: &mut Reranker<impl Target>, mut passes: &mut [Scored]) {
        let mut count = 2 * self.k + 4;
        while !passes.is_empty() && self.budget > 0 {
            if passes.len() > count + count / 2 {
                passes.select_nth_unstable_by_key(count, |pass| key(pass.0));
            } else {
                count = passes.len();
            }
            let (first, rest) = passes.split_at_mut(count);
            self.rerank_all(with, first);
            let kept = retain(rest, |pass| pass.0 <= self.threshold);
            (passes, count) = (&mut rest[..kept], 2 * count);
        }
    }

    fn rerank_all(&mut self, with: &mut Reranker<impl Target>, passes: &mut [Scored]) {
        let (bytes, slack) = (&with.index.bytes, self.slack());
        let is_new = |&(_, row): &Scored| {
            row != NO_ROW && with.target.is_live(row as usize) && with.seen.insert(row)
        };
        let kept = retain(passes, is_new);
        let (passes, ahead) = (&passes[..kept], LINES_AHEAD * 64 / bytes.steps.len() + 1);
        passes.iter().take(ahead).for_each(|&(_, row)| bytes.prefetch(row as usize));
        for (at, &(_, row)) in passes.iter().enumerate() {
            if let Some(&(_, later)) = passes.get(at + ahead) {
                bytes.prefetch(later as usize);
            }
            let square = if self.square.is_some() { bytes.factors(row as usize)[1] } else { 0.0 };
            let score = square - 2.0 * bytes.product(row as usize, with.words);
            if score <= self.threshold + slack && with.target.wants(with.query, row as usize) {
                self.push(score, row);
            }
        }
        if self.is_full() {
            self.budget = self.budget.saturating_sub(kept);
        }
    }

    #[inline]
    fn push(&mut self, score: f32, row: u32) {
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

    /// The rows that their bytes cannot tell from the k best.
    pub fn finalists(&self) -> impl Iterator<Item = usize> {
        let bar = self.threshold + self.slack();
        self.rows.iter().filter(move |(score, _)| *score <= bar).map(|&(_, row)| row as usize)
    }
}

/// What reranking needs to know of the query at hand.
pub(super) struct Reranker<'a, T> {
    pub index: &'a FastScan,
    pub target: &'a T,
    pub query: usize,
    pub words: &'a Words,
    pub seen: &'a mut Seen,
}

/// Moves the items that `keep` accepts to the front, and returns their number.
#[inline]
fn retain(items: &mut [Scored], mut keep: impl FnMut(&Scored) -> bool) -> usize {
    let mut kept = 0;
    for at in 0..items.len() {
        items[kept] = items[at];
        kept += usize::from(keep(&items[kept]));
    }
    kept
}
