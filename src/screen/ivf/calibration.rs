//! Asking an inverted file about a few of its own rows, to learn what a query costs and how to use c.
//! It counts and never times, so the same rows give the same index.

use super::InvertedFile;
use super::embedding::Role;
use super::pipeline::Work;
use super::region::{Region, Shares};
use super::search::search;
use crate::base::{CallContext, Result};
use crate::screen::{Nearest, Target};
use crate::space::{Metric, Rows};

/// The rows that play the queries, and the neighbours that each asks for, itself included.
const QUERIES: usize = 96;
const NEIGHBOURS: usize = 11;
/// The share of the true neighbours that each stage should pass, however large c is.
const QUANTILE: f64 = 0.99;

/// Keeps each query's nearest rows, or only measures those within a radius.
struct Trial<'a> {
    metric: Metric,
    rows: &'a Rows,
    queries: &'a Rows,
    radius: Option<f64>,
    /// Distances and rows, ascending.
    nearest: Vec<Vec<(f64, usize)>>,
}

impl Target for Trial<'_> {
    fn nearest(&self) -> Option<Nearest> {
        self.radius.is_none().then_some(Nearest::exact(NEIGHBOURS))
    }

    fn radius(&self, query: usize) -> f64 {
        let last = self.nearest[query].get(NEIGHBOURS - 1);
        self.radius.unwrap_or(last.map_or(f64::INFINITY, |last| last.0))
    }

    fn is_live(&self, _: usize) -> bool {
        true
    }

    fn rows(&self) -> Option<Rows> {
        Some(self.rows.clone())
    }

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

/// Sets the regions' shares, and returns the work of some usual queries.
pub(super) fn calibrate(
    file: &mut InvertedFile,
    metric: Metric,
    rows: &Rows,
    radius: Option<f64>,
    context: &CallContext,
) -> Result<Work> {
    let spaced = (0..rows.len()).step_by(rows.len().div_ceil(QUERIES));
    let queries = &rows.gather(spaced.map(|row| rows.row(row)))?;
    let mut trial =
        Trial { metric, rows, queries, radius: None, nearest: vec![vec![]; queries.len()] };
    // Other distances use c only against the looseness of their Euclidean bound.
    let has_shares = matches!(metric, Metric::Euclidean | Metric::Cosine | Metric::Minkowski(2.0));
    if has_shares {
        let work = search(&[file], metric, queries, &mut trial, context)?;
        file.regions.iter_mut().for_each(|region| region.shares = shares(region, &trial));
        if radius.is_none() {
            return Ok(work);
        }
    }
    search(&[file], metric, queries, &mut Trial { radius, ..trial }, context)
}

fn shares(region: &Region, trial: &Trial) -> Shares {
    let (quantizer, stages) = (&region.quantizer, region.blocks.stages());
    let mut used = vec![Vec::new(); stages + 1];
    for (query, nearest) in trial.nearest.iter().enumerate() {
        let (row, embedding) = (trial.queries.row(query), &quantizer.embedding);
        let place = embedding.place(row, Role::Query, f64::INFINITY, &mut embedding.room());
        let reach = embedding.reach(trial.metric, trial.radius(query), place);
        // Where rounding is a large part of the radius, the pairs say little about other queries.
        let is_telling = (10.0 * region.errors[stages - 1]..f64::INFINITY).contains(&reach);
        if !is_telling || region.gap(place) > 0.0 {
            continue;
        }
        let mut own = Vec::<i8>::new();
        quantizer.encode([row].into_iter(), Role::Query, |bytes, _| own.extend(bytes));
        let neighbours = nearest[1..].iter().map(|near| trial.rows.row(near.1));
        quantizer.encode(neighbours, Role::Row, |bytes, _| {
            let mut total = 0.0;
            for ((used, span), &weight) in
                used.iter_mut().zip(quantizer.shape.spans()).zip(quantizer.weights.iter())
            {
                let squares = span.map(|i| (f64::from(own[i]) - f64::from(bytes[i])).powi(2));
                total += f64::from(weight) * squares.sum::<f64>();
                used.push(total / (reach * reach));
            }
        });
    }
    let mut shares = [1.0; _];
    for (share, mut used) in shares.iter_mut().zip(used).filter(|(_, used)| used.len() >= 100) {
        let rank = (QUANTILE * used.len() as f64) as usize;
        *share = used.select_nth_unstable_by(rank, f64::total_cmp).1.min(1.0);
    }
    shares
}
