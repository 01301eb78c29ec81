//! The screen for dense vectors: an inverted file (IVF) that proves what it skips.
//!
//! Rows are projected onto PCA axes, rounded to bytes, and clustered into cells by k-means. Rows that
//! one scale of bytes cannot serve, such as a tight cluster, form a *region* with axes, a scale and
//! cells of its own. The planner finds the large ones. Smaller clusters are split off here (`clusters`),
//! and share their axes. Most files have one region. Each step of a query passes on fewer rows:
//!
//! | Step | Skips | Proof |
//! |---|---|---|
//! | Extent | regions that are out of reach | `region` |
//! | Voronoi bound | cells that lie too far behind a bisector of the nearest centroids | `voronoi` |
//! | Stages | blocks of 32 rows that are all too far along the axes so far | `kernel::blocks` |
//! | Tail | single rows, along the remaining axes | `quantizer` |
//!
//! All but the first bound a distance between bytes from below. `quantizer` ties that to a Euclidean
//! distance, and `embedding` ties that to the metric. `thresholds` says what a factor c allows. Where
//! no step would skip much, `search/products.rs` takes over. `sieve` lends the stages to hash tables.

mod blocks;
mod build;
mod calibration;
mod centroids;
mod clusters;
mod embedding;
mod kmeans;
mod members;
mod pipeline;
mod probes;
mod quantizer;
mod region;
mod search;
mod shape;
mod sieve;
#[cfg(test)]
mod tests;
mod thresholds;
mod voronoi;

use std::borrow::Cow;
use std::path::Path;

use super::Axes;
use crate::base::{Array, CallContext, Result, require, try_vec};
use crate::space::{Metric, Rows};
use build::{Draft, Recipe};
use embedding::Role;
use members::Members;
pub use pipeline::Work;
use quantizer::Quantizer;
pub use region::Region;
pub use search::search;
pub use shape::Shape;

/// Fewer added rows are measured about as quickly as a region of their own is searched.
const LEAST_BORROWING_ROWS: usize = 128;
/// How often tight clusters are taken out of the same rows, as when one holds a tighter one.
const MOST_SPLITS: usize = 3;

#[derive(Clone, Default)]
pub struct InvertedFile {
    /// Each row is in exactly one.
    pub regions: Vec<Region>,
    /// `[row][axis of the head]`, for `sift`. It is empty unless tables are forced.
    pub heads: Array<u8>,
}

/// What the planner has chosen for an inverted file.
pub struct Blueprint<'a> {
    pub regions: &'a [(Axes, Shape)],
    /// Each row's number in `regions`. It is empty if they are all 0.
    pub assignment: &'a [u8],
    /// Of usual queries. `None` if they want their nearest rows.
    pub radius: Option<f64>,
    /// The bytes that it may take. The shapes must fit them.
    pub memory: usize,
    /// Where the large arrays go, if not into memory.
    pub folder: Option<&'a Path>,
}

impl InvertedFile {
    /// Also returns the work of usual queries.
    pub fn build(
        metric: Metric,
        rows: &Rows,
        blueprint: Blueprint,
        context: &CallContext,
    ) -> Result<(Self, Work)> {
        let Blueprint { regions, assignment, radius, memory, folder } = blueprint;
        let is_whole = [0, rows.len()].contains(&assignment.len())
            && usize::from(assignment.iter().copied().max().unwrap_or(0)) < regions.len();
        require(is_whole && !rows.is_empty(), "each row must have a region")?;
        let mut file = Self::within(memory, |file, splits| {
            let recipe = Recipe { for_nearest: radius.is_none(), folder, splits };
            for (number, (axes, shape)) in regions.iter().enumerate() {
                let is_own =
                    |row: usize| usize::from(assignment.get(row).copied().unwrap_or(0)) == number;
                let model = Quantizer::on(metric, axes, shape.clone())?;
                file.add_regions(&model, Members::among(rows, is_own)?, recipe, context)?;
            }
            Ok(())
        })?;
        let work = calibration::calibrate(&mut file, metric, rows, radius, context)?;
        Ok((file, work))
    }

    /// `fill` is given `Recipe::splits`. No plan can foresee the clusters' size, so they are given up
    /// if they do not fit.
    fn within(memory: usize, fill: impl Fn(&mut Self, usize) -> Result<()>) -> Result<Self> {
        let mut file = Self::default();
        fill(&mut file, MOST_SPLITS)?;
        if file.bytes() > memory && file.regions.iter().any(Region::is_cluster) {
            file = Self::default();
            fill(&mut file, 0)?;
        }
        Ok(file)
    }

    fn add_regions(
        &mut self,
        model: &Quantizer,
        members: Members,
        recipe: Recipe,
        context: &CallContext,
    ) -> Result<()> {
        let mut clusters = Self::default();
        for (quantizer, members) in model.for_regions(members, context)? {
            let own = clusters.split_off_from(quantizer, members, recipe, context)?;
            self.regions.extend(own);
        }
        // The clusters go last, so that twins stay side by side.
        self.regions.extend(clusters.regions);
        Ok(())
    }

    /// Adds regions for the tight clusters among `members`, and returns the region of the rest, if any.
    fn split_off_from(
        &mut self,
        quantizer: Quantizer,
        members: Members,
        recipe: Recipe,
        context: &CallContext,
    ) -> Result<Option<Region>> {
        let mut draft = Draft::new(quantizer.clone(), &members, recipe, kmeans::train, context)?;
        let clusters = if recipe.splits > 0 { draft.take_clusters(context)? } else { Vec::new() };
        let again = Recipe { splits: recipe.splits.saturating_sub(1), ..recipe };
        let taken: usize = clusters.iter().map(Members::len).sum();
        let own = if 2 * taken < members.len() {
            Some(draft.finish(recipe.folder, context)?)
        } else if taken < members.len() {
            // Most cells would be empty. New ones also show the clusters that had to share a cell.
            let rest = draft.rest()?;
            drop(draft);
            self.split_off_from(quantizer.clone(), rest, again, context)?
        } else {
            drop(draft);
            None
        };
        for cluster in clusters {
            let finer = quantizer.for_cluster(&cluster)?;
            let region = self.split_off_from(finer, cluster, again, context)?;
            self.regions.extend(region);
        }
        Ok(own)
    }

    /// For other rows, with the axes of the regions that they lie in.
    pub(super) fn like(
        &self,
        rows: &Rows,
        memory: usize,
        context: &CallContext,
    ) -> Result<Option<Self>> {
        let breadth = |region: &&Region| (!region.is_cluster(), region.order.len());
        let Some(largest) = self.regions.iter().max_by_key(breadth) else {
            return Ok(None);
        };
        let Quantizer { shape, embedding, .. } = &largest.quantizer;
        let fits = rows.dense().is_some() && rows.dim() == Some(embedding.row_dim());
        if !fits || rows.is_empty() || shape.bytes(rows.len(), embedding.dim()) > memory {
            return Ok(None);
        }
        let homes = self.homes(rows, context)?;
        let file = Self::within(memory, |file, splits| {
            let recipe = Recipe { for_nearest: true, folder: None, splits };
            let mut add = |model: &Region, home: Option<u16>| -> Result<()> {
                let members =
                    Members::among(rows, |row| homes.get(row).copied().flatten() == home)?;
                let first = file.regions.len();
                file.add_regions(&model.quantizer, members, recipe, context)?;
                file.regions[first..].iter_mut().for_each(|region| region.shares = model.shares);
                Ok(())
            };
            add(largest, None)?;
            if !homes.is_empty() {
                self.planned().zip(0..).try_for_each(|(model, at)| add(model, Some(at)))?;
            }
            Ok(())
        })?;
        Ok(Some(file).filter(|file| file.bytes() <= memory))
    }

    /// The regions with axes of their own. Other rows find their own tight clusters.
    fn planned(&self) -> impl Iterator<Item = &Region> {
        self.regions.iter().filter(|region| !region.is_cluster())
    }

    /// For each row, the narrowest region whose extent holds it, if that gets enough of the rows.
    /// Empty if there is no choice to make.
    fn homes(&self, rows: &Rows, context: &CallContext) -> Result<Vec<Option<u16>>> {
        if !(2..u16::MAX.into()).contains(&self.planned().count()) || self.is_for_products() {
            return Ok(Vec::new());
        }
        let width = |region: &Region| region.quantizer.embedding.comparable(region.extent.length);
        let mut regions: Vec<_> = self.planned().zip(0..).collect();
        regions.sort_by(|a, b| width(a.0).total_cmp(&width(b.0)));
        let mut homes = try_vec(rows.len())?;
        homes.resize(rows.len(), None);
        for (region, at) in regions {
            context.check()?;
            let (embedding, mut count) = (&region.quantizer.embedding, 0);
            let mut room = embedding.room();
            for (row, home) in homes.iter_mut().enumerate().filter(|(_, home)| home.is_none()) {
                let place = embedding.place(rows.row(row), Role::Row, f64::INFINITY, &mut room);
                *home = (region.gap(place) == 0.0).then_some(at);
                count += usize::from(home.is_some());
            }
            if count < LEAST_BORROWING_ROWS {
                homes.iter_mut().for_each(|home| _ = home.take_if(|home| *home == at));
            }
        }
        Ok(homes)
    }

    pub fn cells(&self) -> usize {
        self.regions.iter().map(Region::cells).sum()
    }

    /// The most that any region has.
    pub fn axes(&self) -> usize {
        self.regions.iter().map(|region| region.quantizer.shape.axes()).max().unwrap_or(0)
    }

    pub fn is_for_products(&self) -> bool {
        self.regions[0].quantizer.embedding.is_lifted()
    }

    /// The `order` of one region after another.
    pub(super) fn order(&self) -> Result<Cow<'_, [u32]>> {
        if let [only] = &self.regions[..] {
            return Ok(Cow::Borrowed(&only.order));
        }
        let mut order = try_vec(self.regions.iter().map(|region| region.order.len()).sum())?;
        self.regions.iter().for_each(|region| order.extend_from_slice(&region.order));
        Ok(Cow::Owned(order))
    }

    pub(super) fn bytes(&self) -> usize {
        let shared = |two: &[Region]| two[1].quantizer.bytes_shared_with(&two[0].quantizer);
        self.regions.iter().map(Region::bytes).sum::<usize>() + self.heads.bytes()
            - self.regions.windows(2).map(shared).sum::<usize>()
    }
}
