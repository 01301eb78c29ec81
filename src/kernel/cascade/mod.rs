//! Queries against the coarse codes of one tile.
//!
//! Each query first glances at all the rows, at one depth. Only the registers in which some row
//! passed go deeper, a few axes at a time, until they are empty or the code ends.

mod deeper;
mod glance;
mod list;
mod queries;
#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable, cast_slice};

pub use queries::TileQueries;

use super::simd::Simd;
use super::{Estimate, Level, TILE_ROWS, Tile};
use glance::Glance;
use list::List;

/// Each later test is at least this many percent as deep as the one before.
const STEP_PERCENT: u32 = 140;

#[derive(Clone, Copy, Debug)]
pub struct Pass {
    pub query: u32,
    pub lane: u32,
    pub estimate: Estimate,
}

#[inline(always)]
fn lanes<S: Simd>(values: &[impl Pod; TILE_ROWS], first: usize) -> S {
    S::load(cast_slice(&values[first..]))
}

/// Scans tile after tile for one batch of queries.
pub struct Cascade<'a> {
    pub queries: TileQueries<'a>,
    level: Level,
    glance: Glance,
    /// For each depth, the registers that have passed there, and where they are tested next.
    lists: Vec<List>,
    next: Vec<usize>,
}

impl<'a> Cascade<'a> {
    pub fn new(level: Level, queries: TileQueries<'a>) -> Self {
        let (depths, last) = (queries.depths, queries.depths.len() - 1);
        let after = |from: usize| {
            (from + 1..last).find(|&to| 100 * depths[to] >= STEP_PERCENT * depths[from])
        };
        let next = (0..last).map(|from| after(from).unwrap_or(last)).collect();
        let lists = depths.iter().map(|_| List::default()).collect();
        Self { queries, level, glance: Glance::zeroed(), lists, next }
    }

    /// Tests all the tile's rows at `depth`, for the queries numbered `active`. Returns the query
    /// of each register that passes.
    pub fn start(&mut self, tile: Tile, depth: usize, active: &[u32]) -> impl Iterator<Item = u32> {
        let list = &mut self.lists[depth];
        let before = list.count;
        glance::glance(self.level, tile, &self.queries, depth, active, &mut self.glance, list);
        list.places[before..list.count].iter().map(|place| place.query)
    }

    /// Appends, for the queries started on the tile, rows whose estimate at the last depth is at
    /// most (radius + errors)^2, each query's together. A row that is left out is beyond the radius.
    pub fn finish(&mut self, tile: Tile, passes: &mut Vec<Pass>) {
        for (from, &to) in self.next.iter().enumerate() {
            if self.lists[from].count > 0 {
                let lists = self.lists.get_disjoint_mut([from, to]).expect("a later depth");
                deeper::deepen(self.level, tile, &self.queries, [from, to], lists);
            }
        }
        if let Some(last) = self.lists.last_mut().filter(|last| last.count > 0) {
            deeper::report(self.level, tile, &self.queries, last, passes);
        }
    }
}
