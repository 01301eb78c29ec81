//! A batch of queries against the fast path.
//!
//! ```text
//! for each query: rank the cells, and probe the best few, which gives it a threshold;
//!                 list the other cells that are likely to hold a neighbour
//! for each cell:  estimate its rows for the queries that listed it, reading it once
//! for each query: rerank the rows that passed, and offer the finalists
//! ```

use std::cell::RefCell;

use super::FastScan;
use super::bytes::Words;
use super::centroids::Ranks;
use super::projection::{Points, dot};
use super::quantizer::Tables;
use super::rerank::{Noise, Reranker, Scored, Seen, Shortlist, key};
use super::sweep::{Passes, Sweep, Waiting};
use crate::base::{CallContext, Result};
use crate::kernel::fastscan::{
    BLOCK_ROWS, Estimates, Visit, count_at_most, estimate, lane_minima, list_between,
};
use crate::kernel::{level, prefetch};
use crate::screen::{Target, order_points};
use crate::space::{Metric, Rows};

/// The cells, best by their estimates, among which the first to probe are chosen.
const FIRST_CHOICES: usize = 8;
/// The cells that a query probes at once, to get its threshold, if the first has k rows for it.
const FIRST_CELLS: u32 = 2;
/// Blocks that are estimated together, at most.
const BLOCKS_AT_ONCE: usize = 64;
/// Fewer queries share too few cells to wait for one another.
const LEAST_BATCH: usize = 32;
/// What the axes leave out of near vectors is alike, by about this share, however many axes that is.
const SHARED_REST: f32 = 0.35;

/// What an effort stands for.
#[derive(Clone, Copy)]
struct Effort {
    /// See `is_likely`.
    cells: f32,
    /// How many times its usual error an estimate may be above the threshold...
    margin: f32,
    /// ...and the same for a score by bytes.
    slack: f32,
    /// The most rows to rerank.
    budget: usize,
}

impl Effort {
    /// The recall that is lost goes about as `effort` to the power -1.2, as the ledger expects. At 1
    /// it is about 0.5% on images and on text embeddings.
    fn new(effort: f64, k: usize) -> Self {
        let effort = effort as f32;
        Self {
            cells: effort * effort.sqrt(),
            margin: (2.0 + 0.25 * effort.ln()).max(1.0),
            slack: (1.8 + 0.3 * effort.ln()).max(0.5),
            budget: ((2000 + 16 * k) as f32 * effort.max(1.0)) as usize,
        }
    }

    /// Whether a cell is likely to hold a neighbour, if it ranks `gap` behind the best one, in units
    /// of the neighbours' squared distance, and `before` cells are better. A query has only k
    /// neighbours, so the more cells come first, the smaller the gap must be.
    fn is_likely(&self, gap: f32, before: u32) -> bool {
        gap * gap * gap * before as f32 <= self.cells
    }
}

/// What a query keeps from step to step.
#[derive(Default)]
struct Query {
    words: Words,
    shortlist: Shortlist,
    /// Its square along the axes.
    square: f32,
    /// The rank of its best cell, and how many cells it has probed or listed.
    best: f32,
    probed: u32,
    /// How many of them left it with fewer than k rows.
    unfilled: u32,
}

/// Memory that a thread keeps between calls, so that a query allocates next to nothing.
#[derive(Default)]
struct Scratch {
    /// These three are by slot.
    queries: Vec<Query>,
    tables: Vec<Tables>,
    passes: Vec<Passes>,
    seen: Seen,
    ranks: Ranks,
    cells: Vec<Scored>,
    sweep: Sweep,
    visits: Vec<Visit>,
    estimates: Vec<Estimates>,
    finalists: Vec<usize>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// A query's slot is its place in `order`.
struct Batch<'a, T> {
    index: &'a FastScan,
    target: &'a mut T,
    context: &'a CallContext<'a>,
    effort: Effort,
    order: &'a [u32],
    scratch: Scratch,
}

impl FastScan {
    /// Offers each query rows that are likely to be its `k` nearest, each at most once.
    pub fn search(
        &self,
        (metric, queries): (Metric, &Rows),
        k: usize,
        effort: f64,
        target: &mut impl Target,
        context: &CallContext,
    ) -> Result<()> {
        let (width, len, mut points) = (self.projection.width(), queries.len(), Points::default());
        self.projection.of_queries((0..len).map(|query| queries.row(query)), &mut points);
        // Near queries need the same centroids and rows, which are then still in the cache.
        let leading =
            |along: &[f32]| std::array::from_fn(|axis| along.get(axis).copied().unwrap_or(0.0));
        let order = &order_points(
            &points.along.chunks_exact(width).map(leading).collect::<Vec<_>>(),
            context,
        )?;
        // Taken, not borrowed: a signal handler that runs in `check` may search too.
        let mut scratch = SCRATCH.take();
        let slots = len.max(scratch.queries.len());
        scratch.queries.resize_with(slots, Query::default);
        scratch.tables.resize_with(slots, Tables::default);
        scratch.passes.resize_with(slots, Passes::default);
        let effort = Effort::new(effort, k);
        let mut batch = Batch { index: self, target, context, effort, order, scratch };
        for (slot, query) in order.iter().map(|&query| query as usize).enumerate() {
            context.check()?;
            let along = &points.along[query * width..][..width];
            let known = self.projection.square_of(metric, batch.target.radius(query));
            batch.begin(slot, k, along, points.rests[query], known);
            batch.choose_cells(slot)?;
        }
        let Scratch { sweep, tables, passes, .. } = &mut batch.scratch;
        sweep.run(self, (tables, passes), effort.budget, context)?;
        (0..len).try_for_each(|slot| batch.finish(slot))?;
        SCRATCH.set(batch.scratch);
        Ok(())
    }
}

impl<T: Target> Batch<'_, T> {
    /// `known` is the squared distance within which other segments have found k rows.
    fn begin(&mut self, slot: usize, k: usize, along: &[f32], rest: f32, known: f32) {
        let (index, Scratch { queries, tables, ranks, seen, .. }) = (self.index, &mut self.scratch);
        let query = &mut queries[slot];
        (query.square, query.probed, query.unfilled) = (dot(along, along), 0, 0);
        query.words.set(along, &index.bytes.steps);
        index.quantizer.fill(along, &mut tables[slot]);
        index.centroids.estimate(along, ranks);
        // A score takes what the axes leave out of two vectors to be at right angles.
        let threshold = (known - query.square + rest).min(f32::MAX);
        let dropped = index.projection.dim().saturating_sub(index.projection.axes()).max(1);
        let shared = (2.0 / (dropped as f32).sqrt()).max(SHARED_REST);
        let slack = self.effort.slack;
        let noise = Noise {
            rounding: slack * 2.0 * index.byte_noise,
            rest: rest.sqrt(),
            shared: slack * shared,
        };
        let square = (!index.projection.is_product).then_some(query.square + rest);
        query.shortlist.reset((k, self.effort.budget), threshold, square, noise);
        seen.reset(index.bytes.len(), &query.shortlist);
    }

    /// Lists more and more cells by their estimates, and probes the likely ones.
    fn choose_cells(&mut self, slot: usize) -> Result<()> {
        let mut cells = std::mem::take(&mut self.scratch.cells);
        let (mut low, mut listed) = (f32::NEG_INFINITY, 0);
        let (mut high, mut is_last) = (self.scratch.ranks.bar_for(FIRST_CHOICES), false);
        while low < high {
            self.scratch.ranks.list(low, high, &mut cells);
            listed += cells.len();
            self.index.centroids.rerank(&self.scratch.queries[slot].words, &mut cells);
            self.probe(slot, &cells)?;
            if is_last || listed >= self.index.centroids.len() {
                break;
            }
            (low, (high, is_last)) = (high, self.next_bar(slot, high, listed));
        }
        self.scratch.cells = cells;
        self.scratch.passes[slot].bar = self.scratch.queries[slot].shortlist.threshold;
        Ok(())
    }

    /// The estimate up to which cells are listed next, and whether no cell above it is likely.
    fn next_bar(&self, slot: usize, bar: f32, listed: usize) -> (f32, bool) {
        let (query, estimates) = (&self.scratch.queries[slot], &self.scratch.ranks.estimates);
        let best = query.best + self.index.centroids.noise() * query.square.sqrt();
        let reach = query.shortlist.reach();
        let widest = best + reach * (self.effort.cells / listed.max(1) as f32).cbrt();
        // The threshold may yet fall far, so the list grows by steps.
        let farthest = bar + 2.0 * (1.0 + query.square + bar.abs());
        let (mut low, mut high, mut is_last) = (bar, widest.min(farthest), widest <= farthest);
        for _ in 0..if low < high { 6 } else { 0 } {
            let middle = (low + high) / 2.0;
            let count = count_at_most(level(), estimates, middle);
            let is_likely = self.effort.is_likely((middle - best) / reach, count);
            if is_likely && count as usize <= 16 * listed {
                low = middle;
            } else {
                (high, is_last) = (middle, !is_likely);
            }
        }
        (high, is_last)
    }

    /// Probes those of `cells` that are likely, now or in the sweep. They ascend in rank.
    fn probe(&mut self, slot: usize, cells: &[Scored]) -> Result<()> {
        let (index, effort) = (self.index, self.effort);
        for &(rank, cell) in cells {
            let query = &mut self.scratch.queries[slot];
            if query.probed == 0 {
                query.best = rank;
            }
            let gap = (rank - query.best) / query.shortlist.reach();
            if !effort.is_likely(gap, query.probed) || query.shortlist.budget == 0 {
                break;
            }
            query.unfilled += u32::from(query.probed > 0 && !query.shortlist.is_full());
            query.probed += 1;
            let (mut base, mut distance) = (rank - index.centroids.biases[cell as usize], 1.0);
            if !index.projection.is_product {
                base += index.centroids.bytes.factors(cell as usize)[1];
                distance = (base + query.square).max(0.0).sqrt();
            }
            // A row's error grows with its scale, so the margin is added to its product.
            let offset =
                self.scratch.tables[slot].offset + effort.margin * index.quantizer.noise * distance;
            // The threshold falls fastest in the first cells, and under a filter it falls for long.
            let (probed, is_settled) = (
                query.probed,
                query.shortlist.is_full() && query.probed > FIRST_CELLS * (query.unfilled + 1),
            );
            if is_settled && self.order.len() >= LEAST_BATCH && self.scratch.sweep.has_room() {
                self.scan_now(slot);
                self.scratch.sweep.add(Waiting { cell, slot: slot as u32, base, offset });
                continue;
            }
            for block in index.blocks_of(cell) {
                self.scratch.visits.push(Visit { block, base, offset });
                if probed <= FIRST_CELLS {
                    prefetch(&index.rows[block as usize * BLOCK_ROWS..][..BLOCK_ROWS], usize::MAX);
                }
                if self.scratch.visits.len() == BLOCKS_AT_ONCE {
                    self.context.check()?;
                    self.scan_now(slot);
                }
            }
            if probed <= 4 && probed.is_power_of_two() {
                self.scan_now(slot);
            }
        }
        self.scan_now(slot);
        Ok(())
    }

    /// Estimates the blocks in `visits`, and reranks the rows that pass.
    fn scan_now(&mut self, slot: usize) {
        if self.scratch.visits.is_empty() {
            return;
        }
        self.estimate(slot);
        let shortlist = &self.scratch.queries[slot].shortlist;
        let mut low = f32::NEG_INFINITY;
        if !shortlist.is_full() && shortlist.k < BLOCK_ROWS {
            // Without a threshold every row would pass, so the best few are tried first.
            let mut minima =
                lane_minima(level(), &self.scratch.estimates[..self.scratch.visits.len()]);
            let count = (2 * shortlist.k).min(BLOCK_ROWS - 1);
            let bar = minima.select_nth_unstable_by_key(count, |&x| key(x)).1.min(f32::MAX);
            self.list(slot, low, bar);
            self.rerank(slot);
            low = bar;
        }
        self.list(slot, low, self.scratch.queries[slot].shortlist.threshold);
        self.rerank(slot);
        self.scratch.visits.clear();
    }

    fn estimate(&mut self, slot: usize) {
        let Scratch { tables, visits, estimates, .. } = &mut self.scratch;
        estimates.resize(BLOCKS_AT_ONCE, Estimates::default());
        let Tables { entries, step, .. } = &tables[slot];
        estimate(level(), (&self.index.blocks, true), entries, *step, visits, estimates);
    }

    /// Adds to a query's passes the rows whose estimates are above `low` and at most `high`.
    fn list(&mut self, slot: usize, low: f32, high: f32) {
        let Scratch { passes, visits, estimates, .. } = &mut self.scratch;
        let (passes, rows) = (&mut passes[slot].rows, &self.index.rows);
        let start = passes.len();
        list_between(level(), &estimates[..visits.len()], low, high, passes);
        for (_, lane) in &mut passes[start..] {
            let block = visits[*lane as usize / BLOCK_ROWS].block as usize;
            *lane = rows[block * BLOCK_ROWS + *lane as usize % BLOCK_ROWS];
        }
    }

    fn rerank(&mut self, slot: usize) {
        let Scratch { queries, passes, seen, .. } = &mut self.scratch;
        let (Query { words, shortlist, .. }, passes) = (&mut queries[slot], &mut passes[slot].rows);
        let (index, target, query) = (self.index, &*self.target, self.order[slot] as usize);
        shortlist.rerank(&mut Reranker { index, target, query, words, seen }, passes);
        passes.clear();
    }

    fn finish(&mut self, slot: usize) -> Result<()> {
        self.context.check()?;
        let Scratch { queries, passes, seen, .. } = &mut self.scratch;
        if !passes[slot].rows.is_empty() {
            seen.reset(self.index.bytes.len(), &queries[slot].shortlist);
            self.rerank(slot);
        }
        let Scratch { queries, passes, finalists, .. } = &mut self.scratch;
        // A crowd of copies leaves large buffers, which the thread should not keep.
        passes[slot].rows.shrink_to(1024);
        finalists.clear();
        finalists.extend(queries[slot].shortlist.finalists());
        self.target.offer_all(self.order[slot] as usize, finalists)
    }
}
