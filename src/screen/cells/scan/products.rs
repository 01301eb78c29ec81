//! Queries that the cells cannot help, such as noise, go by matrix products with every row.
//!
//! **Claim.** No row within the radius is skipped.
//!
//! Proof. In the frame, two vectors of lengths a and b are at the squared distance
//! a^2 + b^2 - 2ab cos. Each is scaled to length `UNIT` and rounded to 16 bits, which moves its
//! direction by at most e = sqrt(dim) / (2 `UNIT`). So the exact product of the integers gives cos to
//! within 2e + e^2, and `FLOAT_ERROR` covers its rounding to float32. The float64 steps are off by
//! under 1e-10 (a + b)^2, which `SHRINK` covers. A length whose square underflows is below 1e-150,
//! and then moves the result by less than `SHRINK` or `FLOOR` does. One that overflows gives an
//! infinite length, which the test lets through.

use super::Scan;
use crate::base::Result;
use crate::kernel::fastscan::{round_to_unit, word_products};
use crate::kernel::level;
use crate::kernel::strips::{Line, STRIP_ROWS};
use crate::screen::Target;
use crate::screen::cells::NO_ROW;
use crate::space::{Frame, Row, Rows};

/// Fewer queries do not repay the rounding of every row.
pub(super) const LEAST_QUERIES: usize = 32;
const UNIT: f64 = i16::MAX as f64;
const FLOAT_ERROR: f64 = 1e-6;
const SHRINK: f64 = 1.0 - 1e-8;
const FLOOR: f64 = 1e-100;
/// Queries whose words share the first-level cache with a few rows'.
const QUERIES_AT_ONCE: usize = 16;

/// A query, and the cells that it has already dealt with.
pub(super) struct Unhelped {
    pub query: usize,
    pub visited: Vec<u32>,
}

/// Writes a vector's direction, and returns its length.
fn round(frame: &Frame, vector: Row, placed: &mut [f64], words: &mut [i16]) -> f64 {
    let length = frame.place_in_ball(vector, f64::INFINITY, placed);
    round_to_unit(level(), placed, UNIT / length, words);
    length
}

impl<T: Target> Scan<'_, T> {
    /// Whether a usual row would pass every stage that the centres have. Only speed depends on it.
    pub(super) fn is_unhelped(&self, query: usize, scores: &[Line]) -> bool {
        let screen = self.screen;
        let cells = (0..screen.cells()).step_by(screen.cells().div_ceil(16));
        let passes = |&cell: &usize| {
            let (stage, strips) = (screen.grid.shape.centre_stages - 1, screen.strips_of(cell));
            let to_centre =
                self.codes.square(query, stage, scores[cell / STRIP_ROWS].0[cell % STRIP_ROWS]);
            let ring =
                screen.rings.get(strips.start.midpoint(strips.end)).map_or(0, |ring| ring[0]);
            f64::from(to_centre) + f64::from(ring).powi(2)
                < self.limits[query].stage(screen, stage).powi(2)
        };
        4 * cells.clone().filter(passes).count() > 3 * cells.len()
    }

    pub(super) fn multiply(
        &mut self,
        rows: &Rows,
        queries: &Rows,
        unhelped: &[Unhelped],
    ) -> Result<()> {
        let (screen, frame, metric) = (self.screen, self.screen.grid.frame(), self.metric);
        let (dim, stride) = (frame.dim(), frame.dim().next_multiple_of(32));
        let moved = (dim as f64).sqrt() / (2.0 * UNIT);
        let error = 2.0 * moved + moved * moved + FLOAT_ERROR;
        let limit_of = |radius| (metric.euclidean_reach(radius, dim) * frame.scale).powi(2) + FLOOR;
        let (mut placed, mut asked) = (vec![0.0; dim], vec![0; unhelped.len() * stride]);
        let own_lengths: Vec<_> = (unhelped.iter().zip(asked.chunks_exact_mut(stride)))
            .map(|(each, words)| round(frame, queries.row(each.query), &mut placed, words))
            .collect();
        let (mut stored, mut products) =
            (vec![0; STRIP_ROWS * stride], [0.0; STRIP_ROWS * QUERIES_AT_ONCE]);
        for (cell, strip) in (0..screen.cells())
            .flat_map(|cell| screen.strips_of(cell).map(move |strip| (cell, strip)))
        {
            self.context.check()?;
            let members = &screen.order[strip * STRIP_ROWS..][..STRIP_ROWS];
            let is_wanted = |row: u32| row != NO_ROW && self.target.is_live(row as usize);
            let (mut lengths, mut wanted) = ([0.0; STRIP_ROWS], [0; STRIP_ROWS]);
            let mut count = 0;
            members
                .iter()
                .filter(|&&row| is_wanted(row))
                .for_each(|&row| self.target.prefetch_row(row as usize));
            for &row in members.iter().filter(|&&row| is_wanted(row)) {
                lengths[count] = round(
                    frame,
                    rows.row(row as usize),
                    &mut placed,
                    &mut stored[count * stride..],
                );
                wanted[count] = row;
                count += 1;
            }
            for (first, asked) in
                (0..).step_by(QUERIES_AT_ONCE).zip(asked.chunks(QUERIES_AT_ONCE * stride))
            {
                word_products(
                    level(),
                    &stored[..count.next_multiple_of(4) * stride],
                    asked,
                    stride,
                    &mut products,
                    STRIP_ROWS,
                );
                let own = unhelped[first..].iter().zip(&own_lengths[first..]);
                for ((Unhelped { query, visited }, &a), products) in
                    own.zip(products.chunks_exact(STRIP_ROWS))
                {
                    let limit = limit_of(self.target.radius(*query));
                    for ((&row, &b), &product) in wanted[..count].iter().zip(&lengths).zip(products)
                    {
                        let cosine = f64::from(product) * (1.0 / (UNIT * UNIT)) + error;
                        let least = (a * a + b * b) * SHRINK - 2.0 * a * b * cosine;
                        if least > limit && least < f64::INFINITY {
                            continue;
                        }
                        if !visited.contains(&(cell as u32)) && !self.was_offered(*query, row) {
                            self.target.offer(*query, row as usize)?;
                        }
                    }
                }
            }
        }
        Ok(())
    }
}
