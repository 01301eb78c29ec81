//! How far a query looks at each step, for its radius and its factor c.
//!
//! **Claim.** If a search for the k nearest skips only rows that are farther than t / c, where t is
//! at least its k-th distance at that moment, and so infinite until it has k rows, then its i-th
//! distance is at most c times the true i-th.
//!
//! Proof. If it skips none of the true i nearest, it has i rows at most that far. Otherwise the true
//! i-th distance is above t / c, and t is at least the final k-th distance, since that only falls.
//!
//! So any threshold from `reach(t / c)` up keeps the promise, and the choice decides recall and speed. A
//! bisector is a loose bound, and gets all of c, unless its cell is likely to hold a neighbour. A stage is
//! tight, and gets only what true neighbours leave unused: they spread their distance over all the
//! axes, so few come near the threshold early.

use super::quantizer::Encoded;
use super::region::Region;
use crate::kernel::blocks::{Line, count_above};
use crate::kernel::level;
use crate::space::Metric;

/// The widest gap of a likely cell, in units of the squared radius over c. If it is larger, a given
/// recall needs less work, but comes with a larger c; from this value on, the work hardly falls.
const LIKELY: f64 = 5.0;

/// One query's thresholds in one region, as distances between bytes.
#[derive(Clone, Copy)]
pub(super) struct Thresholds {
    pub query: Encoded,
    /// As `Quantizer::shortfall_weight` gives it.
    pub shortfall_weight: f64,
    pub c: f64,
    /// Whether `Region::reach` has ruled out every row.
    pub is_done: bool,
    /// Otherwise, that reach of the radius...
    pub reach: f64,
    /// ...and the share of it that c makes a search cover.
    ratio: f64,
    /// The squared threshold for all the axes.
    pub whole: f64,
}

impl Thresholds {
    pub fn new(region: &Region, query: &Encoded, c: f64) -> Self {
        Self {
            query: *query,
            shortfall_weight: region.quantizer.shortfall_weight(query),
            c,
            is_done: false,
            reach: f64::INFINITY,
            ratio: 1.0,
            whole: f64::INFINITY,
        }
    }

    /// The query's error plus the rows'.
    fn error(&self, region: &Region, stage: usize) -> f64 {
        self.query.errors[stage] + region.errors[stage]
    }

    /// `reach * ratio` is at least the reach of `radius / c`: each step of `Region::reach` makes it
    /// fall at least in proportion to the Euclidean radius.
    pub fn set_radius(&mut self, region: &Region, metric: Metric, radius: f64) {
        let reach = region.reach(metric, radius, &self.query);
        (self.is_done, self.reach, self.ratio) = (reach < 0.0, reach.max(0.0), 1.0);
        let embedding = &region.quantizer.embedding;
        if self.c > 1.0 && self.reach.is_finite() && !embedding.is_lifted() {
            let euclidean = |radius| metric.euclidean_reach(radius, embedding.dim());
            self.ratio = euclidean(radius / self.c) / euclidean(radius);
        }
        let threshold = self.stage(region, region.blocks.stages());
        self.whole = self.whole.min(threshold * threshold);
    }

    /// Follows a falling radius without using c, so only rows beyond the radius itself are lost.
    pub fn tighten(&mut self, region: &Region, metric: Metric, radius: f64) {
        let reach = region.reach(metric, radius, &self.query).max(0.0);
        let threshold = reach + self.error(region, region.blocks.stages());
        self.whole = self.whole.min(threshold * threshold);
    }

    /// Gives up c. `set_radius` must follow.
    pub fn make_exact(&mut self) {
        (self.c, self.whole) = (1.0, f64::INFINITY);
    }

    /// For rows that have come through `stage`.
    #[inline]
    pub fn stage(&self, region: &Region, stage: usize) -> f64 {
        let error = self.error(region, stage);
        let promised = self.reach * self.ratio + error;
        if self.ratio == 1.0 {
            return promised;
        }
        let (share, ratio_squared) = (region.shares[stage], self.ratio * self.ratio);
        let usual = self.reach * self.reach * (share + (1.0 - share) * ratio_squared);
        // Two roundings, each about half of the error, are usually at right angles to each other and
        // to the difference of the vectors.
        let usual = (usual + error * error / 2.0).sqrt();
        // As c falls to 1 the error comes back in, so that recall rises smoothly.
        let mut error_share = ratio_squared * ratio_squared;
        if stage == region.blocks.stages() {
            // By now a true neighbour may have used all of the radius, and rounding must not push it
            // out. An error is spread over the axes, so little of it lies along any one direction.
            error_share = error_share.max(2.0 / (region.quantizer.shape.axes() as f64).sqrt());
        }
        promised.max((usual + error_share * error).min(self.reach + error))
    }

    /// Whether a cell is likely to hold a neighbour, if its centroid has this `rank` from 1, and scores
    /// `gap` less than the nearest. A query has only k neighbours, so the more cells come before this
    /// one, the smaller the gap must be. The cube root suits images and text embeddings alike.
    pub fn is_likely(&self, gap: f64, rank: u32) -> bool {
        let widest = self.widest_likely_gap();
        gap * gap * gap * f64::from(rank) <= widest * widest * widest
    }

    fn widest_likely_gap(&self) -> f64 {
        LIKELY * self.ratio * self.reach * self.reach
    }

    /// The score that the likely centroids are above, if the highest of `scores` is `best`. It is found
    /// by bisection, which spares sorting them.
    pub fn likely_above(&self, scores: &[Line], best: i32) -> i32 {
        let threshold = |gap: f64| (f64::from(best) - gap) as i32;
        // There are fewer than 32 cubed cells, so the lower end is likely at any rank.
        let (mut low, mut high) = (self.widest_likely_gap() / 32.0, self.widest_likely_gap());
        for _ in 0..6 {
            let gap = (low * high).sqrt();
            let likely = self.is_likely(gap, count_above(level(), scores, threshold(gap)));
            (low, high) = if likely { (gap, high) } else { (low, gap) };
        }
        threshold(low)
    }

    /// For the bisectors, rounded up. The promised reach, and the exact one.
    pub fn bisectors(&self, region: &Region) -> [f32; 2] {
        let error = self.error(region, region.quantizer.shape.centroid_stages - 1);
        [self.reach * self.ratio, self.reach].map(|reach| ((reach + error) * (1.0 + 1e-6)) as f32)
    }
}
