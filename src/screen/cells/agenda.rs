//! The visits that a batch of queries has to make: listed query by query, and made cell by cell.

use bytemuck::{Pod, Zeroable};

use crate::base::{Result, try_vec};
use crate::kernel::strips::{Line, STRIP_ROWS, distances, ones};
use crate::kernel::{level, prefetch};

/// Visits that are handed on together. They should fit the L2 cache.
const VISITS_AT_ONCE: usize = 1 << 13;

/// A query's visit to a cell, and its distance from the centre.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Visit {
    pub query: u16,
    pub distance: u16,
}

/// What one query wants of the cells of one strip of centres.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    strip: u16,
    query: u16,
    /// A bit for each cell.
    open: u32,
    distances: [u16; STRIP_ROWS],
}

pub(super) struct Agenda {
    entries: Vec<Entry>,
    queries: usize,
    strips: usize,
}

/// Cells, ascending, each with its visits.
#[derive(Default)]
pub(super) struct Round {
    visits: Vec<Visit>,
    cells: Vec<(usize, std::ops::Range<usize>)>,
}

impl Round {
    pub fn cells(&self) -> impl Iterator<Item = (usize, &[Visit])> {
        self.cells.iter().map(|(cell, span)| (*cell, &self.visits[span.clone()]))
    }
}

impl Agenda {
    pub fn new(queries: usize, strips: usize) -> Result<Self> {
        assert!(queries <= 1 << 16, "a visit has 16 bits for its query");
        Ok(Self { entries: try_vec(queries * strips)?, queries, strips })
    }

    /// Notes the `open` cells of a strip, whose centres have these `scores` for a query of this `base`.
    #[inline]
    pub fn add(&mut self, query: usize, base: i32, strip: usize, scores: &Line, open: u32) {
        if open != 0 {
            let distances = distances(level(), scores, base);
            self.entries.push(Entry { strip: strip as u16, query: query as u16, open, distances });
        }
    }

    /// Keeps only the visits of the queries that `keep` accepts.
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.entries.retain(|entry| keep(entry.query.into()));
    }

    /// Calls `visit` on one round after another, until every visit has been in one.
    pub fn run(&self, mut visit: impl FnMut(&Round) -> Result<()>) -> Result<()> {
        // A counting sort by strip, which leaves each strip's end in `ends`.
        let (mut ends, mut sorted) = (vec![0; self.strips + 1], vec![0; self.entries.len()]);
        self.entries.iter().for_each(|entry| ends[usize::from(entry.strip) + 1] += 1);
        (1..ends.len()).for_each(|strip| ends[strip] += ends[strip - 1]);
        for (entry, at) in self.entries.iter().zip(0u32..) {
            sorted[ends[usize::from(entry.strip)]] = at;
            ends[usize::from(entry.strip)] += 1;
        }
        // An odd stride keeps the 32 lists in different sets of the cache.
        let (stride, mut round) = (self.queries.next_multiple_of(32) + 16, Round::default());
        let mut lists = vec![Visit::zeroed(); STRIP_ROWS * stride];
        let mut start = 0;
        for (strip, end) in ends.into_iter().enumerate() {
            let (mut lengths, mut any) = ([0; STRIP_ROWS], 0);
            for at in std::mem::replace(&mut start, end)..end {
                if let Some(&ahead) = sorted.get(at + 8) {
                    prefetch(&self.entries[ahead as usize..][..1], 2);
                }
                let entry = &self.entries[sorted[at] as usize];
                for lane in ones(entry.open.into()).map(|lane| lane % STRIP_ROWS) {
                    let visit = Visit { query: entry.query, distance: entry.distances[lane] };
                    lists[lane * stride + lengths[lane]] = visit;
                    lengths[lane] += 1;
                }
                any |= entry.open;
            }
            for lane in ones(any.into()) {
                let start = round.visits.len();
                round.visits.extend(&lists[lane * stride..][..lengths[lane]]);
                round.cells.push((strip * STRIP_ROWS + lane, start..round.visits.len()));
            }
            if round.visits.len() >= VISITS_AT_ONCE {
                visit(&round)?;
                round.visits.clear();
                round.cells.clear();
            }
        }
        visit(&round)
    }
}
