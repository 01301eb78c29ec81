//! The k-nearest-neighbour graph: each stored row's nearest rows.

use std::iter::repeat;
use std::sync::{Mutex, PoisonError};

use super::distinct::{Distinct, Ranks, in_batches};
use super::{Hit, Nearest, Request, check_segments};
use crate::base::{Allowance, CallContext, Result};
use crate::space::Metric;
use crate::store::Segment;

/// Hits that one batch may hold, beside the result.
const BATCH_HITS: usize = 1 << 20;

/// `wanted.k` ids and distances for each live row, in order of id.
///
/// With `itself`, a row's entry is what `nearest` gives for it. Without, it is the answer for one
/// more, less the row itself or else the last. That keeps the factor c: the row is at distance 0, so
/// the true i-th among the others is the true (i + 1)-th among all, and the i-th entry is at most
/// the answer's (i + 1)-th. Under the inner product, where the row may be far from itself, c is 1.
pub fn knn_graph(
    metric: Metric,
    segments: &[&Segment],
    wanted: Nearest,
    itself: bool,
    context: &CallContext,
) -> Result<(Vec<i64>, Vec<f64>)> {
    check_segments(metric, segments)?;
    let (ranks, k) = (Ranks::new(segments)?, wanted.k);
    let (len, allowance) = (ranks.0.len().saturating_mul(k), Allowance::default());
    let graph = Mutex::new((allowance.filled(len, 0)?, allowance.filled(len, 0.0)?));
    let parts = segments
        .iter()
        .map(|segment| Distinct::new(segment, segment.screen_order()?.as_deref(), context))
        .collect::<Result<Vec<_>>>()?;
    let asked = Nearest { k: k + usize::from(!itself), ..wanted };
    in_batches(&parts, (BATCH_HITS / asked.k.max(1)).max(1), context, |own, batch| {
        let (queries, radii) =
            (&parts[own].queries(batch.clone())?, &vec![f64::INFINITY; batch.len()]);
        let request = Request { metric, segments, queries, radii, excluded: &[] };
        let answers = request.nearest(asked, &Allowance::default(), context)?;
        let (ids, distances) = &mut *graph.lock().unwrap_or_else(PoisonError::into_inner);
        for (class, answer) in batch.zip(answers) {
            for id in parts[own].ids(class) {
                let hits = answer.hits.iter().filter(|hit| itself || hit.id != id);
                let first = ranks.of(id) * k;
                for (at, hit) in (first..first + k).zip(hits.chain(repeat(&Hit::NONE))) {
                    (ids[at], distances[at]) = (hit.id, hit.distance);
                }
            }
        }
        Ok(())
    })?;
    Ok(graph.into_inner().unwrap_or_else(PoisonError::into_inner))
}
