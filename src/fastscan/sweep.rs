//! The visits of a batch that wait for one another, so that each cell is read once.

use std::ops::Range;

use super::FastScan;
use super::quantizer::Tables;
use super::rerank::{Scored, key};
use crate::base::{CallContext, Result};
use crate::kernel::fastscan::{
    BLOCK_ROWS, FACTOR_LINES, GROUP, Pass, Sieve, Terms, Unpacked, sift,
};
use crate::kernel::{level, prefetch};

/// The visits that may wait. They take 32 bytes each.
const MOST_WAITING: usize = 1 << 19;
/// The visits that go through a cell together. Their tables stay in the second-level cache.
const VISITS_AT_ONCE: usize = 128;

/// A query's visit to a cell. The floats are as in `Terms`.
#[derive(Clone, Copy, Default)]
pub(super) struct Waiting {
    pub cell: u32,
    pub slot: u32,
    pub base: f32,
    pub offset: f32,
}

/// A query's rows that await the rerank, and the estimate that any more must be within.
#[derive(Default)]
pub(super) struct Passes {
    pub rows: Vec<Scored>,
    pub bar: f32,
}

impl Passes {
    /// Only the best `budget` can be reranked, so a crowd of copies does not pile up.
    #[inline]
    fn push(&mut self, pass: Scored, budget: usize) {
        self.rows.push(pass);
        if self.rows.len() / 2 > budget {
            let last = self.rows.select_nth_unstable_by_key(budget, |pass| key(pass.0));
            self.bar = last.1.0.next_down();
            self.rows.truncate(budget);
        }
    }
}

#[derive(Default)]
pub(super) struct Sweep {
    waiting: Vec<Waiting>,
    by_cell: Vec<Waiting>,
    unpacked: Vec<Unpacked>,
    passed: Vec<Pass>,
}

impl Sweep {
    pub fn has_room(&self) -> bool {
        self.waiting.len() < MOST_WAITING
    }

    pub fn add(&mut self, visit: Waiting) {
        self.waiting.push(visit);
    }

    /// Makes the visits. `tables` and `passes` are by slot.
    pub fn run(
        &mut self,
        index: &FastScan,
        (tables, passes): (&[Tables], &mut [Passes]),
        budget: usize,
        context: &CallContext,
    ) -> Result<()> {
        if self.waiting.is_empty() {
            return Ok(());
        }
        self.sort(index.centroids.len());
        let (lines, mut sieves) = (index.quantizer.block_lines(), Vec::new());
        self.unpacked.resize(lines - FACTOR_LINES, Unpacked::default());
        let groups_of = |visits: &[Waiting]| {
            let Range { start, end } = index.blocks_of(visits[0].cell);
            (start..end).step_by(GROUP).map(move |first| {
                let (first, end) = (first as usize, (first as usize + GROUP).min(end as usize));
                let rows = &index.rows[first * BLOCK_ROWS..end * BLOCK_ROWS];
                (&index.blocks[first * lines..end * lines], rows)
            })
        };
        let cells = self.by_cell.chunk_by(|a, b| a.cell == b.cell);
        let turns = cells.flat_map(|visits| visits.chunks(VISITS_AT_ONCE));
        let mut ahead = turns.clone().flat_map(groups_of).skip(1);
        for visits in turns {
            sieves.clear();
            sieves.extend(visits.iter().map(|&Waiting { slot, base, offset, .. }| {
                let Tables { entries, step, .. } = &tables[slot as usize];
                let terms = Terms { tables: entries, step: *step, base, offset };
                Sieve { query: slot, terms, bar: passes[slot as usize].bar }
            }));
            for (number, (blocks, rows)) in groups_of(visits).enumerate() {
                if number % 64 == 0 {
                    context.check()?;
                }
                if let Some((blocks, rows)) = ahead.next() {
                    prefetch(blocks, usize::MAX);
                    prefetch(rows, usize::MAX);
                }
                sift(level(), blocks, &sieves, &mut self.unpacked, &mut self.passed);
                for Pass { query, place, estimate } in self.passed.drain(..) {
                    passes[query as usize].push((estimate, rows[place as usize]), budget);
                }
            }
        }
        Ok(())
    }

    /// Moves `waiting` to `by_cell`, by a counting sort.
    fn sort(&mut self, cells: usize) {
        let mut places = vec![0u32; cells];
        self.waiting.iter().for_each(|visit| places[visit.cell as usize] += 1);
        places.iter_mut().fold(0, |start, place| start + std::mem::replace(place, start));
        self.by_cell.resize(self.waiting.len(), Waiting::default());
        for visit in self.waiting.drain(..) {
            let place = &mut places[visit.cell as usize];
            self.by_cell[*place as usize] = visit;
            *place += 1;
        }
    }
}
