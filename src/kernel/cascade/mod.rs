//! A batch of queries against the quantized vectors of one tile.
//!
//! ```text
//! for each query:
//!     first stage: test all the tile's rows on the first few axes
//!     list the registers in which some row passed
//! for each later depth:
//!     refinement: add more axes for the listed registers, and keep those that still pass
//! report the rows that pass at the last depth
//! ```
//!
//! A group is four axes, whose bytes fill a 32-bit lane, so a register holds one group of several
//! rows. A depth is a number of groups after which the lower bound on the distance can be tested.

mod first_stage;
mod list;
mod queries;
mod refinement;
#[cfg(test)]
mod tests;

use bytemuck::{Pod, Zeroable, cast_slice};

pub use queries::TileQueries;

use super::simd::Simd;
use super::{Estimate, Level, TILE_ROWS, Tile, query_bytes};
use first_stage::FirstStage;
use list::List;

/// Each later test is at least this many percent as deep as the one before.
const STEP_PERCENT: u32 = 140;

/// A row of the tile that a query's lower bound could not rule out.
#[derive(Clone, Copy, Debug)]
pub struct Pass {
    pub query: u32,
    pub lane: u32,
    pub estimate: Estimate,
}

/// Loads the values of the rows from `first` on.
#[inline(always)]
fn lanes<S: Simd>(values: &[impl Pod; TILE_ROWS], first: usize) -> S {
    S::load(cast_slice(&values[first..]))
}

/// Scans tile after tile for one batch of queries.
pub struct Cascade<'a> {
    pub queries: TileQueries<'a>,
    level: Level,
    first_stage: FirstStage,
    /// For each depth, the registers that have passed there, and where they are tested next.
    lists: Vec<List>,
    next: Vec<usize>,
}

impl<'a> Cascade<'a> {
    pub fn new(level: Level, mut queries: TileQueries<'a>) -> Self {
        queries.convert(query_bytes(level));
        let (depths, last) = (queries.depths, queries.depths.len() - 1);
        let after = |from: usize| {
            (from + 1..last).find(|&to| 100 * depths[to] >= STEP_PERCENT * depths[from])
        };
        let next = (0..last).map(|from| after(from).unwrap_or(last)).collect();
        let lists = depths.iter().map(|_| List::default()).collect();
        Self { queries, level, first_stage: FirstStage::zeroed(), lists, next }
    }

    /// Tests all the tile's rows at `depth`, for the queries numbered `active`. Returns the query
    /// of each register that passes.
    pub fn start(&mut self, tile: Tile, depth: usize, active: &[u32]) -> impl Iterator<Item = u32> {
        let list = &mut self.lists[depth];
        let before = list.count;
        first_stage::first_stage(
            self.level,
            tile,
            &self.queries,
            depth,
            active,
            &mut self.first_stage,
            list,
        );
        list.places[before..list.count].iter().map(|place| place.query)
    }

    /// Appends, for the queries started on the tile, rows whose estimate at the last depth is at
    /// most (radius + errors)^2, each query's together. A row that is left out is beyond the radius.
    pub fn finish(&mut self, tile: Tile, passes: &mut Vec<Pass>) {
        for (from, &to) in self.next.iter().enumerate() {
            if self.lists[from].count > 0 {
                let lists = self.lists.get_disjoint_mut([from, to]).expect("a later depth");
                refinement::refine(self.level, tile, &self.queries, [from, to], lists);
            }
        }
        if let Some(last) = self.lists.last_mut().filter(|last| last.count > 0) {
            refinement::report(self.level, tile, &self.queries, last, passes);
        }
    }
}
