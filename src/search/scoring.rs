//! What a row's score in `max_score` says about its distance, for each metric.

use std::ops::Range;

use crate::lists::Lists;
use crate::space::{Metric, ROUNDING};

/// How one query's lists bound its distances. Scores only grow, so a list that two items share
/// cannot make a bound too high.
pub(super) trait Scoring {
    /// Calls `add` with each position in the list of the query's `item`, and an amount above 0.
    fn read(&self, lists: &Lists, item: usize, list: &Range<usize>, add: impl FnMut(usize, f32));
    /// The most that the lists of these items can add to any score.
    fn unread(&self, items: impl ExactSizeIterator<Item = usize>) -> f64;
    /// For a row of `size` whose whole score is at most `score`.
    fn least_distance(&self, score: f64, size: usize) -> f64;
    /// A row of `size` or more whose whole score is below this is farther than `distance`.
    fn least_score(&self, distance: f64, size: usize) -> f64;
}

/// For sets, with the query's size. A score counts shared items, exactly up to the largest set.
pub(super) struct Shared(pub usize, pub Metric);

impl Scoring for Shared {
    #[inline]
    fn read(&self, lists: &Lists, _: usize, list: &Range<usize>, mut add: impl FnMut(usize, f32)) {
        lists.positions(list).for_each(|position| add(position, 1.0));
    }

    fn unread(&self, items: impl ExactSizeIterator<Item = usize>) -> f64 {
        items.len() as f64
    }

    /// The distance's own formula, which after rounding still never grows with the shared items.
    #[inline]
    fn least_distance(&self, score: f64, size: usize) -> f64 {
        let shared = (score as usize).min(size).min(self.0);
        self.1.of_counts(shared, self.0, size)
    }

    /// For Jaccard, from shared / (both sizes - shared) >= similarity, where the union is at least the query.
    #[inline]
    fn least_score(&self, distance: f64, size: usize) -> f64 {
        let similarity = (1.0 - distance - ROUNDING).max(0.0);
        if self.1.finds_excerpts() {
            return self.0.min(size) as f64 * similarity;
        }
        (self.0 as f64 * similarity).max((self.0 + size) as f64 * (similarity / (1.0 + similarity)))
    }
}

/// For cosine, with the query scaled to length 1. A score adds the positive terms of a dot product
/// of unit vectors, so it is at least the cosine, but for rounding.
///
/// A term's three roundings to float32, and the at most m additions after it, each lose a relative
/// 2^-24 of a sum that is at most 1. The `slack` of (m + 16) * 2^-23 also covers underflow, and the
/// float64 errors of 2e-9 each in the unit values and in the distance. Items that share a list add
/// further terms, which cannot lower a score, since rounded addition is monotone.
pub(super) struct Angle {
    pub values: Vec<f32>,
    pub slack: f64,
}

impl Scoring for Angle {
    #[inline]
    fn read(
        &self,
        lists: &Lists,
        item: usize,
        list: &Range<usize>,
        mut add: impl FnMut(usize, f32),
    ) {
        let value = self.values[item];
        let term = |weight: f32| {
            let term = value * weight;
            if term > f32::MIN_POSITIVE { term } else { f32::MIN_POSITIVE }
        };
        // The terms of a block are computed together, in SIMD registers.
        let (blocks, rest) = lists.weights(list).as_chunks::<8>();
        for (block, start) in blocks.iter().zip(list.clone().step_by(8)) {
            let terms = lists.positions(&(start..start + 8)).zip(block.map(term));
            terms.for_each(|(position, term)| add(position, term));
        }
        for (position, &weight) in lists.positions(&(list.end - rest.len()..list.end)).zip(rest) {
            add(position, term(weight));
        }
    }

    /// By Cauchy-Schwarz, since no part of a row is longer than 1.
    fn unread(&self, items: impl ExactSizeIterator<Item = usize>) -> f64 {
        items.map(|item| f64::from(self.values[item]).powi(2)).sum::<f64>().sqrt()
    }

    #[inline]
    fn least_distance(&self, score: f64, _: usize) -> f64 {
        (1.0 - score - self.slack).max(0.0)
    }

    #[inline]
    fn least_score(&self, distance: f64, _: usize) -> f64 {
        1.0 - distance - self.slack
    }
}

/// For inner products: as `Angle`, with each term times the row's share of the greatest length. So a
/// score times `unit`, the query's length times that greatest one, is at least the inner product.
///
/// No term is negative, so the roundings, two more to a term, divide a score by at most
/// (1 + 2^-24)^(m + 5). For m up to `MAX_VALUES` that is below 1 + `slack`, with room for the errors
/// of the lengths. A term with a factor that underflows is below the least amount, and `FLOOR` covers such
/// factors among the unread ones. A computed product is at most that of its positive terms alone,
/// and the subtraction from 1 keeps any order.
pub(super) struct Product {
    pub angle: Angle,
    pub unit: f64,
}

impl Product {
    const FLOOR: f64 = 1e-30;
}

impl Scoring for Product {
    #[inline]
    fn read(
        &self,
        lists: &Lists,
        item: usize,
        list: &Range<usize>,
        mut add: impl FnMut(usize, f32),
    ) {
        let lengths = lists.relative_lengths().1;
        self.angle.read(lists, item, list, |position, term| {
            add(position, (term * lengths[position]).max(f32::MIN_POSITIVE));
        });
    }

    fn unread(&self, items: impl ExactSizeIterator<Item = usize>) -> f64 {
        self.angle.unread(items)
    }

    #[inline]
    fn least_distance(&self, score: f64, _: usize) -> f64 {
        1.0 - (score * (1.0 + self.angle.slack) + Self::FLOOR) * self.unit
    }

    #[inline]
    fn least_score(&self, distance: f64, _: usize) -> f64 {
        let product = 1.0 - distance - 1e-15 * (1.0 + distance.abs());
        if product > 0.0 {
            (product / self.unit - Self::FLOOR) / (1.0 + self.angle.slack)
        } else {
            0.0
        }
    }
}
