//! Queries that the cells cannot help, such as noise, go by matrix products with every row.
//!
//! **Claim.** No row within the radius is skipped.
//!
//! Proof. In the frame, two vectors of lengths a and b are at the squared distance
//! a^2 + b^2 - 2ab cos. Each is scaled to length `UNIT` and rounded to 16 bits, which moves its
//! direction by at most e = sqrt(dim) / (2 `UNIT`). So the exact product of the integers gives cos to
//! within 2e + e^2, and `FLOAT_ERROR` covers the rounding of that. The float64 steps are off by
//! under 1e-10 (a + b)^2, which `SHRINK` covers. A length whose square underflows is below 1e-150,
//! and then moves the result by less than `SHRINK` or `FLOOR` does. One that overflows gives an
//! infinite length, which the test lets through.

use bytemuck::{Zeroable, cast_slice_mut};

use super::Search;
use super::scan::{Scan, Unhelped};
use crate::base::Result;
use crate::kernel::blocks::{BLOCK_ROWS, CosineLaw, Line, may_be_within, multiply_block, ones};
use crate::kernel::{level, round_to_unit};
use crate::screen::Target;
use crate::screen::ivf::embedding::Role;
use crate::screen::ivf::region::NO_ROW;
use crate::space::{Row, Rows};

const UNIT: f64 = i16::MAX as f64;
const FLOAT_ERROR: f64 = 1e-6;
const SHRINK: f64 = 1.0 - 1e-8;
const FLOOR: f64 = 1e-100;

impl Scan<'_> {
    /// Whether most cells are `open` to the current query, and a usual row would pass every stage that
    /// the centroids have.
    pub fn is_unhelped(&self, query: usize, open: &[u32]) -> bool {
        let region = self.region;
        let open_cells: usize = open.iter().map(|bits| bits.count_ones() as usize).sum();
        let skipped = region.centroids.blocks.len - open.len();
        let left = region.cells() - skipped * BLOCK_ROWS;
        if 2 * open_cells <= left {
            return false;
        }
        let stage = region.quantizer.shape.centroid_stages - 1;
        let threshold = self.thresholds[query].stage(region, stage);
        let passes = |&at: &usize| {
            let blocks = region.blocks_of(skipped * BLOCK_ROWS + at);
            let to_centroid = self.encoded.square(query, stage, self.score(at as u32));
            let middle = region.ranges.get(blocks.start.midpoint(blocks.end));
            let from_centroid = middle.map_or(0, |range| range[0]);
            f64::from(to_centroid) + f64::from(from_centroid).powi(2) < threshold * threshold
        };
        let cells = (0..left).step_by(left.div_ceil(16));
        // Fewer than a quarter may fail.
        cells.clone().filter(|at| !passes(at)).nth((cells.len() - 1) / 4).is_none()
    }

    fn squared_reach(&self, query: usize, search: &Search<impl Target>) -> f64 {
        let (radius, place) = (search.target.radius(self.numbers[query]), self.place(query));
        self.region.quantizer.embedding.reach(search.metric, radius, place).powi(2) + FLOOR
    }

    pub fn multiply(
        &self,
        rows: &Rows,
        unhelped: &[Unhelped],
        search: &mut Search<impl Target>,
    ) -> Result<()> {
        let (region, embedding) = (self.region, &self.region.quantizer.embedding);
        let (pairs, mut placed) = (embedding.dim().div_ceil(2), embedding.room());
        let moved = (embedding.dim() as f64).sqrt() / (2.0 * UNIT);
        let error = 2.0 * moved + moved * moved + FLOAT_ERROR;
        let law = CosineLaw { unit: 1.0 / (UNIT * UNIT), error, shrink: SHRINK };
        // Writes a vector's direction, and returns its length.
        let mut round = |vector: Row, role, words: &mut [u32]| {
            let length = embedding.place(vector, role, f64::INFINITY, &mut placed).length;
            round_to_unit(level(), &placed.coordinates, UNIT / length, cast_slice_mut(words));
            length
        };
        let mut asked = vec![0; unhelped.len() * pairs];
        for (each, words) in unhelped.iter().zip(asked.chunks_exact_mut(pairs)) {
            round(search.queries.row(self.numbers[each.query]), Role::Query, words);
        }
        let (mut stored, mut products) =
            (vec![Line::zeroed(); pairs], vec![Line::zeroed(); unhelped.len()]);
        let (mut words, mut lengths, mut wanted) = (vec![0; pairs], [0.0; BLOCK_ROWS], Vec::new());
        let mut squares: Vec<_> =
            unhelped.iter().map(|each| self.squared_reach(each.query, search)).collect();
        let blocks = |cell| region.blocks_of(cell).map(move |block| (cell as u32, block));
        for (cell, block) in
            (0..region.cells()).flat_map(blocks).filter(|x| x.1 >= self.first_block)
        {
            search.context.check()?;
            let members = region.order[block * BLOCK_ROWS..][..BLOCK_ROWS].iter().copied();
            wanted.clear();
            wanted.extend(
                members.filter(|&row| row != NO_ROW && search.target.is_live(row as usize)),
            );
            wanted.iter().for_each(|&row| search.target.prefetch_row(row as usize));
            for (lane, &row) in wanted.iter().enumerate() {
                lengths[lane] = round(rows.row(row as usize), Role::Row, &mut words);
                stored.iter_mut().zip(&words).for_each(|(line, &pair)| line.0[lane] = pair as i32);
            }
            if wanted.is_empty() {
                continue;
            }
            search.pipeline.work.products += wanted.len() * unhelped.len();
            multiply_block(level(), &stored, &asked, &mut products);
            for ((each, products), square) in unhelped.iter().zip(&products).zip(&mut squares) {
                let (number, place) = (self.numbers[each.query], self.place(each.query));
                let near = may_be_within(level(), law, products, &lengths, place.length, *square);
                for &row in ones(near.into()).filter_map(|lane| wanted.get(lane)) {
                    let is_new = !each.probed.contains(&cell)
                        || each.deferred.binary_search_by_key(&row, |x| x.row).is_ok();
                    if is_new && !self.is_outside(each.query, row) {
                        search.pipeline.work.rows += 1;
                        search.target.offer(number, row as usize)?;
                        *square = self.squared_reach(each.query, search);
                    }
                }
            }
        }
        Ok(())
    }
}
