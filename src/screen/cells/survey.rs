//! Asking the cells about a few of their own rows, to learn what a query costs and how to use c.
//! It counts and never times, so the same rows give the same index.

use super::limits::{Calibration, Shares};
use super::{CellScreen, scan};
use crate::base::{CallContext, Result};
use crate::kernel::strips::square;
use crate::screen::{Nearest, Target};
use crate::space::{Metric, Rows};

/// The rows that play the queries, and the neighbours that each asks for, itself included.
const PROBES: usize = 96;
const NEIGHBOURS: usize = 11;
/// The share of the true neighbours that each stage should pass, however large c is.
const QUANTILE: f64 = 0.99;

/// What some queries did.
#[derive(Clone, Copy, Debug, Default)]
pub struct Work {
    pub queries: usize,
    /// Groups of four axes that were multiplied with a strip, counting a test as two.
    pub groups: usize,
    /// Strips that the walls and the rings left for the first stage.
    pub strips: usize,
    pub tails: usize,
    pub rows: usize,
}

/// Keeps each query's nearest rows, or only measures those within a radius.
struct Probes<'a> {
    metric: Metric,
    rows: &'a Rows,
    queries: &'a Rows,
    radius: Option<f64>,
    /// Distances and rows, ascending.
    nearest: Vec<Vec<(f64, usize)>>,
}

impl Target for Probes<'_> {
    fn nearest(&self) -> Option<Nearest> {
        self.radius.is_none().then_some(Nearest::exact(NEIGHBOURS))
    }

    fn first_position(&self) -> usize {
        0
    }

    fn radius(&self, query: usize) -> f64 {
        let last = self.nearest[query].get(NEIGHBOURS - 1);
        self.radius.unwrap_or(last.map_or(f64::INFINITY, |last| last.0))
    }

    fn is_live(&self, _: usize) -> bool {
        true
    }

    fn prefetch_query(&self, _: usize) {}

    fn prefetch_row(&self, row: usize) {
        crate::kernel::prefetch(self.rows.row(row).bytes(), usize::MAX);
    }

    fn offer(&mut self, query: usize, row: usize) -> Result<()> {
        if self.radius.is_none() {
            let distance = self.metric.distance(self.rows.row(row), self.queries.row(query));
            let nearest = &mut self.nearest[query];
            nearest.insert(nearest.partition_point(|near| near.0 <= distance), (distance, row));
            nearest.truncate(NEIGHBOURS);
        }
        Ok(())
    }
}

/// Sets the screen's calibration, and returns the work of some usual queries.
pub(super) fn calibrate(
    screen: &mut CellScreen,
    metric: Metric,
    rows: &Rows,
    radius: Option<f64>,
    context: &CallContext,
) -> Result<Work> {
    let spaced = (0..rows.len()).step_by(rows.len().div_ceil(PROBES));
    let queries = &rows.gather(spaced.map(|row| rows.row(row)))?;
    let mut probes =
        Probes { metric, rows, queries, radius: None, nearest: vec![vec![]; queries.len()] };
    let mut work = scan(screen, metric, queries, &mut probes, context)?;
    screen.calibration = Calibration { shares: shares(screen, &probes) };
    if radius.is_some() {
        work = scan(screen, metric, queries, &mut Probes { radius, ..probes }, context)?;
    }
    Ok(Work { queries: queries.len(), ..work })
}

fn shares(screen: &CellScreen, probes: &Probes) -> Shares {
    let (grid, stages) = (&screen.grid, screen.strips.stages());
    let mut used = vec![Vec::new(); stages + 1];
    for (query, nearest) in probes.nearest.iter().enumerate() {
        let reach = grid.reach(probes.metric, probes.radius(query), 0.0);
        // Where rounding is a large part of the radius, the pairs say little about other queries.
        if !(10.0 * screen.errors[stages - 1]..f64::INFINITY).contains(&reach) {
            continue;
        }
        let mut own = Vec::new();
        grid.encode([probes.queries.row(query)].into_iter(), |encoded| own.extend(encoded.bytes));
        grid.encode(nearest[1..].iter().map(|near| probes.rows.row(near.1)), |encoded| {
            let mut total = 0.0;
            for ((used, span), &weight) in
                used.iter_mut().zip(grid.shape.spans()).zip(grid.weights.iter())
            {
                let (a, b): (&[i8], _) = (&own[span.clone()], &encoded.bytes[span]);
                let dot: i32 = a.iter().zip(b).map(|(&x, &y)| i32::from(x) * i32::from(y)).sum();
                total += f64::from(weight) * f64::from(square(a) + square(b) - 2 * dot);
                used.push(total / (reach * reach));
            }
        });
    }
    let mut shares = Calibration::default().shares;
    for (share, mut used) in shares.iter_mut().zip(used).filter(|(_, used)| used.len() >= 100) {
        let rank = (QUANTILE * used.len() as f64) as usize;
        *share = used.select_nth_unstable_by(rank, f64::total_cmp).1.min(1.0);
    }
    shares
}
