//! Answering from a segment's inverted index those queries for which it beats a scan.

use super::max_score::MaxScore;
use super::route::{row_cost, scan_cost};
use crate::base::{CallContext, Result};
use crate::lists::{Lists, PREFIX_GAIN, PrefixFilter, Work};
use crate::screen::Target;
use crate::space::{Metric, Rows};
use crate::store::Segment;

/// How many scans a batch may lose to the prefix filter.
const PATIENCE: f64 = 16.0;
/// A query's size over the mean, from which on it sets most bits of its signature.
const SATURATED: f64 = 4.0;

/// Offers `target` every row that it can want for the queries, except for the
/// queries that it returns, which are left to a scan. The target may turn down `excluded` live rows
/// for each query, so that many more of the nearest are offered.
pub(super) fn search(
    metric: Metric,
    (segment, lists): (&Segment, &Lists),
    queries: &Rows,
    excluded: usize,
    target: &mut impl Target,
    context: &CallContext,
) -> Result<Vec<usize>> {
    let (mut filter, mut scorer, mut left, mut rows) = (None, None, Vec::new(), Vec::new());
    let (mean_size, scan) = (segment.rows.row_bytes() as f64 / 8.0, scan_cost(metric, segment));
    let unscreened = scan.max(segment.len() as f64 * row_cost(metric, segment) / 10.0);
    // What the prefix filter has saved this batch so far. Once that is clearly negative, the rest
    // scan, so queries that all defeat it cost little more than their scans.
    let mut saved = PATIENCE * if metric.finds_excerpts() { unscreened } else { scan };
    for number in 0..queries.len() {
        context.check()?;
        let (query, radius) = (queries.row(number), target.radius(number));
        let own_scan = match query.size() as f64 / mean_size {
            // So many items fill a signature, and the screen then rules out few rows.
            SATURATED.. => unscreened,
            // So do those of the larger rows, which may hold an excerpt.
            _ if metric.finds_excerpts() => unscreened,
            ratio => scan * ratio.max(0.5),
        } + segment.costs.stream / queries.len() as f64;
        let scored = lists.is_whole() && (target.nearest().is_some() || !lists.covers(0.0));
        let answered = if scored {
            let scorer = match &mut scorer {
                Some(scorer) => scorer,
                None => scorer.insert(MaxScore::new(metric, segment, lists)?),
            };
            let (wanted, first) =
                (target.nearest().map(|wanted| wanted.k + excluded), target.first_position());
            scorer.candidates(query, radius, wanted, first, &mut rows, context)?
        } else if lists.covers(radius)
            && (lists.is_whole() || !metric.finds_excerpts())
            && Work::of_probing(query.size(), radius).fixed < own_scan
            && saved > 0.0
        {
            let filter = match &mut filter {
                Some(filter) => filter,
                None => filter.insert(PrefixFilter::new(metric, lists)?),
            };
            let answered =
                filter.candidates(query, radius, target.first_position(), own_scan, &mut rows)?;
            saved +=
                own_scan - PREFIX_GAIN * (filter.work.fixed + filter.work.growing.min(own_scan));
            answered
        } else {
            false
        };
        if answered {
            target.offer_all(number, &rows)?;
        } else {
            left.push(number);
        }
    }
    Ok(left)
}
