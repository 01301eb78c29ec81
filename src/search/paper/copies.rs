//! What the look-ups of the paper's algorithms share: independent copies within one set of tables.

use std::ops::Range;

use crate::base::{CallContext, Result, require, try_vec};
use crate::search::{BATCH, Hit, Request};
use crate::space::{Metric, Row};
use crate::store::Segment;

/// Fewer queries do not repay a thread.
const FEWEST_QUERIES: usize = 4;

/// One look-up's result.
#[derive(Clone, Copy)]
pub struct Found {
    pub hit: Hit,
    /// Tables probed, or a tree's centres and filters tested, plus entries read.
    pub work: usize,
    /// False if the work limit stopped it.
    pub finished: bool,
}

impl Found {
    pub(super) const NOTHING: Self = Self { hit: Hit::NONE, work: 0, finished: true };
}

/// Copy `i` is the `i`-th run of `tables` tables in the segment's set of tables number `set`.
/// In a forest, each copy of the trees counts as one table.
#[derive(Clone, Copy)]
pub struct Copies {
    pub set: usize,
    pub tables: usize,
    /// Entries that one look-up may read.
    pub limit: Option<usize>,
}

#[inline]
pub(super) fn within(
    metric: Metric,
    segment: &Segment,
    row: usize,
    query: Row,
    radius: f64,
) -> Option<Hit> {
    let distance = metric.distance(segment.rows.row(row), query);
    (distance <= radius && segment.is_live(row)).then(|| Hit { distance, id: segment.ids[row] })
}

#[inline]
pub(super) fn check_now_and_then(step: usize, context: &CallContext) -> Result<()> {
    if step % 256 == 255 { context.check() } else { Ok(()) }
}

/// Runs `work` on ranges of the queries, in parallel.
pub(super) fn in_ranges<T: Send>(
    request: &Request,
    context: &CallContext,
    work: impl Fn(Range<usize>) -> Result<Vec<T>> + Sync,
) -> Result<Vec<Vec<T>>> {
    request.check()?;
    let len = request.queries.len();
    context.map(context.split(len, FEWEST_QUERIES, BATCH), |range| {
        let results = work(range.clone())?;
        context.advance(range.len() as f64 / len as f64);
        Ok(results)
    })
}

/// One result for each of `drawn`, which holds as many copy numbers, below `count`, for each query.
///
/// `ask(copy, queries)` is told each query once, however often that query drew the copy: the vote's
/// proof needs this of copies that are randomized. Repeats share the result, at no work.
pub(super) fn for_each_draw(
    request: &Request,
    drawn: &[i64],
    count: usize,
    context: &CallContext,
    ask: impl Fn(usize, &[usize]) -> Result<Vec<Found>> + Sync,
) -> Result<Vec<Vec<Found>>> {
    let votes = drawn.len() / request.queries.len().max(1);
    require(votes * request.queries.len() == drawn.len(), "each query needs as many draws")?;
    require(drawn.iter().all(|&copy| (copy as usize) < count), "no such copy")?;
    in_ranges(request, context, |range| {
        let draws = range.start * votes..range.end * votes;
        let mut results = try_vec(draws.len())?;
        results.resize(draws.len(), Found::NOTHING);
        // Copy by copy, so that its hash functions are read once for all who drew it.
        let mut order = try_vec(draws.len())?;
        order.extend(draws.clone());
        order.sort_unstable_by_key(|&draw| (drawn[draw], draw));
        for of_copy in order.chunk_by(|&a, &b| drawn[a] == drawn[b]) {
            let by_query = || of_copy.chunk_by(|a, b| a / votes == b / votes);
            let queries: Vec<_> = by_query().map(|repeats| repeats[0] / votes).collect();
            for (repeats, mut found) in by_query().zip(ask(drawn[of_copy[0]] as usize, &queries)?) {
                for draw in repeats {
                    results[draw - draws.start] = found;
                    found.work = 0;
                }
            }
        }
        Ok(results)
    })
}
