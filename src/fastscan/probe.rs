//! Queries against the fast path, one at a time.
//!
//! A row's score is its squared distance from the query less the query's square, or under inner
//! product minus twice the product. `effort` sets how many cells are probed, and how far above the
//! k-th score an estimate may be and still be reranked.

use std::cell::RefCell;

use super::bytes::Words;
use super::centroids::Ranks;
use super::projection::{Points, dot};
use super::quantizer::Tables;
use super::shortlist::{Shortlist, key};
use super::{FastScan, NO_ROW, tune};
use crate::base::{CallContext, Result};
use crate::kernel::fastscan::{
    BLOCK_ROWS, Estimates, Visit, count_at_most, estimate, list_between,
};
use crate::kernel::{level, prefetch};
use crate::screen::{Target, order_points};
use crate::space::{Metric, Rows};

/// The cells, best by their estimates, among which the first to probe is chosen.
const FIRST_CHOICES: usize = 8;
/// Blocks that are estimated before their rows are reranked, at most.
const BLOCKS_AT_ONCE: usize = 64;
/// How many rows' bytes are being prefetched.
const ROWS_AHEAD: usize = 6;

/// Memory that a thread keeps between calls, so that a lone query allocates next to nothing.
#[derive(Default)]
struct Scratch {
    words: Words,
    tables: Tables,
    ranks: Ranks,
    shortlist: Shortlist,
    /// Cells with their ranks.
    cells: Vec<(f32, u32)>,
    visits: Vec<Visit>,
    estimates: Vec<Estimates>,
    /// Estimates with their lanes, and later their rows.
    passes: Vec<(f32, u32)>,
    finalists: Vec<usize>,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// What an effort stands for.
#[derive(Clone, Copy)]
struct Effort {
    /// See `Probe::is_likely`.
    cells: f32,
    /// How many times its usual error an estimate may be above the threshold.
    margin: f32,
    slack: f32,
    cmargin: f32,
    floor: f32,
}

impl Effort {
    fn new(effort: f64) -> Self {
        static T: std::sync::OnceLock<[f32; 6]> = std::sync::OnceLock::new();
        let read = || {
            [
                tune("K", 1.0),
                tune("Z0", 2.3),
                tune("Z1", 0.25),
                tune("SLACK", 1.0),
                tune("CM", 1.0),
                tune("FLOOR", 0.0),
            ]
        };
        let t = if effort > 1e6 {
            return Self::new(1.0);
        } else if std::env::var_os("LIVE").is_some() {
            read()
        } else {
            *T.get_or_init(read)
        };
        let effort = effort as f32;
        Self {
            cells: t[0] * effort,
            margin: (t[1] + t[2] * effort.ln()).max(1.0),
            slack: t[3],
            cmargin: t[4],
            floor: t[5],
        }
    }
}

struct Probe<'a, T> {
    index: &'a FastScan,
    target: &'a mut T,
    scratch: &'a mut Scratch,
    effort: Effort,
    k: usize,
    query: usize,
    /// The query's square along the axes, and beside them.
    square: f32,
    rest: f32,
    /// The usual error of a score by bytes, for each unit of distance.
    byte_noise: f32,
    /// The rank of the best cell, and how many cells have been probed.
    best: f32,
    probed: u32,
    stats: [usize; 3],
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
        let (width, mut points) = (self.projection.width(), Points::default());
        self.projection.of_queries((0..queries.len()).map(|query| queries.row(query)), &mut points);
        // Taken, not borrowed: a signal handler that runs in `check` may search too.
        let mut scratch = SCRATCH.take();
        let effort = Effort::new(effort);
        let mut stats = [0; 4];
        // Near queries probe the same cells, which are then still in the cache.
        let leading =
            |along: &[f32]| std::array::from_fn(|axis| along.get(axis).copied().unwrap_or(0.0));
        let order = order_points(
            &points.along.chunks_exact(width).map(leading).collect::<Vec<_>>(),
            context,
        )?;
        for query in order.iter().map(|&query| query as usize) {
            context.check()?;
            let (along, rest) = (&points.along[query * width..][..width], points.rests[query]);
            let square = dot(along, along);
            // A score takes what the axes leave out of two vectors to be at right angles.
            let known = self.projection.square_of(metric, target.radius(query)) - square + rest;
            scratch.shortlist.reset(k, known.min(f32::MAX), self.bytes.len());
            let dropped = self.projection.dim().saturating_sub(self.projection.axes()).max(1);
            let byte_noise = self.byte_noise() + 2.0 * (rest / dropped as f32).sqrt();
            let scratch = &mut scratch;
            let mut probe = Probe {
                index: self,
                target,
                scratch,
                effort,
                k,
                query,
                square,
                rest,
                byte_noise,
                best: 0.0,
                probed: 0,
                stats: [0; 3],
            };
            probe.run(along, context)?;
            stats[3] += probe.probed as usize;
            (0..3).for_each(|i| stats[i] += probe.stats[i]);
        }
        if queries.len() > 100 && tune("SHOW", 0.0) > 1.0 {
            eprintln!("rows, reranked, exact, cells {:?}", stats.map(|x| x / queries.len()));
        }
        SCRATCH.set(scratch);
        Ok(())
    }

    /// Rounding is off by 0.3 steps, and a row's scale is usually about that of the first centroid.
    fn byte_noise(&self) -> f32 {
        0.6 * self.bytes.steps[self.projection.axes().min(self.projection.dim()) / 8]
            * self.bytes.factors(0)[0]
    }
}

impl<T: Target> Probe<'_, T> {
    fn run(&mut self, along: &[f32], context: &CallContext) -> Result<()> {
        let (index, scratch) = (self.index, &mut *self.scratch);
        scratch.words.set(along, &index.bytes.steps);
        index.quantizer.fill(along, &mut scratch.tables);
        index.centroids.estimate(along, &mut scratch.ranks);
        let (mut low, mut high) = (f32::NEG_INFINITY, scratch.ranks.bar_for(FIRST_CHOICES));
        let mut listed = 0;
        while low < high {
            let mut cells = std::mem::take(&mut self.scratch.cells);
            self.scratch.ranks.list(low, high, &mut cells);
            listed += cells.len();
            index.centroids.rerank(&self.scratch.words, &mut cells);
            self.probe(&cells, context)?;
            self.scratch.cells = cells;
            (low, high) = (high, self.next_bar(high, listed));
        }
        self.offer_finalists()
    }

    /// The square of the distance at which neighbours are being found.
    fn reach(&self) -> f32 {
        let threshold = self.scratch.shortlist.threshold;
        if self.index.projection.is_product && threshold < f32::MAX {
            // Products have no distance; a cell is too far once it scores well below the k-th row.
            return (1.0 + 0.0 * threshold).max(1e-3);
        }
        (threshold + self.square + self.rest).max(0.0)
    }

    /// Whether a cell of this rank is likely to hold a neighbour, if `before` cells are better. A
    /// query has only k neighbours, so the more cells come first, the smaller the gap must be.
    fn is_likely(&self, rank: f32, before: u32) -> bool {
        let gap = ((rank - self.best) / self.reach()).max(self.effort.floor);
        gap * gap * gap * before as f32 <= self.effort.cells
    }

    /// The estimate up to which cells are listed next: about four times as many, if they are likely.
    fn next_bar(&self, bar: f32, listed: usize) -> f32 {
        if listed >= self.index.centroids.len() {
            return bar;
        }
        let error = self.effort.cmargin * self.index.centroids.noise() * self.square.sqrt();
        let widest =
            self.best + error + self.reach() * (self.effort.cells / listed.max(1) as f32).cbrt();
        let (mut low, mut high) = (bar, widest.min(bar + 4.0 * (1.0 + self.square + bar.abs())));
        if high <= low {
            return bar;
        }
        for _ in 0..6 {
            let middle = (low + high) / 2.0;
            let count = count_at_most(level(), &self.scratch.ranks.estimates, middle);
            if count as usize > listed
                && (count as usize > 8 * listed || !self.is_likely(middle - error, count))
            {
                high = middle;
            } else {
                low = middle;
            }
        }
        let is_last = !self.is_likely(high - error, listed as u32 + 1)
            && count_at_most(level(), &self.scratch.ranks.estimates, high) as usize == listed;
        if is_last { bar } else { high }
    }

    /// Probes those of `cells` that are likely. They ascend in rank.
    fn probe(&mut self, cells: &[(f32, u32)], context: &CallContext) -> Result<()> {
        let index = self.index;
        for &(rank, cell) in cells {
            if self.probed == 0 {
                self.best = rank;
            } else if !self.is_likely(rank, self.probed) {
                break;
            }
            self.probed += 1;
            let cell = cell as usize;
            let (mut base, mut distance) = (rank - index.centroids.biases[cell], 1.0);
            if !index.projection.is_product {
                base += index.centroids.bytes.factors(cell)[1];
                distance = (base + self.square).max(0.0).sqrt();
            }
            // A row's error grows with its scale, so the margin is added to its product.
            let offset =
                self.scratch.tables.offset + self.effort.margin * index.quantizer.noise * distance;
            for block in index.starts[cell]..index.starts[cell + 1] {
                self.scratch.visits.push(Visit { block, base, offset });
                if self.scratch.visits.len() == BLOCKS_AT_ONCE {
                    context.check()?;
                    self.scan();
                }
            }
            // The threshold falls fastest in the first cells.
            if self.probed <= 4 && self.probed.is_power_of_two() {
                self.scan();
            }
        }
        self.scan();
        Ok(())
    }

    /// Estimates the blocks in `visits`, and reranks the rows that pass.
    fn scan(&mut self) {
        let (index, Scratch { tables, visits, estimates, passes, shortlist, .. }) =
            (self.index, &mut *self.scratch);
        estimates.resize(estimates.len().max(visits.len()), Estimates::default());
        let estimates = &mut estimates[..visits.len()];
        estimate(level(), &index.blocks, &tables.entries, tables.step, visits, estimates);
        self.stats[0] += 32 * visits.len();
        passes.clear();
        list_between(level(), estimates, f32::NEG_INFINITY, shortlist.threshold, passes);
        for (_, lane) in passes.iter_mut() {
            *lane = visits[*lane as usize / BLOCK_ROWS].block * BLOCK_ROWS as u32
                + *lane % BLOCK_ROWS as u32;
            prefetch(&index.rows[*lane as usize..][..1], 1);
        }
        visits.clear();
        let mut passes = std::mem::take(passes);
        let (mut left, mut count) = (&mut passes[..], self.k + self.k / 2 + 2);
        // The likeliest go first, so that the threshold falls early and spares the others.
        while !left.is_empty() {
            if left.len() > count + count / 2 {
                left.select_nth_unstable_by_key(count, |pass| key(pass.0));
            } else {
                count = left.len();
            }
            let (first, rest) = left.split_at_mut(count);
            self.rerank(first);
            let kept = retain(rest, |pass| pass.0 <= self.scratch.shortlist.threshold);
            (left, count) = (&mut rest[..kept], 2 * count);
        }
        self.scratch.passes = passes;
    }

    fn slack(&self) -> f32 {
        3.0 * self.effort.slack * self.byte_noise * self.reach().min(1e12).sqrt()
    }

    fn rerank(&mut self, passes: &mut [(f32, u32)]) {
        let (index, slack) = (self.index, self.slack());
        let Scratch { words, shortlist, .. } = &mut *self.scratch;
        let kept = retain(passes, |(_, lane)| {
            *lane = index.rows[*lane as usize];
            *lane != NO_ROW && self.target.is_live(*lane as usize) && shortlist.is_new(*lane)
        });
        self.stats[1] += kept;
        let passes = &passes[..kept];
        passes.iter().take(ROWS_AHEAD).for_each(|&(_, row)| index.bytes.prefetch(row as usize));
        for (at, &(_, row)) in passes.iter().enumerate() {
            if let Some(&(_, ahead)) = passes.get(at + ROWS_AHEAD) {
                index.bytes.prefetch(ahead as usize);
            }
            let score = match index.projection.is_product {
                true => -2.0 * index.bytes.product(row as usize, words),
                false => index.bytes.score(row as usize, words),
            };
            if score <= shortlist.threshold + slack && self.target.wants(self.query, row as usize) {
                shortlist.push(score, row);
            }
        }
    }

    fn offer_finalists(&mut self) -> Result<()> {
        let bar = self.scratch.shortlist.threshold + self.slack();
        let Scratch { shortlist, finalists, .. } = &mut *self.scratch;
        finalists.clear();
        finalists.extend(
            shortlist.rows.iter().filter(|(score, _)| *score <= bar).map(|&(_, row)| row as usize),
        );
        self.stats[2] += finalists.len();
        self.target.offer_all(self.query, finalists)
    }
}

/// Moves the items that `keep` accepts to the front, and returns their number.
#[inline]
fn retain<I: Copy>(items: &mut [I], mut keep: impl FnMut(&mut I) -> bool) -> usize {
    let mut kept = 0;
    for at in 0..items.len() {
        items[kept] = items[at];
        kept += usize::from(keep(&mut items[kept]));
    }
    kept
}
