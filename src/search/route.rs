//! Choosing a query's way through a segment. Every route finds the same rows, so only
//! speed depends on the choice, but for `Task::Approximate` and `Task::Likely`.
//! Costs are in nanoseconds.

use crate::fastscan::FastScan;
use crate::lists::Lists;
use crate::screen::Screen;
use crate::space::Metric;
use crate::store::{Method, Segment};
use crate::table::Tables;

/// The fast path looks through the rows that are not allowed, too. So it is taken only if one row in
/// so many is live...
const SPARSEST_FAST: usize = 64;
/// ...and there are this many for each that is wanted.
const LIVE_FOR_EACH_NEAREST: usize = 32;

/// What the rows are wanted for.
#[derive(Clone, Copy)]
pub(super) enum Task {
    /// The balls of a batch of this many queries, which share the cost of reading a screen.
    Balls(usize),
    /// A first try at the nearest rows, which a scan must follow if the ball holds too few.
    Nearest,
    /// The nearest rows within a factor c above 1, for a batch of this many queries. Cells then skip
    /// rows that other routes find, so the choice must not depend on the batch or on the tables.
    Approximate(usize),
    /// Rows that are likely to be the `k` nearest, for a batch of so many `queries`.
    Likely { queries: usize, k: usize, effort: f64 },
    /// Rejection sampling from one query's ball.
    Sample,
}

#[derive(Clone, Copy)]
pub(super) enum Route<'a> {
    /// Measure each live row: few are left when most are removed or not allowed.
    LiveRows,
    /// Measure every row, since nothing is built.
    EveryRow,
    Screen(&'a Screen),
    /// Look up posting lists, and scan for the queries that they do not help.
    Lists(&'a Lists),
    /// Look up the queries whose radius the tables were planned for.
    Tables(Lookup<'a>),
    /// Estimate distances. This alone may miss rows that are wanted.
    FastScan {
        index: &'a FastScan,
        k: usize,
        effort: f64,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Lookup<'a> {
    pub tables: &'a Tables,
    /// A query whose buckets would cost more than this is better scanned...
    pub limit: f64,
    /// ...if all such queries together save what it costs to start a scan.
    pub setup: f64,
}

pub(super) fn choose(metric: Metric, segment: &Segment, task: Task) -> Route<'_> {
    let costs = segment.costs;
    let scan = match task {
        Task::Balls(queries) => costs.scan + costs.stream / queries as f64,
        Task::Approximate(_) if segment.inverted_file().is_some() => {
            return unless_few_are_live(metric, segment, self::scan(segment), costs.scan);
        }
        Task::Approximate(queries) => return choose(metric, segment, Task::Balls(queries)),
        Task::Likely { queries, k, effort } => {
            return match fast_path(segment, k) {
                Some(index) => Route::FastScan { index, k, effort },
                None => choose(metric, segment, Task::Balls(queries)),
            };
        }
        Task::Nearest => scan_cost(metric, segment) / 2.0,
        Task::Sample => scan_cost(metric, segment),
    };
    let (route, cost) = match (segment.tables.first(), segment.method) {
        (Some(tables), Method::Tables) => {
            // Forced tables are given up only when they hold each row several times.
            let limit = costs.scan.max(costs.entry * (4 * segment.len() + 10_000) as f64);
            (Route::Tables(Lookup { tables, limit, setup: 0.0 }), 0.0)
        }
        (Some(tables), Method::Cheapest) if costs.lookup < scan => {
            (Route::Tables(Lookup { tables, limit: costs.scan, setup: costs.stream }), costs.lookup)
        }
        _ => (without_tables(segment), scan),
    };
    match task {
        Task::Balls(_) => unless_few_are_live(metric, segment, route, cost),
        _ => route,
    }
}

pub(super) fn without_tables(segment: &Segment) -> Route<'_> {
    segment.lists.as_ref().map_or_else(|| scan(segment), Route::Lists)
}

pub(super) fn scan(segment: &Segment) -> Route<'_> {
    segment.screen.as_ref().map_or(Route::EveryRow, Route::Screen)
}

/// The route of a large batch within the planned radius, as `Plan` names it.
pub fn route_name(metric: Metric, segment: &Segment) -> &'static str {
    match choose(metric, segment, Task::Balls(usize::MAX)) {
        Route::LiveRows | Route::EveryRow => "every row",
        Route::Screen(Screen::Bits(_)) => "bit planes",
        Route::Screen(Screen::Tree(_)) => "k-d tree",
        Route::Screen(Screen::Ivf(_)) | Route::FastScan { .. } => "inverted file",
        Route::Lists(_) => "posting lists",
        Route::Tables(_) => "hash tables",
    }
}

/// The segment's fast path, if it has one that pays for the `k` nearest.
pub fn fast_path(segment: &Segment, k: usize) -> Option<&FastScan> {
    let live = segment.live();
    let pays = live * SPARSEST_FAST >= segment.len() && live / LIVE_FOR_EACH_NEAREST >= k;
    segment.fast.as_deref().filter(|_| pays)
}

fn unless_few_are_live<'a>(
    metric: Metric,
    segment: &Segment,
    route: Route<'a>,
    cost: f64,
) -> Route<'a> {
    let thinned = segment.live() < segment.len();
    if thinned && segment.live() as f64 * row_cost(metric, segment) < cost {
        return Route::LiveRows;
    }
    route
}

pub(super) fn row_cost(metric: Metric, segment: &Segment) -> f64 {
    metric.distance_cost(segment.rows.row_bytes() as f64)
}

/// For each query of a large batch. A segment too small to have been planned has no estimate.
pub(super) fn scan_cost(metric: Metric, segment: &Segment) -> f64 {
    let planned = segment.costs.scan;
    if planned > 0.0 { planned } else { segment.len() as f64 * row_cost(metric, segment) / 4.0 }
}

/// What a query of a large batch costs on the route that it will take.
pub(super) fn query_cost(metric: Metric, segment: &Segment) -> f64 {
    match choose(metric, segment, Task::Balls(usize::MAX)) {
        Route::Tables(_) => segment.costs.lookup,
        _ => scan_cost(metric, segment),
    }
}
