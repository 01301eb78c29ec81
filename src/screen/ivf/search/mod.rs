//! One search for a batch of queries, over all the regions of some inverted files.
//!
//! ```text
//! in `rounds`, each query takes the most promising of the regions that its radius still reaches:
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
mod rounds;
mod scan;

use super::InvertedFile;
use super::pipeline::{Pipeline, Work};
use super::region::Region;
use crate::base::{CallContext, Result};
use crate::screen::Target;
use crate::space::{Metric, Rows};
use encoder::Encoder;
use scan::Scan;

/// What the scans of all regions share.
struct Search<'a, T> {
    metric: Metric,
    queries: &'a Rows,
    target: &'a mut T,
    context: &'a CallContext<'a>,
    encoder: Encoder<'a>,
    pipeline: Pipeline,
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

/// Offers `target` the rows that it can want, each once. It is turned to each file by its number.
pub fn search(
    files: &[&InvertedFile],
    metric: Metric,
    queries: &Rows,
    target: &mut impl Target,
    context: &CallContext,
) -> Result<Work> {
    let mut sites = Vec::new();
    for (file, InvertedFile { regions, .. }) in files.iter().enumerate() {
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
    };
    match sites[..] {
        [] => {}
        [only] => search.round(vec![(only, (0..queries.len()).collect())])?,
        _ => search.in_rounds(&sites)?,
    }
    Ok(Work { queries: queries.len(), ..search.pipeline.finish() })
}

impl<T: Target> Search<'_, T> {
    /// Searches each site for its queries, which ascend.
    fn round(&mut self, sites: Vec<(Site, Vec<usize>)>) -> Result<()> {
        let scans = sites.into_iter().map(|(site, queries)| {
            self.context.check().and_then(|()| Scan::new(site, queries, self))
        });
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
