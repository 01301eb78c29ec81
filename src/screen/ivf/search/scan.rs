//! Some queries against one region, in the steps that `Search::round` takes.

use bytemuck::cast_slice;

use super::{Search, Site};
use crate::base::Result;
use crate::kernel::blocks::{BLOCK_ROWS, Line, Reaches, SLOTS, apply_voronoi_bound};
use crate::kernel::level;
use crate::screen::Target;
use crate::screen::ivf::blocks::EncodedQueries;
use crate::screen::ivf::centroids::{AT_ONCE, highest};
use crate::screen::ivf::embedding::Place;
use crate::screen::ivf::pipeline::Candidate;
use crate::screen::ivf::probes::ProbeList;
use crate::screen::ivf::quantizer::tail_byte;
use crate::screen::ivf::region::Region;
use crate::screen::ivf::thresholds::Thresholds;

/// The cells that a search for the nearest probes first, at least, to get its radius.
const FIRST_CELLS: usize = 4;
/// Under the inner product, first probes seldom lower a reach that is already within this many times the
/// nearest centroid's distance. A far query's reach does not compare with that.
const SETTLED: f64 = 1.1;
/// The nearest centroids whose bisectors are tried. More close few further cells.
const ANCHORS: usize = 2;
/// Blocks between two looks at the candidates, so that those of a huge cell do not pile up.
const BLOCKS_AT_ONCE: usize = 16;
/// Candidates that are reranked together.
const CANDIDATES_AT_ONCE: usize = 256;
/// Pairs of a query and a block between two checks for an interrupt.
const CHECKED_PAIRS: usize = 1 << 15;
/// Fewer queries do not repay the products, for which every row must be rounded.
const LEAST_QUERIES: usize = 32;
/// The most candidates that a query leaves to the products.
const MOST_DEFERRED: usize = 1 << 12;

/// A query that the cells cannot help.
pub(super) struct Unhelped {
    pub query: usize,
    /// The cells that it has dealt with, but for the `deferred` candidates, whose rows ascend.
    pub probed: Vec<u32>,
    pub deferred: Vec<Candidate>,
}

/// In here, a query is a place in `numbers`.
pub(super) struct Scan<'a> {
    pub region: &'a Region,
    file: usize,
    /// The target's number for each query.
    pub numbers: Vec<usize>,
    pub encoded: EncodedQueries,
    pub tails: Vec<u8>,
    pub thresholds: Vec<Thresholds>,
    /// The centroids before this block, and the rows before this one, are not wanted.
    first_centroids: usize,
    pub first_block: usize,
    /// Whether queries share the pipeline, so that c may no longer lower their thresholds.
    pub sweeping: bool,
    probes: ProbeList,
    unchecked_pairs: usize,
    unhelped: Vec<Unhelped>,
    /// The query whose turn it is, and the centroids' scores for it and a few others.
    current: usize,
    scores: Vec<Line>,
    /// Its nearest centroids, of which it has `probed` the first few.
    nearest: Vec<u32>,
    probed: usize,
    /// Candidates from those cells, with their tails added, that have not been offered yet.
    pub deferred: Vec<Candidate>,
    /// A bit for each cell that it must still probe.
    open: Vec<u32>,
}

impl<'a> Scan<'a> {
    pub fn new(
        site: Site<'a>,
        numbers: Vec<usize>,
        search: &mut Search<impl Target>,
    ) -> Result<Self> {
        let Site { region, file, first_position } = site;
        let (quantizer, len) = (&region.quantizer, numbers.len());
        let mut encoded = EncodedQueries::new(quantizer, quantizer.shape.stages.len(), len);
        let (mut tails, mut thresholds) =
            (Vec::with_capacity(len * quantizer.shape.tail), Vec::with_capacity(len));
        let c = search.target.nearest().map_or(1.0, |wanted| wanted.c);
        search.encoder.encode(quantizer, &numbers, |bytes, query| {
            encoded.push(quantizer, bytes);
            tails.extend(bytes[quantizer.shape.head()..].iter().map(|&byte| tail_byte(byte)));
            thresholds.push(Thresholds::new(region, &query, c));
        });
        let first_block = first_position / BLOCK_ROWS;
        let first_cell =
            region.starts[1..region.cells()].partition_point(|&end| (end as usize) < first_block);
        let (first_centroids, blocks) = (first_cell / BLOCK_ROWS, region.centroids.blocks.len);
        Ok(Self {
            region,
            file,
            numbers,
            encoded,
            tails,
            thresholds,
            first_centroids,
            first_block,
            sweeping: false,
            probes: ProbeList::new(len, blocks)?,
            unchecked_pairs: 0,
            unhelped: Vec::new(),
            current: 0,
            scores: Vec::new(),
            nearest: Vec::new(),
            probed: 0,
            deferred: Vec::new(),
            open: vec![0; blocks - first_centroids],
        })
    }

    pub fn place(&self, query: usize) -> Place {
        self.thresholds[query].query.place
    }

    pub fn is_next(&self, number: usize) -> bool {
        self.numbers.get(self.current) == Some(&number)
    }

    /// Where the current query's scores are in `scores`.
    fn own_scores(&self) -> std::ops::Range<usize> {
        let (at, blocks) = (self.current % AT_ONCE, self.open.len());
        at * blocks..(at + 1) * blocks
    }

    pub fn score(&self, centroid: u32) -> i32 {
        cast_slice(&self.scores[self.own_scores()])[centroid as usize]
    }

    /// The coarse search. Where the order of regions matters, returns how far the nearest centroid is.
    pub fn rank_centroids(&mut self, search: &Search<impl Target>) -> Result<f64> {
        let (Region { centroids, quantizer, .. }, query) = (self.region, self.current);
        if query % AT_ONCE == 0 {
            search.context.check()?;
            let queries = query..self.numbers.len().min(query + AT_ONCE);
            centroids.score(self.first_centroids, &self.encoded, queries, &mut self.scores);
        }
        let (scores, falls) = (&self.scores[self.own_scores()], search.target.nearest().is_some());
        // Among a few cells, a second anchor costs more than it saves.
        let anchors = if scores.len() > 1 { ANCHORS } else { 1 };
        highest(scores, if falls { FIRST_CELLS } else { anchors }, &mut self.nearest);
        self.probed = 0;
        Ok(if falls { quantizer.embedding.comparable(self.to_nearest()) } else { 0.0 })
    }

    /// Roughly how far the current query's nearest centroid is, in the frame.
    fn to_nearest(&self) -> f64 {
        // The bytes leave out the rest of the query's length, which no centroid has any of.
        let origin = self.region.centroids.score_of_origin();
        let gain = 2.0 * (f64::from(self.score(self.nearest[0])) - f64::from(origin));
        (self.place(self.current).length.powi(2) - gain).max(0.0).sqrt()
    }

    /// Probes the nearest few cells, and more while the radius is still far from its last value.
    pub fn probe_nearest(&mut self, search: &mut Search<impl Target>) -> Result<()> {
        let Some(k) = search.target.nearest().map(|wanted| wanted.k) else { return Ok(()) };
        let (region, query) = (self.region, self.current);
        search.target.turn_to(self.file);
        self.read_radius(query, search);
        // A group of shorter rows seldom lowers the radius that the longer ones gave.
        if region.quantizer.embedding.is_lifted()
            && !region.quantizer.is_far(self.place(query))
            && self.thresholds[query].reach < SETTLED * self.to_nearest()
        {
            return Ok(());
        }
        let (mut end, mut rows) = (1, 0);
        while !self.thresholds[query].is_done {
            let cells = &self.nearest[self.probed..end.min(self.nearest.len())];
            rows += cells.iter().map(|&cell| region.blocks_of(cell as usize).len()).sum::<usize>()
                * BLOCK_ROWS;
            for at in self.probed..self.probed + cells.len() {
                if self.is_open(self.nearest[at]) {
                    self.probe(self.nearest[at] as usize, &[query as u32], search)?;
                }
                self.probed += 1;
            }
            search.pipeline.drain(region, &self.encoded);
            self.rerank_nearest_first(query, k, search)?;
            let has_radius = self.thresholds[query].reach.is_finite();
            if self.probed < end || (self.probed >= FIRST_CELLS && rows >= 32 * k && has_radius) {
                break;
            }
            end *= FIRST_CELLS;
            if end > self.nearest.len() {
                let own = self.own_scores();
                highest(&self.scores[own], end, &mut self.nearest);
            }
        }
        Ok(())
    }

    /// Whether the bisector of the current query's nearest centroid leaves a cell to its first probes.
    fn is_open(&self, cell: u32) -> bool {
        let (thresholds, anchor) = (&self.thresholds[self.current], self.nearest[0]);
        let bisectors = self.region.voronoi.bisectors(anchor as usize, self.score(anchor), 0);
        let [promised, exact] = thresholds.bisectors(self.region);
        // These few cells are all judged as if they ranked first.
        let likely = thresholds.is_likely(bisectors.score.wrapping_sub(self.score(cell)).into(), 1);
        !bisectors.rule_out(cell as usize, self.score(cell), if likely { exact } else { promised })
    }

    /// Lists the cells that the current query has yet to probe, and ends its turn.
    pub fn list_probes(&mut self, search: &mut Search<impl Target>) -> Result<()> {
        let query = self.current;
        search.target.turn_to(self.file);
        self.offer_outside(query, search)?;
        self.read_radius(query, search);
        if !self.thresholds[query].is_done {
            self.open_cells();
            if self.is_unhelped(query, &self.open) {
                self.give_up_bounds(search);
            }
            self.probes.set(query, &self.open);
        }
        let deferred = std::mem::take(&mut self.deferred);
        if !deferred.is_empty() && !self.thresholds[query].is_done {
            self.offer(&deferred, search)?;
            self.read_radius(query, search);
        }
        self.current += 1;
        Ok(())
    }

    /// Notes that the current query had better go by products, which are exact.
    fn give_up_bounds(&mut self, search: &Search<impl Target>) {
        let (query, probed) = (self.current, self.nearest[..self.probed].to_vec());
        self.thresholds[query].make_exact();
        self.read_radius(query, search);
        self.open_cells();
        // Those that are left are the likeliest, and are measured at once.
        let mut deferred =
            self.deferred.split_off(self.deferred.len().saturating_sub(MOST_DEFERRED));
        deferred.sort_unstable_by_key(|candidate| candidate.row);
        self.unhelped.push(Unhelped { query, probed, deferred });
    }

    /// Leaves `open` the cells that are neither probed nor ruled out by a bisector of the nearest
    /// centroids. The bisectors of a likely cell use none of c.
    fn open_cells(&mut self) {
        let (region, thresholds) = (self.region, &self.thresholds[self.current]);
        let (scores, last) = (&self.scores[self.own_scores()], self.open.len() - 1);
        self.open.fill(u32::MAX);
        self.open[last] >>= BLOCK_ROWS - 1 - (region.cells() - 1) % BLOCK_ROWS;
        for &cell in &self.nearest[..self.probed] {
            self.open[cell as usize / BLOCK_ROWS] &= !(1 << (cell as usize % BLOCK_ROWS));
        }
        let [promised, exact] = thresholds.bisectors(region);
        let mut reaches = Reaches { reach: promised, threshold: i32::MAX, long_reach: exact };
        if promised < exact {
            reaches.threshold = thresholds.likely_above(scores, self.score(self.nearest[0]));
        }
        for &at in self.nearest.iter().take(ANCHORS) {
            let anchor = self.first_centroids * BLOCK_ROWS + at as usize;
            let bisectors = region.voronoi.bisectors(anchor, self.score(at), self.first_centroids);
            apply_voronoi_bound(level(), scores, bisectors, reaches, &mut self.open);
        }
    }

    /// Feeds the pipeline with a cell's blocks, for some queries.
    fn probe(
        &mut self,
        cell: usize,
        queries: &[u32],
        search: &mut Search<impl Target>,
    ) -> Result<()> {
        let all = self.region.blocks_of(cell);
        for queries in queries.chunks(SLOTS) {
            for first in (all.start.max(self.first_block)..all.end).step_by(BLOCKS_AT_ONCE) {
                let blocks = first..all.end.min(first + BLOCKS_AT_ONCE);
                self.unchecked_pairs += blocks.len() * queries.len();
                search.pipeline.push(blocks, queries, self.region, &self.encoded);
                if self.sweeping && search.pipeline.candidates.len() >= CANDIDATES_AT_ONCE {
                    self.rerank(search)?;
                }
                if self.unchecked_pairs > CHECKED_PAIRS {
                    self.unchecked_pairs = 0;
                    search.context.check()?;
                }
            }
        }
        Ok(())
    }

    /// Makes all the probes that were listed.
    pub fn finish(mut self, search: &mut Search<impl Target>) -> Result<()> {
        search.target.turn_to(self.file);
        let (mut probes, unhelped) =
            (std::mem::take(&mut self.probes), std::mem::take(&mut self.unhelped));
        if unhelped.len() >= LEAST_QUERIES
            && let Some(rows) = search.target.rows()
        {
            self.open.fill(0);
            unhelped.iter().for_each(|each| probes.set(each.query, &self.open));
            self.multiply(&rows, &unhelped, search)?;
        } else {
            for Unhelped { query, deferred, .. } in unhelped {
                self.offer(&deferred, search)?;
                self.read_radius(query, search);
            }
        }
        self.sweeping = true;
        probes.run(|cell, queries| self.probe(cell, queries, search))?;
        search.pipeline.drain(self.region, &self.encoded);
        self.rerank(search)
    }

    pub fn read_radius(&mut self, query: usize, search: &Search<impl Target>) {
        let (region, thresholds) = (self.region, &mut self.thresholds[query]);
        thresholds.set_radius(region, search.metric, search.target.radius(self.numbers[query]));
        for stage in 0..region.blocks.stages() {
            let reach = thresholds.stage(region, stage);
            self.encoded.set_reach(&region.quantizer, query, stage, reach);
        }
    }
}
