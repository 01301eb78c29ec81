//! Rows that are likely to be the nearest, and what is still promised of each query's answer.

use super::{Answer, BATCH, Goal, Hit, Request, route};
use crate::base::{Allowance, CallContext, Result, require};
use crate::screen::Nearest;

/// What holds for every query, however badly the fast path does.
///
/// Let t be the k-th distance that the fast path found, or infinity if it found too few rows. An
/// exact search follows, for the k nearest rows within max(t / c, min(t, radius)), and the k
/// nearest of both searches are returned. So a row that is left out is either no nearer than any
/// that is returned, or beyond that bound. The final k-th distance is at most t. Hence no row within
/// `radius` is left out for a farther one. And if one of the true i nearest is left out for a farther
/// one, the true i-th distance is above t / c, so the i-th returned is within the factor c of it.
#[derive(Clone, Copy)]
pub struct Promise {
    pub c: Option<f64>,
    pub radius: Option<f64>,
}

impl Promise {
    /// The radius of the exact search, if one is needed.
    fn reach(self, hits: &[Hit], k: usize) -> Option<f64> {
        let Some(last) = hits.get(k - 1) else { return Some(f64::INFINITY) };
        let within_c = self.c.map(|c| (last.distance / c).next_up());
        within_c
            .into_iter()
            .chain(self.radius)
            .reduce(f64::max)
            .map(|reach| reach.min(last.distance))
    }
}

/// One answer for each query, in batches. The request's radii must be infinite.
pub fn likely(
    request: Request,
    k: usize,
    effort: f64,
    promise: Promise,
    context: &CallContext,
) -> Result<Vec<Vec<Answer>>> {
    require(
        k > 0 && effort > 0.0 && promise.c.is_none_or(|c| c >= 1.0),
        "k, the effort or c is too small",
    )?;
    // The exact searches go last, when the radii have fallen.
    let mut segments = request.segments.to_vec();
    segments.sort_by_key(|segment| route::fast_path(segment, k).is_none());
    let (exact, allowance) = (Nearest::exact(k), Allowance::default());
    let fast = Goal::Nearest(Nearest { effort: Some(effort), ..exact });
    Request { segments: &segments, ..request }.in_batches(BATCH, context, |batch, _| {
        let mut answers = batch.collect(fast, &allowance, context)?;
        let reach =
            |(query, answer): (usize, &Answer)| Some((query, promise.reach(&answer.hits, k)?));
        let (which, radii): (Vec<_>, Vec<_>) = answers.iter().enumerate().filter_map(reach).unzip();
        if which.is_empty() {
            return Ok(answers);
        }
        let queries = &batch.queries.take(&which)?;
        let excluded: Vec<_> =
            which.iter().filter_map(|&query| batch.excluded.get(query).copied()).collect();
        let rest = Request { queries, radii: &radii, excluded: &excluded, ..batch };
        for (query, found) in
            which.into_iter().zip(rest.collect(Goal::Nearest(exact), &allowance, context)?)
        {
            let hits = &mut answers[query].hits;
            hits.extend(found.hits);
            hits.sort_unstable_by(Hit::order);
            hits.dedup();
            hits.truncate(k);
        }
        Ok(answers)
    })
}
