//! The probes that a batch of queries has to make: listed query by query, and made cell by cell.

use bytemuck::{Pod, Zeroable};

use crate::base::{Result, try_vec};
use crate::kernel::blocks::{BLOCK_ROWS, Line, distances, ones};
use crate::kernel::{level, prefetch};

/// Probes that are handed on together. They should fit the L2 cache.
const PROBES_AT_ONCE: usize = 1 << 13;

/// A query's probe of a cell, and its distance from the centroid.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Probe {
    pub query: u16,
    pub distance: u16,
}

/// What one query wants of the cells of one block of centroids.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Entry {
    block: u16,
    query: u16,
    /// A bit for each cell.
    open: u32,
    distances: [u16; BLOCK_ROWS],
}

#[derive(Default)]
pub(super) struct ProbeList {
    entries: Vec<Entry>,
    queries: usize,
    blocks: usize,
}

/// Cells, ascending, each with its probes.
#[derive(Default)]
pub(super) struct Round {
    probes: Vec<Probe>,
    cells: Vec<(usize, std::ops::Range<usize>)>,
}

impl Round {
    pub fn cells(&self) -> impl Iterator<Item = (usize, &[Probe])> {
        self.cells.iter().map(|(cell, span)| (*cell, &self.probes[span.clone()]))
    }
}

impl ProbeList {
    pub fn new(queries: usize, blocks: usize) -> Result<Self> {
        assert!(queries <= 1 << 16, "a probe has 16 bits for its query");
        Ok(Self { entries: try_vec(queries * blocks)?, queries, blocks })
    }

    /// Notes the `open` cells of a block, whose centroids have these `scores` for a query of this `base`.
    #[inline]
    pub fn add(&mut self, query: usize, base: i32, block: usize, scores: &Line, open: u32) {
        if open != 0 {
            let distances = distances(level(), scores, base);
            self.entries.push(Entry { block: block as u16, query: query as u16, open, distances });
        }
    }

    /// Keeps only the probes of the queries that `keep` accepts.
    pub fn retain(&mut self, keep: impl Fn(usize) -> bool) {
        self.entries.retain(|entry| keep(entry.query.into()));
    }

    /// Calls `probe` on one round after another, until every probe has been in one.
    pub fn run(&self, mut probe: impl FnMut(&Round) -> Result<()>) -> Result<()> {
        // A counting sort by block, which leaves each block's end in `ends`.
        let (mut ends, mut sorted) = (vec![0; self.blocks + 1], vec![0; self.entries.len()]);
        self.entries.iter().for_each(|entry| ends[usize::from(entry.block) + 1] += 1);
        (1..ends.len()).for_each(|block| ends[block] += ends[block - 1]);
        for (entry, at) in self.entries.iter().zip(0u32..) {
            sorted[ends[usize::from(entry.block)]] = at;
            ends[usize::from(entry.block)] += 1;
        }
        // An odd stride keeps the 32 lists in different sets of the cache.
        let (stride, mut round) = (self.queries.next_multiple_of(32) + 16, Round::default());
        let mut lists = vec![Probe::zeroed(); BLOCK_ROWS * stride];
        let mut start = 0;
        for (block, end) in ends.into_iter().enumerate() {
            let (mut lengths, mut any) = ([0; BLOCK_ROWS], 0);
            for at in std::mem::replace(&mut start, end)..end {
                if let Some(&ahead) = sorted.get(at + 8) {
                    prefetch(&self.entries[ahead as usize..][..1], 2);
                }
                let entry = &self.entries[sorted[at] as usize];
                for lane in ones(entry.open.into()).map(|lane| lane % BLOCK_ROWS) {
                    let probe = Probe { query: entry.query, distance: entry.distances[lane] };
                    lists[lane * stride + lengths[lane]] = probe;
                    lengths[lane] += 1;
                }
                any |= entry.open;
            }
            for lane in ones(any.into()) {
                let start = round.probes.len();
                round.probes.extend(&lists[lane * stride..][..lengths[lane]]);
                round.cells.push((block * BLOCK_ROWS + lane, start..round.probes.len()));
            }
            if round.probes.len() >= PROBES_AT_ONCE {
                probe(&round)?;
                round.probes.clear();
                round.cells.clear();
            }
        }
        probe(&round)
    }
}
