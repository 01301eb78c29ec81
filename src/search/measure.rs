//! Finding the segments' hits on their routes. Each route offers every row within the radius
//! exactly once, and the rows offered are measured exactly.

use super::collector::Collector;
use super::route::{self, Lookup, Route, Task};
use super::{Hit, listed};
use crate::base::{CallContext, Result};
use crate::kernel::{level, near_codes, prefetch};
use crate::screen::{Nearest, Screen, Target, ivf};
use crate::space::{Dense, Metric, Rows};
use crate::store::Segment;
use crate::table::{Buckets, Tables};

/// Bytes of rows that a plain scan keeps in the first-level cache.
const RUN_BYTES: usize = 16 << 10;
/// Bytes of rows measured between two checks for an interrupt.
const CHECK_BYTES: usize = 1 << 19;

/// Where a search may begin, since the collector wants no row before either of these.
#[derive(Clone, Copy, Default)]
pub(super) struct Start {
    /// In the screen's order.
    pub position: usize,
    pub row: usize,
}

/// Measures the rows that a route offers, and hands on the hits.
struct Measurer<'a, 'b> {
    metric: Metric,
    /// Those that are searched together, and the one whose rows are being offered.
    segments: &'a [&'a Segment],
    segment: &'a Segment,
    queries: &'a Rows,
    start: Start,
    /// Whether the queries want their exact nearest rows, at any distance.
    is_unbounded: bool,
    /// The collector's number for each of `queries`.
    numbers: &'a [usize],
    collector: &'a mut Collector<'b>,
    context: &'a CallContext<'a>,
    unchecked_bytes: usize,
}

impl Target for Measurer<'_, '_> {
    fn nearest(&self) -> Option<Nearest> {
        self.collector.nearest()
    }

    fn first_position(&self) -> usize {
        self.start.position
    }

    #[inline]
    fn radius(&self, query: usize) -> f64 {
        self.collector.radii[self.numbers[query]]
    }

    #[inline]
    fn is_live(&self, row: usize) -> bool {
        self.segment.is_live(row)
    }

    #[inline]
    fn wants(&self, query: usize, row: usize) -> bool {
        self.collector.wants(self.numbers[query], || self.segment.ids[row])
    }

    fn rows(&self) -> Option<Rows> {
        Some(self.segment.rows.clone())
    }

    fn turn_to(&mut self, segment: usize) {
        self.segment = self.segments[segment];
    }

    fn tighten(&mut self) {
        self.collector.tighten();
    }

    #[inline]
    fn prefetch_query(&self, query: usize) {
        prefetch(self.queries.row(query).bytes(), 14);
    }

    #[inline]
    fn prefetch_row(&self, row: usize) {
        prefetch(&self.segment.ids[row..=row], 1);
        prefetch(self.segment.rows.row(row).bytes(), 14);
    }

    #[inline]
    fn offer(&mut self, query: usize, row: usize) -> Result<()> {
        let (segment, number) = (self.segment, self.numbers[query]);
        if !segment.is_live(row) || !self.wants(query, row) {
            return Ok(());
        }
        let stored = segment.rows.row(row);
        self.unchecked_bytes += stored.bytes().len() + 64;
        if self.unchecked_bytes > CHECK_BYTES {
            self.unchecked_bytes = 0;
            self.context.check()?;
        }
        let radius = self.collector.radii[number];
        let distance = self.metric.distance_up_to(stored, self.queries.row(query), radius);
        if distance <= radius {
            self.collector.keep(number, Hit { distance, id: segment.ids[row] })?;
        }
        Ok(())
    }
}

pub(super) fn search(
    metric: Metric,
    segments: &[&Segment],
    queries: &Rows,
    start: Start,
    collector: &mut Collector,
    context: &CallContext,
) -> Result<()> {
    let Some(&segment) = segments.first().filter(|_| !queries.is_empty()) else { return Ok(()) };
    let wide = queries.dense().map(Dense::widened).transpose()?.flatten().map(Rows::Dense);
    let queries = wide.as_ref().unwrap_or(queries);
    let numbers: Vec<_> = (0..queries.len()).collect();
    let task = match collector.nearest() {
        Some(Nearest { k, effort: Some(effort), .. }) => {
            Task::Likely { queries: queries.len(), k, effort }
        }
        Some(wanted) if wanted.c > 1.0 => Task::Approximate(queries.len()),
        _ => Task::Balls(queries.len()),
    };
    let is_unbounded = collector.nearest().is_some_and(|wanted| wanted.c == 1.0)
        && collector.radii.iter().all(|&radius| radius == f64::INFINITY);
    let mut all = Measurer {
        metric,
        segments,
        segment,
        queries,
        start,
        is_unbounded,
        numbers: &numbers,
        collector,
        context,
        unchecked_bytes: 0,
    };
    // The inverted files go last and together, since any of them may hold a query's neighbours.
    let (mut together, mut files) = (Vec::new(), Vec::new());
    for alone in segments.chunks(1).filter(|alone| alone[0].live() > 0) {
        (all.segments, all.segment) = (alone, alone[0]);
        match all.widest(route::choose(metric, alone[0], task)) {
            Route::Screen(Screen::Ivf(file)) => {
                together.push(alone[0]);
                files.push(file);
            }
            route => all.follow(route)?,
        }
        all.tighten();
    }
    if files.is_empty() {
        return Ok(());
    }
    ivf::search(&files, metric, queries, &mut Measurer { segments: &together, ..all }, context)
        .map(drop)
}

impl<'a> Measurer<'a, '_> {
    /// The route, with the segment's `wide_screen` if that suits the queries.
    fn widest(&self, route: Route<'a>) -> Route<'a> {
        match (route, &self.segment.wide_screen) {
            (Route::Screen(_), Some(wide)) if self.is_unbounded => Route::Screen(wide),
            (route, _) => route,
        }
    }

    fn follow(&mut self, route: Route) -> Result<()> {
        let Self { metric, segment, queries, context, .. } = *self;
        match route {
            Route::LiveRows => self.measure_live(),
            Route::EveryRow => match &segment.rows {
                Rows::Bits(_, codes) if metric.counts_bits() => self.scan_codes(codes),
                _ => self.measure_live(),
            },
            Route::Screen(screen) => screen.scan(metric, queries, self, context),
            Route::Lists(lists) => {
                let excluded = self.collector.most_excluded();
                let left =
                    listed::search(metric, (segment, lists), queries, excluded, self, context)?;
                self.on_some(&left, |some| some.follow(route::scan(segment)))
            }
            Route::Tables(lookup) => self.look_up_or_scan(lookup),
            Route::FastScan { index, k, effort } => {
                index.search((metric, queries), k, effort, self, context)
            }
        }
    }

    /// Tables answer the queries within their radius, unless the buckets are crowded.
    fn look_up_or_scan(&mut self, Lookup { tables, limit, setup }: Lookup) -> Result<()> {
        let (covered, mut scanned): (Vec<_>, Vec<_>) =
            (0..self.queries.len()).partition(|&query| self.radius(query) <= tables.radius);
        let mut crowded = Vec::new();
        self.on_some(&covered, |some| some.look_up(tables, limit, &mut crowded))?;
        let excess: f64 = crowded.iter().map(|(_, cost)| cost - limit).sum();
        let crowded: Vec<_> = crowded.into_iter().map(|(at, _)| covered[at]).collect();
        if scanned.is_empty() && excess < setup {
            return self.on_some(&crowded, |some| some.look_up(tables, f64::INFINITY, &mut vec![]));
        }
        scanned.extend(crowded);
        scanned.sort_unstable();
        self.on_some(&scanned, |some| some.follow(some.widest(route::without_tables(some.segment))))
    }

    /// Runs `route` on some of the queries, which ascend.
    fn on_some(
        &mut self,
        which: &[usize],
        route: impl FnOnce(&mut Measurer) -> Result<()>,
    ) -> Result<()> {
        if which.is_empty() {
            Ok(())
        } else if which.len() == self.queries.len() {
            route(self)
        } else {
            let queries = &self.queries.take(which)?;
            let numbers = &which.iter().map(|&query| self.numbers[query]).collect::<Vec<_>>();
            route(&mut Measurer { queries, numbers, collector: &mut *self.collector, ..*self })
        }
    }

    fn rows_in_cache(&self) -> usize {
        (RUN_BYTES * self.segment.len() / self.segment.rows.bytes().max(1)).max(4)
    }

    fn scan_codes(&mut self, codes: &[u64]) -> Result<()> {
        let (len, step, mut near) = (self.segment.len(), self.rows_in_cache(), Vec::new());
        for first in (self.start.row..len).step_by(step) {
            self.context.check()?;
            let rows = first..len.min(first + step);
            for query in 0..self.queries.len() {
                let (code, limit) = (self.queries.row(query).words(), self.radius(query) as u32);
                near_codes(level(), codes, std::slice::from_ref(&rows), code, limit, &mut near);
                near.drain(..).try_for_each(|row| self.offer(query, row))?;
            }
        }
        Ok(())
    }

    fn measure_live(&mut self) -> Result<()> {
        let (first, step) = (self.start.row, self.rows_in_cache());
        let mut live = self.segment.live_rows().skip_while(|&row| row < first);
        loop {
            let rows: Vec<_> = live.by_ref().take(step).collect();
            if rows.is_empty() {
                return Ok(());
            }
            self.context.check()?;
            // The CPU foresees only rows that follow one another.
            if 2 * self.segment.live() < self.segment.len() {
                rows.iter().for_each(|&row| self.prefetch_row(row));
            }
            for query in 0..self.queries.len() {
                rows.iter().try_for_each(|&row| self.offer(query, row))?;
            }
        }
    }

    /// Answers from the tables, but for the queries whose buckets would cost more than `limit`.
    /// Those go to `crowded` with that cost.
    fn look_up(
        &mut self,
        tables: &Tables,
        limit: f64,
        crowded: &mut Vec<(usize, f64)>,
    ) -> Result<()> {
        let (queries, at_once) = (self.queries, tables.family.rows_at_once(self.queries));
        let (mut buckets, mut rows, mut seen) =
            (Buckets::new(tables, self.start.row), Vec::new(), Vec::new());
        let row_cost = route::row_cost(self.metric, self.segment);
        for first in (0..queries.len()).step_by(at_once) {
            let some = queries.slice(first..queries.len().min(first + at_once));
            let slots = tables.slots(&some, 0..tables.count());
            for (i, slots) in slots.chunks(tables.count()).enumerate() {
                self.context.check()?;
                let (query, radius) = (first + i, self.radius(first + i));
                let entries = buckets.probe(slots, radius) as f64;
                let cost = entries * self.segment.costs.entry;
                if cost > limit {
                    crowded.push((query, cost));
                    continue;
                }
                // An entry's cost assumes that few pass their check, which hostile rows all do.
                let most = (limit / (row_cost)) as usize;
                if !buckets.candidates(queries.row(query), most, &mut rows) {
                    crowded.push((query, limit + entries * row_cost));
                    continue;
                }
                drop_repeats(&mut rows, self.segment.len(), &mut seen);
                if let Some(file) = self.segment.inverted_file() {
                    file.sift(self.metric, queries.row(query), radius, &mut rows);
                }
                self.offer_all(query, &rows)?;
            }
        }
        Ok(())
    }
}

/// `seen` is scratch space: a bit for each of `len` rows, left all zero.
fn drop_repeats(rows: &mut Vec<usize>, len: usize, seen: &mut Vec<u64>) {
    if rows.len() < 64 {
        rows.sort_unstable();
        return rows.dedup();
    }
    seen.resize(len.div_ceil(64), 0);
    let mut kept = 0;
    for i in 0..rows.len() {
        let (row, word) = (rows[i], &mut seen[rows[i] / 64]);
        rows[kept] = row;
        kept += (!*word >> (row % 64) & 1) as usize;
        *word |= 1 << (row % 64);
    }
    rows.truncate(kept);
    rows.iter().for_each(|row| seen[row / 64] = 0);
}
