//! The visits that a batch of queries has to make: listed query by query, and made cell by cell.

use bytemuck::Zeroable;

use crate::base::{Result, try_vec};
use crate::kernel::level;
use crate::kernel::strips::{Line, STRIP_ROWS, Visit, distances, ones};

/// Visits that are handed on together. They should fit the L2 cache.
const VISITS_AT_ONCE: usize = 1 << 13;

/// What one query wants of the cells of one strip of centres.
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
        Ok(Self { entries: try_vec(queries * strips)?, queries })
    }

    /// Notes the `open` cells of a strip, whose centres have these `scores` for a query of this `base`.
    #[inline]
    pub fn add(&mut self, query: usize, base: i32, strip: usize, scores: &Line, open: u32) {
        if open != 0 {
            let distances = distances(level(), scores, base);
            self.entries.push(Entry { strip: strip as u16, query: query as u16, open, distances });
        }
    }

    /// Calls `visit` on one round after another, until every visit has been in one.
    pub fn run(&self, mut visit: impl FnMut(&Round) -> Result<()>) -> Result<()> {
        let strips = self.entries.iter().map(|entry| usize::from(entry.strip) + 1).max();
        // Each strip's entries form a linked list, in order of query.
        let (mut firsts, mut nexts) =
            (vec![u32::MAX; strips.unwrap_or(0)], vec![0; self.entries.len()]);
        for (at, entry) in self.entries.iter().enumerate().rev() {
            nexts[at] = std::mem::replace(&mut firsts[usize::from(entry.strip)], at as u32);
        }
        // An odd stride keeps the 32 lists in different sets of the cache.
        let (stride, mut round) = (self.queries.next_multiple_of(32) + 16, Round::default());
        let mut lists = vec![Visit::zeroed(); STRIP_ROWS * stride];
        for (strip, mut at) in firsts.into_iter().enumerate() {
            let (mut lengths, mut any) = ([0; STRIP_ROWS], 0);
            while let Some(entry) = self.entries.get(at as usize) {
                for lane in ones(entry.open.into()).map(|lane| lane % STRIP_ROWS) {
                    let visit = Visit { query: entry.query, distance: entry.distances[lane] };
                    lists[lane * stride + lengths[lane]] = visit;
                    lengths[lane] += 1;
                }
                (at, any) = (nexts[at as usize], any | entry.open);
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
