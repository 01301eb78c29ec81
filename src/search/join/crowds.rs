//! Crowds: many rows within the radius of one. Their pairs are quadratic in number, and neither the
//! groups nor the greedy rule needs them.
//!
//! Crowds are found from the balls of a sample of the rows, as Afforest (Sutton, Ben-Nun and Barak)
//! finds a giant component. Which rows are taken for a crowd decides only the speed.

use std::cmp::Reverse;

use super::{BATCH, Hit, Join, UnionFind};
use crate::base::{Allowance, CallContext, Result, try_vec};
use crate::space::Metric;
use crate::store::Segment;

/// The fewest rows in a crowd.
pub(super) const CROWD: usize = 128;
/// One row in so many is sampled.
const SAMPLED: usize = 64;
/// With crowds, a scan can no longer start at its queries. That pays from so many pairs for each row.
const PAIRS_PER_ROW: usize = 16;
/// Far above the error that `Metric::as_length` allows.
const MARGIN: f64 = 1e-3;

pub(super) struct Crowd {
    pivot: usize,
    /// The classes within the radius of the pivot that are in no earlier crowd.
    pub members: Vec<Hit>,
}

/// `linked` is told of each pair of classes that the search of a crowd finds.
pub(super) fn find(
    join: &Join,
    mut linked: impl FnMut(usize, usize),
    context: &CallContext,
) -> Result<Vec<Crowd>> {
    let len = join.classes();
    let (mut crowds, mut taken) = (Vec::new(), Allowance::default().filled(len, false)?);
    // Steps of a prime above any count reach no class twice.
    let mut sample = (0..len / SAMPLED).map(|i| (i as u64 * 4_294_967_291 % len as u64) as usize);
    // Batches double, so that a large crowd is found before many of its rows are asked at once.
    for size in std::iter::successors(Some(1), |size| Some(BATCH.min(2 * size))) {
        let pivots: Vec<_> = sample.by_ref().filter(|&pivot| !taken[pivot]).take(size).collect();
        if pivots.is_empty() {
            break;
        }
        for (&pivot, ball) in pivots.iter().zip(join.balls(&pivots, context)?) {
            let mut members = ball.hits;
            if members.len() >= CROWD {
                members.iter().for_each(|hit| linked(pivot, hit.id as usize));
                members.retain(|hit| !std::mem::replace(&mut taken[hit.id as usize], true));
                members.shrink_to_fit();
                crowds.push(Crowd { pivot, members });
            }
        }
    }
    let pairs = crowds.iter().map(|crowd| crowd.members.len().pow(2) / 2).sum::<usize>();
    crowds.retain(|crowd| pairs >= PAIRS_PER_ROW * len && !crowd.members.is_empty());
    Ok(crowds)
}

/// A mark for each class that is in one of `crowds`; none at all if there are none.
pub(super) fn marks(join: &Join, crowds: &[Crowd]) -> Result<Vec<bool>> {
    let len = if crowds.is_empty() { 0 } else { join.classes() };
    let mut marks = Allowance::default().filled(len, false)?;
    crowds.iter().flat_map(|crowd| &crowd.members).for_each(|hit| marks[hit.id as usize] = true);
    Ok(marks)
}

/// Joins each crowd in `components`, and marks classes that need not be compared with each other.
///
/// Two marked classes are joined already, or else are in crowds whose pivots are farther apart than
/// the radius and both crowds' spreads. Then by the triangle inequality they are no pair.
pub(super) fn join_crowds(
    join: &Join,
    components: &UnionFind,
    context: &CallContext,
) -> Result<Vec<bool>> {
    let mut crowds = find(join, |a, b| components.join(a, b), context)?;
    crowds.sort_by_key(|crowd| Reverse(crowd.members.len()));
    let length = |distance: f64| join.metric.as_length(distance);
    let spread = |crowd: &Crowd| length(crowd.members.last()?.distance);
    let are_apart = |a: &Crowd, b: &Crowd| {
        let reach = spread(a)? + length(join.radius)? + spread(b)?;
        let apart = length(join.metric.distance(join.row(a.pivot), join.row(b.pivot)))?;
        Some(apart > reach * (1.0 + MARGIN) + MARGIN)
    };
    let mut unasked: Vec<Crowd> = Vec::new();
    for crowd in crowds {
        context.check()?;
        let is_settled = |other: &Crowd| {
            components.root(crowd.pivot) == components.root(other.pivot)
                || are_apart(&crowd, other) == Some(true)
        };
        // Asking a crowd costs about the square of its size, so it is worth no more tests than that.
        if unasked.len() < crowd.members.len().pow(2) && unasked.iter().all(is_settled) {
            unasked.push(crowd);
        }
    }
    marks(join, &unasked)
}

/// The ids of the rows in crowds, and of those with a crowd's worth of copies.
pub fn crowded(
    metric: Metric,
    segments: &[&Segment],
    radius: f64,
    context: &CallContext,
) -> Result<Vec<i64>> {
    let join = Join::new(metric, segments, radius, context)?;
    let marks = marks(&join, &find(&join, |_, _| (), context)?)?;
    let mut ids = try_vec(segments.iter().map(|segment| segment.live()).sum())?;
    for number in 0..join.classes() {
        if marks.get(number) == Some(&true) || join.ids(number).nth(CROWD).is_some() {
            ids.extend(join.ids(number));
        }
    }
    Ok(ids)
}
