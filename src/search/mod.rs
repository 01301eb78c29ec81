//! From queries to answers: candidates, then the screen, then the exact distance.
//!
//! **The answer rule.** Unless the tables miss a row within the radius, what `answer` and `sample`
//! return is a function of the queries, the live rows and fresh randomness alone: hits are sorted by
//! (distance, id), whichever route found them and in whatever order. Nothing here may return
//! anything else that depends on the hash functions, or the certificate of `Index` is void.
//! With a factor c above 1, `nearest` also depends on the cells, which are made from the rows alone.
//! So is the fast path, on which `likely` depends.

mod collector;
mod distinct;
mod graph;
mod join;
mod likely;
mod listed;
mod max_score;
mod measure;
pub mod paper;
mod pool;
mod route;
mod sample;
mod scores;
mod scoring;
mod union_find;

pub use collector::{Goal, Hit};
pub use graph::knn_graph;
pub use join::{Link, Pairs, crowded, distances, distinct, duplicates, groups, pairs};
pub use likely::{Promise, likely};
pub use pool::Pool;
pub use route::{fast_path, route_name};
pub use sample::sample;

use std::ops::Range;

use crate::base::{Allowance, CallContext, Result, require};
use crate::screen::Nearest;
use crate::space::{Metric, Rows};
use crate::store::Segment;
use collector::Collector;
use measure::Start;
use route::{Route, Task};

/// Queries that share one pass over the rows. More would no longer fit in the second-level cache.
const BATCH: usize = 1024;
/// Nanoseconds of work that repay a thread.
const WORTH_A_THREAD: f64 = 200_000.0;

/// Queries, and the rows to ask them of.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub metric: Metric,
    pub segments: &'a [&'a Segment],
    pub queries: &'a Rows,
    /// One for each query.
    pub radii: &'a [f64],
    /// For each query, the ids that it leaves out, ascending. It may be empty if none has any.
    pub excluded: &'a [&'a [i64]],
}

/// The most queries like `rows` that one batch may hold, if not above `most`.
fn batch_limit(rows: &Rows, most: usize) -> usize {
    most.min((16 << 20) / rows.row_bytes().max(1)).max(1)
}

fn check_segments(metric: Metric, segments: &[&Segment]) -> Result<()> {
    segments.iter().try_for_each(|segment| {
        metric.check(&segment.rows)?;
        require(segment.rows.comparable(&segments[0].rows), "the rows differ in dimension")
    })
}

impl Request<'_> {
    fn check(&self) -> Result<()> {
        self.metric.check(self.queries)?;
        let comparable = self.segments.iter().all(|segment| segment.rows.comparable(self.queries));
        require(comparable, "the queries differ from the rows in kind or dimension")?;
        let excluded = [0, self.queries.len()].contains(&self.excluded.len());
        require(excluded, "there must be one list of excluded ids for each query")?;
        require(self.radii.len() == self.queries.len(), "there must be one radius for each query")
    }

    /// Runs `work` on the batches into which the queries are cut, and joins their results.
    fn in_batches<T: Send>(
        &self,
        most: usize,
        context: &CallContext,
        work: impl Fn(Request, Range<usize>) -> Result<Vec<T>> + Sync,
    ) -> Result<Vec<Vec<T>>> {
        self.check()?;
        let cost = |segment: &&Segment| route::query_cost(self.metric, segment);
        let least = (WORTH_A_THREAD / self.segments.iter().map(cost).sum::<f64>()) as usize;
        let len = self.queries.len();
        let most = batch_limit(self.queries, most);
        context.map(context.split(len, least.min(most), most), |batch| {
            let (queries, radii) = (&self.queries.slice(batch.clone()), &self.radii[batch.clone()]);
            let excluded = self.excluded.get(batch.clone()).unwrap_or_default();
            let results = work(Request { queries, radii, excluded, ..*self }, batch.clone())?;
            context.advance(batch.len() as f64 / len as f64);
            Ok(results)
        })
    }

    fn collect(
        &self,
        goal: Goal,
        allowance: &Allowance,
        context: &CallContext,
    ) -> Result<Vec<Answer>> {
        let mut collector = Collector::new(goal, self.radii, self.excluded, allowance);
        measure::search(
            self.metric,
            self.segments,
            self.queries,
            Start::default(),
            &mut collector,
            context,
        )?;
        collector.finish(context)
    }

    /// Collects for the queries numbered `which` alone.
    fn collect_some(
        &self,
        which: &[usize],
        goal: Goal,
        allowance: &Allowance,
        context: &CallContext,
    ) -> Result<Vec<Answer>> {
        let radii: Vec<_> = which.iter().map(|&query| self.radii[query]).collect();
        let queries = &self.queries.take(which)?;
        let excluded: Vec<_> =
            which.iter().filter_map(|&query| self.excluded.get(query).copied()).collect();
        let some = Request { queries, radii: &radii, excluded: &excluded, ..*self };
        some.collect(goal, allowance, context)
    }

    /// Tables can answer a query whose k nearest lie inside their radius; the rest scan.
    fn nearest(
        &self,
        wanted: Nearest,
        allowance: &Allowance,
        context: &CallContext,
    ) -> Result<Vec<Answer>> {
        require(wanted.k > 0 && wanted.c >= 1.0, "k and c must be at least 1")?;
        let unbounded = self.radii.iter().all(|&radius| radius == f64::INFINITY);
        require(unbounded || wanted.c == 1.0, "a factor c is proved only without a radius")?;
        let len = self.queries.len();
        let planned = self.segments.iter().filter_map(|segment| {
            match route::choose(self.metric, segment, Task::Nearest) {
                Route::Tables(lookup) => Some(lookup.tables.radius),
                _ => None,
            }
        });
        let Some(planned) = planned.reduce(f64::min) else {
            return self.collect(Goal::Nearest(wanted), allowance, context);
        };
        let radii: Vec<_> = self.radii.iter().map(|radius| radius.min(planned)).collect();
        let exact = Goal::Nearest(Nearest::exact(wanted.k));
        let mut answers = Request { radii: &radii, ..*self }.collect(exact, allowance, context)?;
        let short: Vec<_> =
            (0..len).filter(|&query| answers[query].hits.len() < wanted.k).collect();
        let scanned = self.collect_some(&short, Goal::Nearest(wanted), allowance, context)?;
        short.into_iter().zip(scanned).for_each(|(query, answer)| answers[query] = answer);
        Ok(answers)
    }
}

#[derive(Default)]
pub struct Answer {
    /// Sorted by (distance, id). Empty under `Goal::Count`.
    pub hits: Vec<Hit>,
    /// Only under `Goal::Count`.
    pub count: usize,
}

/// One answer for each query, in batches.
pub fn answer(request: Request, goal: Goal, context: &CallContext) -> Result<Vec<Vec<Answer>>> {
    let allowance = Allowance::default();
    request.in_batches(BATCH, context, |batch, _| match goal {
        Goal::Nearest(wanted) => batch.nearest(wanted, &allowance, context),
        _ => batch.collect(goal, &allowance, context),
    })
}
