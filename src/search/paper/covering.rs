//! The for-all look-up: hash the grid point nearest to the query, and measure from the query itself.

use rand::seq::SliceRandom;

use super::classic::{Candidates, first_hits, stretches};
use super::copies::{Found, in_ranges};
use super::source::Source;
use crate::base::{Allowance, Array, CallContext, Key, Result, require, rng_stream};
use crate::search::{Answer, Request};
use crate::space::{Frame, Metric, Rows};

/// Floats of this size are whole numbers.
const WHOLE: f64 = (1u64 << 52) as f64;

/// Moves each coordinate to the nearest multiple of `side`; under cosine, once the row has length 1.
/// Codes stay as they are.
///
/// `side` is a power of two, so this is exact at any distance from the origin: the result is a true
/// grid point, and no coordinate moves by more than `side / 2`.
fn snap(metric: Metric, rows: &Rows, side: f64) -> Result<Rows> {
    let Some(dim) = rows.dim().filter(|_| rows.is_vectors()) else { return Ok(rows.clone()) };
    let power_of_two = side > 0.0 && side.is_normal() && side.to_bits() << 12 == 0;
    require(power_of_two, "the grid's side must be a power of two")?;
    let centre = Array::from_fn(dim, |_| 0.0)?;
    let frame = Frame { centre, scale: 1.0, unit: metric.is_angular() };
    let mut placed = frame.place_all((0..rows.len()).map(|i| rows.row(i)));
    let nearest = |x: f64| if (x / side).abs() < WHOLE { (x / side).round() * side } else { x };
    placed.iter_mut().for_each(|x| *x = nearest(*x));
    Rows::from_vectors(dim, &placed)
}

/// The first row within the radius, from all tables in random order or from a uniform `sample` of
/// them. The queries of one call share the order: all were chosen before it was.
pub fn covering_first(
    request: Request,
    side: f64,
    sample: Option<usize>,
    key: &Key,
    context: &CallContext,
) -> Result<Vec<Vec<Found>>> {
    let source = Source::of(&request, 0)?;
    let all = 0..source.tables();
    let mut order: Vec<_> = match sample {
        Some(_) => all.map(|table| table..table + 1).collect(),
        None => stretches(all).collect(),
    };
    let visits = sample.unwrap_or(usize::MAX).min(order.len());
    let order = &*order.partial_shuffle(&mut rng_stream(key, 0), visits).0;
    let all_entries = Candidates::UpTo(usize::MAX);
    in_ranges(&request, context, |range| {
        let snapped = snap(request.metric, &request.queries.slice(range.clone()), side)?;
        let which: Vec<_> = range.collect();
        first_hits(source, &request, &which, snapped, order.iter().cloned(), all_entries, context)
    })
}

/// Every row within the radius that any table holds.
pub fn covering_balls(
    request: Request,
    side: f64,
    context: &CallContext,
) -> Result<Vec<Vec<Answer>>> {
    let (source, allowance) = (Source::of(&request, 0)?, Allowance::default());
    let (count, at_once) = (source.tables(), source.queries_at_once(request.queries));
    require(count > 0, "there is no table")?;
    in_ranges(&request, context, |range| {
        let mut answers = Vec::with_capacity(range.len());
        for first in range.clone().step_by(at_once) {
            let some = request.queries.slice(first..range.end.min(first + at_once));
            source.probe(&snap(request.metric, &some, side)?, 0..count, count, |at, probes| {
                context.check()?;
                let (buckets, radius) = (&probes[0].buckets, request.radii[first + at]);
                let hits = source.ball(buckets, some.row(at), radius, &allowance, context)?;
                answers.push(Answer { hits, count: 0 });
                Ok(())
            })?;
        }
        Ok(answers)
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
            #[test]
            fn snapping_is_exact(x in -1.0f64..1.0, scale in -900i32..900, power in -900i32..900) {
                let (x, side) = (x * 2f64.powi(scale), 2f64.powi(power));
                let rows = Rows::from_vectors::<f64>(1, &[x]).unwrap();
                let snapped = snap(Metric::Euclidean, &rows, side).unwrap();
                let mut y = 0.0;
    snapped.row(0).write_to(std::slice::from_mut(&mut y), |y| y);
                prop_assert!((x - y).abs() <= side / 2.0);
                prop_assert_eq!(y % side, 0.0);
            }
        }
}
