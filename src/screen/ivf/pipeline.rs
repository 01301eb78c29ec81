//! Taking (block, query) pairs through the stages, in chunks.
//!
//! Before each stage a chunk prefetches its first blocks, and waits while the other chunks take a
//! turn. So the time spent waiting for memory overlaps with work.

use std::cell::Cell;
use std::collections::VecDeque;
use std::ops::Range;

use bytemuck::allocation::zeroed_box;

use super::blocks::EncodedQueries;
use super::region::{NO_ROW, Region};
use crate::kernel::blocks::{BLOCK_ROWS, Chunk, Scored, advance, list_rows, pair_up};
use crate::kernel::{level, prefetch};

/// The room for candidates that an idle pipeline keeps.
const KEPT_CANDIDATES: usize = 4096;

/// A row that a query could not rule out so far.
#[derive(Clone, Copy)]
pub(super) struct Candidate {
    pub query: u32,
    pub row: u32,
    /// The row's place in `order`.
    pub position: usize,
    /// At most the squared distance between their bytes, plus what a far query adds for its shortfall.
    pub square: f64,
}

/// What some queries did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub queries: usize,
    /// Groups of four axes that were multiplied with a block, counting a test as two.
    pub groups: usize,
    pub tails: usize,
    /// Rows that went by matrix products, and rows that were measured.
    pub products: usize,
    pub rows: usize,
}

thread_local! {
    /// Zeroing its chunks anew would be much of a lone query's time.
    static IDLE: Cell<Option<Pipeline>> = const { Cell::new(None) };
}

/// It must be drained before it is given another region.
pub(super) struct Pipeline {
    filling: Box<Chunk>,
    /// Each with its next stage.
    waiting: VecDeque<(Box<Chunk>, usize)>,
    #[allow(clippy::vec_box)]
    spare: Vec<Box<Chunk>>,
    scored: Vec<Scored>,
    pub candidates: Vec<Candidate>,
    pub work: Work,
}

impl Pipeline {
    /// This thread's idle pipeline, or a new one.
    pub fn take() -> Self {
        IDLE.take().unwrap_or_else(|| Self {
            filling: zeroed_box(),
            waiting: VecDeque::new(),
            spare: vec![],
            scored: vec![],
            candidates: vec![],
            work: Work::default(),
        })
    }

    /// Keeps a drained pipeline for the thread's next search.
    pub fn finish(mut self) -> Work {
        let work = std::mem::take(&mut self.work);
        self.candidates.shrink_to(KEPT_CANDIDATES);
        self.scored.shrink_to(KEPT_CANDIDATES);
        IDLE.set(Some(self));
        work
    }

    /// Pairs each of the `blocks` with 1 to `SLOTS` queries.
    #[inline]
    pub fn push(
        &mut self,
        mut blocks: Range<usize>,
        queries: &[u32],
        region: &Region,
        encoded: &EncodedQueries,
    ) {
        loop {
            blocks.start += pair_up(level(), blocks.clone(), queries, &mut self.filling);
            if blocks.is_empty() {
                return;
            }
            self.turn(region, encoded);
        }
    }

    /// Takes every pair through to the end.
    pub fn drain(&mut self, region: &Region, encoded: &EncodedQueries) {
        while self.filling.pair_count() > 0 || !self.waiting.is_empty() {
            self.turn(region, encoded);
        }
    }

    /// Takes each waiting chunk one stage on, and then lets the one being filled wait.
    fn turn(&mut self, region: &Region, encoded: &EncodedQueries) {
        for _ in 0..self.waiting.len() {
            let Some((mut chunk, stage)) = self.waiting.pop_front() else { break };
            if stage == region.blocks.stages() {
                self.report(&chunk, region, encoded);
                chunk.clear();
            } else {
                let this = region.blocks.stage(stage);
                self.work.groups += chunk.pair_count() * (this.groups + 2);
                advance(level(), this, stage == 0, &encoded.stages[stage], &mut chunk);
            }
            self.queue(region, chunk, stage + 1);
        }
        if self.filling.pair_count() > 0 {
            let empty = self.spare.pop().unwrap_or_else(zeroed_box);
            let chunk = std::mem::replace(&mut self.filling, empty);
            self.queue(region, chunk, 0);
        }
    }

    /// Lets a chunk wait for `stage`, or after the last one for its row numbers, unless it is empty.
    fn queue(&mut self, region: &Region, chunk: Box<Chunk>, stage: usize) {
        if chunk.pair_count() == 0 {
            return self.spare.push(chunk);
        }
        if stage < region.blocks.stages() {
            chunk.prefetch(region.blocks.stage(stage));
        } else {
            for block in chunk.blocks() {
                prefetch(&region.order[block * BLOCK_ROWS..][..BLOCK_ROWS], usize::MAX);
            }
        }
        self.waiting.push_back((chunk, stage));
    }

    /// Lists the rows of a chunk that have passed the last stage.
    fn report(&mut self, chunk: &Chunk, region: &Region, encoded: &EncodedQueries) {
        let last = region.blocks.stages() - 1;
        let groups = region.blocks.stage(last).groups;
        list_rows(level(), groups, &encoded.stages[last], chunk, &mut self.scored);
        for Scored { query, score, position } in self.scored.drain(..) {
            let row = region.order[position];
            let square = encoded.square(query as usize, last, score).into();
            if row != NO_ROW {
                self.candidates.push(Candidate { query, row, position, square });
            }
        }
    }
}
