//! Uniform samples from balls: by rejection sampling while that is cheap, else by listing the ball.

use rand::RngExt;

use super::route::{self, Lookup, Route, Task, row_cost, scan_cost};
use super::{BATCH, Goal, Hit, Pool, Request};
use crate::base::{Allowance, CallContext, Key, Result, Rng, rng_stream, try_vec};
use crate::lists::{Lists, Work};
use crate::space::Metric;
use crate::store::Segment;

/// What a try costs beside measuring its row, in nanoseconds: mostly cache misses.
const TRY_COST: f64 = 250.0;
/// What a scan costs for each byte of its screen, at most.
const SCREEN_BYTE_COST: f64 = 0.01;
/// Always allowed, since listing a big ball costs far more than the estimate for a usual one.
const FREE_TRIES: usize = 40;

/// `size` independent draws for each query, in batches. An empty ball gives `Hit::NONE`.
///
/// Each draw is an accepted try (uniform: see `Pool`) or a uniform pick from the sorted ball. Which
/// of the two depends on the tables, but not on any row drawn, so the draws tell nothing of them.
/// Nothing depends on how the queries are batched.
pub fn sample(
    request: Request,
    size: usize,
    key: &Key,
    context: &CallContext,
) -> Result<Vec<Vec<Hit>>> {
    // Many draws mostly end in listing, and a batch's balls are held together.
    let most = (BATCH / size.max(1)).max(16);
    request.in_batches(most, context, |batch, numbers| {
        let mut draws = try_vec(numbers.len().saturating_mul(size))?;
        draws.resize(numbers.len() * size, Hit::NONE);
        let mut unfinished = Vec::new();
        for (query, number) in numbers.enumerate() {
            let (mut rng, draws) = (rng_stream(key, number), &mut draws[query * size..][..size]);
            let drawn = draw_by_tries(&batch, query, draws, &mut rng, context)?;
            if drawn < size {
                unfinished.push((query, drawn, rng));
            }
        }
        let which: Vec<_> = unfinished.iter().map(|(query, ..)| *query).collect();
        let balls = batch.collect_some(&which, Goal::All, &Allowance::default(), context)?;
        for ((query, drawn, mut rng), ball) in unfinished.into_iter().zip(balls) {
            if !ball.hits.is_empty() {
                let pick = || ball.hits[rng.random_range(0..ball.hits.len() as u64) as usize];
                draws[query * size..][drawn..size].fill_with(pick);
            }
        }
        Ok(draws)
    })
}

/// Tries that keep failing mean a small ball, whereas the planner's estimate is for a usual one.
fn empty_scan_cost(metric: Metric, segment: &Segment) -> f64 {
    let screening = segment.screen.as_ref().map(|screen| screen.bytes() as f64 * SCREEN_BYTE_COST);
    let probing =
        |lists: &Lists| Work::of_probing(segment.rows.row_bytes() / 8, lists.radius()).fixed;
    screening
        .into_iter()
        .chain(segment.lists.iter().map(probing))
        .fold(scan_cost(metric, segment), f64::min)
}

/// Fills the start of `draws`, and returns how many it filled.
fn draw_by_tries(
    request: &Request,
    query: usize,
    draws: &mut [Hit],
    rng: &mut Rng,
    context: &CallContext,
) -> Result<usize> {
    context.check()?;
    let (row, radius) = (request.queries.row(query), request.radii[query]);
    let (mut pool, mut buckets) = (Pool::default(), Vec::new());
    let (mut listing_cost, mut try_cost) = (0.0, TRY_COST);
    for &segment in request.segments {
        try_cost = try_cost.max(TRY_COST + row_cost(request.metric, segment));
        if let Route::Tables(Lookup { tables, .. }) =
            route::choose(request.metric, segment, Task::Sample)
            && radius <= tables.radius
        {
            let slots = tables.slots(&request.queries.slice(query..query + 1), 0..tables.count());
            buckets.clear();
            let entries = tables.probe(0, &slots, &mut buckets);
            if entries <= segment.len() {
                pool.add_buckets(segment, buckets.iter().map(|bucket| tables.bucket(bucket)));
                listing_cost += empty_scan_cost(request.metric, segment)
                    .min(entries as f64 * segment.costs.entry);
                continue;
            }
        }
        pool.add_rows(segment);
        listing_cost += empty_scan_cost(request.metric, segment);
    }
    let patience = FREE_TRIES.max((listing_cost / 4.0 / try_cost) as usize);
    let (mut drawn, mut failures) = (0, 0);
    for tries in 1..=pool.len() {
        if drawn == draws.len() || failures == patience {
            break;
        } else if tries % 64 == 0 {
            context.check()?;
        }
        failures += 1;
        // Rejecting an excluded row leaves the others equally likely.
        if let Some(hit) = pool.try_once(request.metric, row, radius, rng)
            && request.excluded.get(query).is_none_or(|ids| ids.binary_search(&hit.id).is_err())
        {
            draws[drawn] = hit;
            (drawn, failures) = (drawn + 1, 0);
        }
    }
    Ok(drawn)
}
