//! Taking (strip, query) pairs through the stages, in chunks.
//!
//! After each stage a chunk prefetches what it needs for the next, and waits while the other chunks
//! take a turn. So the time spent waiting for memory overlaps with work.

use std::collections::VecDeque;

use bytemuck::allocation::zeroed_box;

use super::codes::Codes;
use super::{CellScreen, NO_ROW, Work};
use crate::kernel::level;
use crate::kernel::strips::{
    Chunk, MAX_STAGES, Pair, RUN_STRIPS, Run, STRIP_ROWS, Visit, advance, begin, list_above,
};

/// A row that a query could not rule out so far.
#[derive(Clone, Copy)]
pub(super) struct Pass {
    pub query: u32,
    pub row: u32,
    /// The row's place in `order`.
    pub position: usize,
    /// At most the squared distance between their bytes.
    pub square: f64,
}

pub(super) struct Pipeline<'a> {
    screen: &'a CellScreen,
    filling: Box<Chunk>,
    /// Each with its next stage.
    waiting: VecDeque<(Box<Chunk>, usize)>,
    /// For each stage, the strips that were prefetched last.
    fetched: [[u32; RUN_STRIPS]; MAX_STAGES],
    #[allow(clippy::vec_box)]
    spare: Vec<Box<Chunk>>,
    lanes: Vec<u32>,
    /// Whether many queries visit the present cell.
    pub crowded: bool,
    pub passes: Vec<Pass>,
    pub work: Work,
}

impl<'a> Pipeline<'a> {
    pub fn new(screen: &'a CellScreen) -> Self {
        let (filling, work) = (zeroed_box(), Work::default());
        Self {
            screen,
            filling,
            waiting: VecDeque::new(),
            fetched: [[u32::MAX; _]; _],
            spare: vec![],
            lanes: vec![],
            crowded: false,
            passes: vec![],
            work,
        }
    }

    /// Takes `visits` to `run` through the first stage, until a chunk is full. Returns the rest.
    #[inline]
    pub fn push<'v>(&mut self, run: &Run, visits: &'v [Visit], codes: &Codes) -> &'v [Visit] {
        let (first, queries) =
            (self.screen.strips.stage(0), (&codes.stages[0][..], &codes.reaches[..]));
        let [done, tested] = begin(level(), first, queries, run, visits, &mut self.filling);
        self.work.strips += tested;
        self.work.count_stage(tested, first.groups);
        if self.filling.is_full() {
            self.turn(codes);
        }
        &visits[done..]
    }

    /// Takes every pair through to the end.
    pub fn drain(&mut self, codes: &Codes) {
        while self.filling.len > 0 || !self.waiting.is_empty() {
            self.turn(codes);
        }
    }

    /// Takes each waiting chunk one stage on, and then lets the one being filled wait.
    fn turn(&mut self, codes: &Codes) {
        for _ in 0..self.waiting.len() {
            let Some((mut chunk, stage)) = self.waiting.pop_front() else { break };
            let this = self.screen.strips.stage(stage);
            self.work.count_stage(chunk.len, this.groups);
            advance(level(), this, &codes.stages[stage], &mut chunk);
            self.queue(chunk, stage + 1, codes);
        }
        if self.filling.len > 0 {
            let empty = self.spare.pop().unwrap_or_else(zeroed_box);
            let chunk = std::mem::replace(&mut self.filling, empty);
            self.queue(chunk, 1, codes);
        }
    }

    /// Lets a chunk wait for `stage`, unless it is done.
    fn queue(&mut self, mut chunk: Box<Chunk>, stage: usize, codes: &Codes) {
        if chunk.len == 0 || stage == self.screen.strips.stages() {
            self.report(&chunk, codes);
            chunk.len = 0;
            return self.spare.push(chunk);
        }
        let (next, fetched) = (self.screen.strips.stage(stage), &mut self.fetched[stage]);
        // Where many pairs share each strip, a miss is rare, and not worth looking out for.
        for &Pair { strip, .. } in &chunk.pairs[..if self.crowded { 0 } else { chunk.len }] {
            if std::mem::replace(&mut fetched[strip as usize % RUN_STRIPS], strip) != strip {
                next.prefetch(strip as usize..strip as usize + 1);
                self.work.lines += next.groups + 1;
            }
        }
        self.waiting.push_back((chunk, stage));
    }

    /// Lists the rows of a chunk that have passed the last stage.
    fn report(&mut self, chunk: &Chunk, codes: &Codes) {
        let (screen, last) = (self.screen, self.screen.strips.stages() - 1);
        for (slot, &Pair { strip, query }) in chunk.pairs[..chunk.len].iter().enumerate() {
            let bar = codes.bar(&screen.grid, query as usize, last);
            list_above(level(), &chunk.scores[slot..=slot], bar, &mut self.lanes);
            for lane in self.lanes.drain(..).map(|lane| lane as usize) {
                let position = strip as usize * STRIP_ROWS + lane;
                let row = screen.order[position];
                let square = codes.square(query as usize, last, chunk.scores[slot].0[lane]).into();
                self.passes.extend((row != NO_ROW).then_some(Pass {
                    query,
                    row,
                    position,
                    square,
                }));
            }
        }
    }
}
