//! A batch of queries against the cells.
//!
//! ```text
//! for each query:
//!     score all the centres
//!     if it wants its nearest rows: visit its nearest few cells now, to get a radius
//!     list the other cells that its walls leave open
//! for each cell: visit it with the queries that listed it, reading it once for every 256
//! multiply every row with the queries that the cells cannot help
//! ```
//!
//! **With c above 1, a query gets the same answer in any batch and on any CPU.** Its first visits
//! involve no other query. Its limits are then frozen, and the bounds are integers, so the same rows
//! pass the stages whoever shares a chunk. Of those it keeps the k nearest, whatever their order,
//! because only exact skips follow. This rests on `Grid::encode` giving a query the same bytes in any
//! batch, and on its radius not depending on the order of an earlier segment's hits.

mod products;
mod settle;

use bytemuck::cast_slice;

use super::agenda::{Agenda, Visit};
use super::centres::{AT_ONCE, highest};
use super::codes::Codes;
use super::limits::Limits;
use super::pipeline::{Pipeline, VISITS_TOGETHER};
use super::{CellScreen, Work, tail_byte};
use crate::base::{CallContext, Result};
use crate::kernel::level;
use crate::kernel::strips::{Cut, Line, STRIP_ROWS, close_walls, distances};
use crate::screen::{Nearest, Target};
use crate::space::{Metric, Rows};
use products::Unhelped;

/// The cells that a search for the nearest visits first, at least, to get its radius.
const FIRST_CELLS: usize = 4;
/// The nearest centres whose walls are tried. More close few further cells.
const WALLS: usize = 2;
/// Strips between two looks at the passes, so that those of a huge cell do not pile up.
const STRIPS_AT_ONCE: usize = 16;
/// Passes that are settled together.
const PASSES_AT_ONCE: usize = 256;

struct Scan<'a, T> {
    screen: &'a CellScreen,
    metric: Metric,
    target: &'a mut T,
    context: &'a CallContext<'a>,
    c: f64,
    codes: Codes,
    tails: Vec<u8>,
    limits: Vec<Limits>,
    pipeline: Pipeline<'a>,
    /// The centres before this strip, and the rows before this one, are not wanted. Both are 0
    /// except in a self-join, which never searches for the nearest.
    first_centres: usize,
    first_strip: usize,
    /// Whether queries share the pipeline, so that c may no longer lower their limits.
    sweeping: bool,
}

pub fn scan(
    screen: &CellScreen,
    metric: Metric,
    queries: &Rows,
    target: &mut impl Target,
    context: &CallContext,
) -> Result<Work> {
    let (grid, len) = (&screen.grid, queries.len());
    let mut codes = Codes::new(grid, grid.shape.stages.len(), len);
    let (mut tails, mut limits) =
        (Vec::with_capacity(len * grid.shape.tail), Vec::with_capacity(len));
    grid.encode((0..len).map(|query| queries.row(query)), |encoded| {
        codes.push(grid, encoded.bytes);
        tails.extend(encoded.bytes[grid.shape.head()..].iter().map(|&byte| tail_byte(byte)));
        limits.push(Limits::new(screen, &encoded.errors, encoded.length));
    });
    let first_strip = target.first_position() / STRIP_ROWS;
    let first_cell =
        screen.starts[1..screen.cells()].partition_point(|&end| (end as usize) < first_strip);
    let mut scan = Scan {
        screen,
        metric,
        c: target.nearest().map_or(1.0, |wanted| wanted.c),
        target,
        context,
        codes,
        tails,
        limits,
        pipeline: Pipeline::new(screen),
        first_centres: first_cell / STRIP_ROWS,
        first_strip,
        sweeping: false,
    };
    // Products give the exact answer, which with c would then depend on the batch.
    let rows =
        (scan.c == 1.0 && len >= products::LEAST_QUERIES).then(|| scan.target.rows()).flatten();
    let (mut agenda, unhelped) = scan.list_visits(rows.is_some())?;
    if let Some(rows) = rows
        && unhelped.len() >= products::LEAST_QUERIES
    {
        agenda.retain(|query| unhelped.binary_search_by_key(&query, |each| each.query).is_err());
        scan.multiply(&rows, queries, &unhelped)?;
    }
    scan.sweep(&agenda)?;
    Ok(scan.pipeline.work)
}

impl<T: Target> Scan<'_, T> {
    fn list_visits(&mut self, may_multiply: bool) -> Result<(Agenda, Vec<Unhelped>)> {
        let mut unhelped = Vec::new();
        let (screen, len) = (self.screen, self.limits.len());
        let strips = screen.centres.strips.len - self.first_centres;
        let (mut all_scores, mut best, mut open) = (Vec::new(), Vec::new(), vec![0; strips]);
        let mut agenda = Agenda::new(len, screen.centres.strips.len)?;
        for query in 0..len {
            if query % AT_ONCE == 0 {
                self.context.check()?;
                let queries = query..len.min(query + AT_ONCE);
                screen.centres.score(self.first_centres, &self.codes, queries, &mut all_scores);
            }
            let scores = &all_scores[query % AT_ONCE * strips..][..strips];
            highest(scores, FIRST_CELLS, &mut best);
            open.fill(u32::MAX);
            open[strips - 1] >>= STRIP_ROWS - 1 - (screen.cells() - 1) % STRIP_ROWS;
            self.read_radius(query);
            if screen.grid.is_far(self.limits[query].length) {
                screen
                    .outside
                    .iter()
                    .try_for_each(|&row| self.target.offer(query, row as usize))?;
            }
            if let Some(Nearest { k, .. }) = self.target.nearest() {
                let visited = self.visit_nearest(query, k, scores, &mut best)?;
                if may_multiply && self.is_unhelped(query, scores) {
                    unhelped.push(Unhelped { query, visited: best[..visited].to_vec() });
                }
                best[..visited].iter().for_each(|&at| {
                    open[at as usize / STRIP_ROWS] &= !(1 << (at as usize % STRIP_ROWS))
                });
            }
            self.close_walls(query, scores, &best, &mut open);
            let base = self.centre_base(query);
            for (strip, (scores, &open)) in scores.iter().zip(&open).enumerate() {
                agenda.add(query, base, self.first_centres + strip, scores, open);
            }
        }
        Ok((agenda, unhelped))
    }

    fn centre_base(&self, query: usize) -> i32 {
        self.codes.bases[query][self.screen.grid.shape.centre_stages - 1]
    }

    /// Leaves `open` the cells that no wall of the `nearest` centres rules out. The walls of a likely
    /// cell use none of c.
    fn close_walls(&self, query: usize, scores: &[Line], nearest: &[u32], open: &mut [u32]) {
        let (screen, [promised, exact]) = (self.screen, self.limits[query].walls(self.screen));
        let mut cut = Cut { reach: promised, bar: i32::MAX, long_reach: exact };
        if promised < exact {
            cut.bar =
                self.limits[query].likely_above(scores, cast_slice(scores)[nearest[0] as usize]);
        }
        for &at in nearest.iter().take(WALLS) {
            let (centre, score) =
                (self.first_centres * STRIP_ROWS + at as usize, cast_slice(scores)[at as usize]);
            let walls = screen.separations.walls(centre, score, self.first_centres);
            close_walls(level(), scores, walls, cut, open);
        }
    }

    /// Visits the cells in `best`, and more if the radius is still far from its last value. Returns
    /// how many of `best` it has dealt with.
    fn visit_nearest(
        &mut self,
        query: usize,
        k: usize,
        scores: &[Line],
        best: &mut Vec<u32>,
    ) -> Result<usize> {
        let (mut done, mut end, mut rows) = (0, 1, 0);
        loop {
            let [promised, exact] = self.limits[query].walls(self.screen);
            let mut wanted = Vec::new();
            for &at in best.iter().take(end).skip(done) {
                let [own, score] =
                    [best[0], at].map(|at| cast_slice::<_, i32>(scores)[at as usize]);
                rows += self.screen.strips_of(at as usize).len() * STRIP_ROWS;
                let separation =
                    self.screen.separations.of(best[0] as usize).as_flattened()[at as usize];
                let gap = own.wrapping_sub(score);
                // These few cells are all judged as if they ranked first.
                let likely = self.limits[query].is_likely(gap.into(), 1);
                if gap as f32 > if likely { exact } else { promised } * f32::from(separation) {
                    continue;
                }
                let (strip, lane) = (at as usize / STRIP_ROWS, at as usize % STRIP_ROWS);
                let distance = distances(level(), &scores[strip], self.centre_base(query))[lane];
                wanted.push((at as usize, [Visit { query: query as u16, distance }]));
            }
            self.visit(wanted.iter().map(|(cell, visit)| (*cell, &visit[..])))?;
            self.pipeline.drain(&self.codes);
            self.settle_nearest_first(query, k)?;
            let exhausted = best.len() < end;
            done = end.min(best.len());
            if exhausted
                || (done >= FIRST_CELLS && rows >= 32 * k && self.limits[query].reach.is_finite())
            {
                return Ok(done);
            }
            end *= FIRST_CELLS;
            if end > best.len() {
                highest(scores, end, best);
            }
        }
    }

    /// Feeds the pipeline with some cells' strips and visits.
    fn visit<'v>(&mut self, cells: impl Iterator<Item = (usize, &'v [Visit])>) -> Result<()> {
        let mut unchecked = 0;
        for (cell, visits) in cells {
            let strips = self.screen.strips_of(cell);
            for visits in visits.chunks(VISITS_TOGETHER) {
                for first in
                    (strips.start.max(self.first_strip)..strips.end).step_by(STRIPS_AT_ONCE)
                {
                    self.pipeline.push(
                        first..strips.end.min(first + STRIPS_AT_ONCE),
                        visits,
                        &self.codes,
                    );
                    if self.sweeping && self.pipeline.passes.len() >= PASSES_AT_ONCE {
                        self.settle()?;
                    }
                    unchecked += visits.len();
                    if unchecked > 2048 {
                        unchecked = 0;
                        self.context.check()?;
                    }
                }
            }
        }
        Ok(())
    }

    fn sweep(&mut self, agenda: &Agenda) -> Result<()> {
        self.sweeping = true;
        agenda.run(|round| self.visit(round.cells()))?;
        self.pipeline.drain(&self.codes);
        self.settle()
    }

    fn read_radius(&mut self, query: usize) {
        let (screen, limits) = (self.screen, &mut self.limits[query]);
        limits.set_radius(screen, self.metric, self.target.radius(query), self.c);
        for stage in 0..screen.strips.stages() {
            self.codes.set_reach(&screen.grid, query, stage, limits.stage(screen, stage));
        }
    }
}
