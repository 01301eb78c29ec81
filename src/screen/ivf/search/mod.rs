//! One search for a batch of queries, over all the regions of some inverted files.
//!
//! ```text
//! in rounds, each query takes the most promising of the regions that its radius still reaches:
//!     for each query:
//!         score the centroids of its regions
//!         if it wants its nearest rows: probe a few cells of each region now, to get a radius
//!         list the other cells that the Voronoi bound leaves open
//!     for each cell: probe it with the queries that listed it, reading it once for every 256
//!     multiply every row with the queries that the cells cannot help
//! ```
//!
//! **With c above 1, a query gets the same answer in any batch and on any CPU.** Its first probes in a
//! round involve no other query. Its thresholds are then frozen, and the bounds are integers, so the
//! same rows pass the stages whoever shares a chunk. Of those it keeps the k nearest, whatever their
//! order, because only exact skips follow. A query that the cells cannot help gives up c, since
//! products are exact. This rests on `Quantizer::encode` giving a query the same bytes in any batch, and
//! on `Target::tighten` between rounds.

mod encoder;
mod products;
mod rerank;
mod scan;

use super::InvertedFile;
use super::embedding::{Place, Role};
use super::pipeline::{Pipeline, Work};
use super::region::Region;
use crate::base::{CallContext, Result};
use crate::screen::Target;
use crate::space::{Metric, Rows};
use encoder::Encoder;
use scan::Scan;

/// A round takes the regions whose promise is within this share of the best one's.
const ROUND_WIDTH: f64 = 0.4;

/// What the scans of all regions share.
struct Search<'a, T> {
    metric: Metric,
    queries: &'a Rows,
    target: &'a mut T,
    context: &'a CallContext<'a>,
    encoder: Encoder<'a>,
    pipeline: Pipeline,
    /// Whether the first round is over.
    is_late: bool,
}

/// A region, and how the target knows it.
#[derive(Clone, Copy)]
struct Site<'a> {
    region: &'a Region,
    file: usize,
    /// No row before this position in the region's `order` is wanted. It is 0 except in a self-join,
    /// which never searches for the nearest.
    first_position: usize,
}

/// A region that a query has yet to search.
struct Pending {
    site: usize,
    place: Place,
    /// The nearest that its rows can be, as `Embedding::comparable` has it.
    promise: f64,
}

/// Offers `target` the rows that it can want, each once. It is turned to each file by its number.
pub fn search(
    files: &[&InvertedFile],
    metric: Metric,
    queries: &Rows,
    target: &mut impl Target,
    context: &CallContext,
) -> Result<Work> {
    let mut sites = Vec::new();
    for (file, InvertedFile { regions }) in files.iter().enumerate() {
        let mut first_position = target.first_position();
        for region in regions {
            if first_position < region.order.len() {
                sites.push(Site { region, file, first_position });
            }
            first_position = first_position.saturating_sub(region.order.len());
        }
    }
    let mut search = Search {
        metric,
        queries,
        target,
        context,
        encoder: Encoder::new(queries),
        pipeline: Pipeline::take(),
        is_late: false,
    };
    match sites[..] {
        [only] => search.round(vec![(only, (0..queries.len()).collect())])?,
        _ => search.in_rounds(&sites)?,
    }
    Ok(Work { queries: queries.len(), ..search.pipeline.finish() })
}

impl<T: Target> Search<'_, T> {
    /// For each query, the regions that its radius reaches.
    fn pending(&self, sites: &[Site]) -> Result<Vec<Vec<Pending>>> {
        let mut pending: Vec<Vec<_>> = (0..self.queries.len()).map(|_| Vec::new()).collect();
        let mut norms = vec![None; pending.len()];
        for (site, Site { region, .. }) in sites.iter().enumerate() {
            self.context.check()?;
            let embedding = &region.quantizer.embedding;
            let mut room = embedding.room();
            for (query, pending) in pending.iter_mut().enumerate() {
                let row = self.queries.row(query);
                // A lifted query is seldom outside an extent, so only its own length is worth knowing.
                let place = if embedding.is_lifted() {
                    Place { length: 0.0, norm: *norms[query].get_or_insert_with(|| row.length()) }
                } else {
                    embedding.place(row, Role::Query, f64::INFINITY, &mut room)
                };
                if !region.is_out_of_reach(self.metric, self.target.radius(query), place) {
                    let promise = embedding.comparable(region.gap(place));
                    pending.push(Pending { site, place, promise });
                }
            }
        }
        Ok(pending)
    }

    fn in_rounds(&mut self, sites: &[Site]) -> Result<()> {
        let (mut pending, falls) = (self.pending(sites)?, self.target.nearest().is_some());
        while pending.iter().any(|pending| !pending.is_empty()) {
            let mut round: Vec<_> = sites.iter().map(|&site| (site, Vec::new())).collect();
            for (query, pending) in pending.iter_mut().enumerate() {
                let radius = self.target.radius(query);
                pending.retain(|each| {
                    !sites[each.site].region.is_out_of_reach(self.metric, radius, each.place)
                });
                let best = pending.iter().map(|each| each.promise).fold(f64::INFINITY, f64::min);
                let waits =
                    |each: &Pending| falls && each.promise > best + ROUND_WIDTH * best.abs();
                let taken = pending.extract_if(.., |each| !waits(each));
                taken.for_each(|each| round[each.site].1.push(query));
            }
            round.retain(|(_, queries)| !queries.is_empty());
            self.round(round)?;
            self.target.tighten();
            self.is_late = true;
        }
        Ok(())
    }

    /// Searches each site for its queries, which ascend.
    fn round(&mut self, sites: Vec<(Site, Vec<usize>)>) -> Result<()> {
        let scans = sites.into_iter().map(|(site, queries)| Scan::new(site, queries, self));
        let (mut scans, mut turns) = (scans.collect::<Result<Vec<_>>>()?, Vec::new());
        for query in 0..self.queries.len() {
            turns.clear();
            for (at, scan) in scans.iter_mut().enumerate().filter(|(_, scan)| scan.is_next(query)) {
                turns.push((scan.rank_centroids(self)?, at));
            }
            turns.sort_by(|a, b| a.0.total_cmp(&b.0));
            turns.iter().try_for_each(|&(_, at)| scans[at].probe_nearest(self))?;
            turns.iter().try_for_each(|&(_, at)| scans[at].list_probes(self))?;
        }
        scans.into_iter().try_for_each(|scan| scan.finish(self))
    }
}
