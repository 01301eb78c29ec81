//! One region of an inverted file: rows that share axes, a scale and centroids.
//!
//! **Extent.** Let no row be longer than N in the frame, and none have a residual above r. A query of
//! length L is at least L - N from every row. If its residual is s > r, then (s - r)^2 of its squared
//! distance from any row lies off the axes, and only the rest along them.

use super::blocks::Blocks;
use super::centroids::Centroids;
use super::embedding::Place;
use super::quantizer::{Encoded, Errors, FLOOR, LENGTH_ERROR, Quantizer};
use super::shape::MAX_CELLS;
use super::voronoi::Voronoi;
use crate::base::{Array, BlobReader, BlobWriter, Result, intact};
use crate::kernel::blocks::{BLOCK_ROWS, MAX_STAGES};
use crate::space::{Metric, Rows};

/// In `order`, a lane without a row.
pub(super) const NO_ROW: u32 = u32::MAX;
/// A length whose square overflowed is at least this.
const HUGE_LENGTH: f64 = 1e150;

/// For each stage, and then for all the axes: the share of the squared radius that few true
/// neighbours exceed by then. With all at 1, the stages use none of c.
pub(super) type Shares = [f64; MAX_STAGES + 1];

/// The most that any row has of each.
#[derive(Clone, Copy, Default)]
pub(super) struct Extent {
    pub length: f64,
    pub residual: f64,
}

#[derive(Clone)]
pub struct Region {
    pub(super) quantizer: Quantizer,
    pub(super) extent: Extent,
    /// The largest error of any row.
    pub(super) errors: Errors,
    pub(super) centroids: Centroids,
    pub(super) voronoi: Voronoi,
    /// The first block of each cell, and then the number of blocks.
    pub(super) starts: Array<u32>,
    /// The row in each lane of each block. A cell's rows ascend in distance from its centroid.
    pub(super) order: Array<u32>,
    /// The least and the greatest such distance in each block, rounded outwards. No bound uses them.
    pub(super) ranges: Array<[u16; 2]>,
    pub(super) blocks: Blocks,
    /// One for each place in `order`.
    pub(super) tails: Array<u8>,
    /// The same, as `Quantizer::shortfall` gives them. Empty in old files, where they are all 0.
    pub shortfalls: Array<u8>,
    /// The rows outside the quantizer's ball, ascending.
    pub(super) outside: Array<u32>,
    pub(super) shares: Shares,
}

impl Region {
    pub fn cells(&self) -> usize {
        self.centroids.count
    }

    pub(super) fn blocks_of(&self, cell: usize) -> std::ops::Range<usize> {
        self.starts[cell] as usize..self.starts[cell + 1] as usize
    }

    /// No row is nearer to the query than this, in the frame.
    #[inline]
    pub(super) fn gap(&self, query: Place) -> f64 {
        let least = query.length.min(HUGE_LENGTH) * (1.0 - LENGTH_ERROR);
        (least - self.extent.length * (1.0 + LENGTH_ERROR) - FLOOR).max(0.0)
    }

    #[inline]
    pub(super) fn is_out_of_reach(&self, metric: Metric, radius: f64, query: Place) -> bool {
        radius < f64::INFINITY
            && self.quantizer.embedding.reach(metric, radius, query) < self.gap(query)
    }

    /// How far along the axes a row within `radius` of a query can be from it, once both are in the
    /// ball. Negative if none can. For a far query, this says nothing of the rows `outside`.
    #[inline]
    pub(super) fn reach(&self, metric: Metric, radius: f64, query: &Encoded) -> f64 {
        let Encoded { place: query, length, residual: [residual, _], .. } = *query;
        let reach = self.quantizer.embedding.reach(metric, radius, query);
        let pulled = self.quantizer.pulled_in(reach, query, length);
        match (residual - self.extent.residual - FLOOR).max(0.0) {
            off if reach < self.gap(query) || pulled < off => -1.0,
            0.0 => pulled,
            // `pulled` has more to spare than this can lose.
            off => (pulled * pulled - off * off).sqrt(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        let Quantizer { shape, embedding, .. } = &self.quantizer;
        let rest = shape.bytes_with(embedding.dim(), self.cells(), self.ranges.len());
        rest + self.voronoi.bytes() + self.outside.bytes() + self.shortfalls.bytes()
    }

    /// Whether it was split off another region, whose axes it has.
    pub fn is_cluster(&self) -> bool {
        self.quantizer.is_for_cluster
    }

    /// The section `ivf-region` or `ivf-cluster`: two arrays, and then those of the older section `cells`.
    /// A twin of the `previous` region leaves out its quantizer, and a cluster with its axes those.
    pub fn write(&self, previous: Option<&Self>, out: &mut BlobWriter) -> Result<()> {
        let shares =
            if self.is_cluster() { Quantizer::shares_axes_with } else { Quantizer::is_twin_of };
        let is_shared =
            previous.is_some_and(|previous| shares(&self.quantizer, &previous.quantizer));
        let (Extent { length, residual }, longest) =
            (self.extent, self.quantizer.embedding.longest);
        out.floats(&[length, residual, longest.unwrap_or(0.0), is_shared.into()])?;
        out.array(&self.voronoi.margins);
        if self.is_cluster() || !is_shared {
            self.quantizer.write(!is_shared, out)?;
        }
        out.floats(&self.errors)?;
        out.counts(&[self.cells(), self.ranges.len()])?;
        self.centroids.blocks.write(out);
        out.array(&self.voronoi.separations);
        out.array(&self.starts);
        out.array(&self.order);
        out.array(&self.ranges);
        self.blocks.write(out);
        out.array(&self.tails);
        out.array(&self.outside);
        out.floats(&self.shares)
    }

    pub fn read(
        from: &mut BlobReader,
        of: &Rows,
        previous: Option<&Self>,
        is_cluster: bool,
    ) -> Result<Self> {
        let ([length, residual, longest, is_shared], margins) = (from.floats()?, from.array()?);
        let longest = (longest > 0.0).then_some(longest);
        let lender = previous.filter(|_| is_shared != 0.0).map(|previous| &previous.quantizer);
        let mut quantizer = match lender {
            _ if is_cluster => Quantizer::read(from, of, longest, lender)?,
            Some(twin) if twin.embedding.is_lifted() && longest.is_some() => {
                twin.with_longest(longest)
            }
            _ => Quantizer::read(from, of, longest, None)?,
        };
        quantizer.is_for_cluster = is_cluster;
        Self::read_rest(from, of, quantizer, Extent { length, residual }, margins)
    }

    pub fn read_shortfalls(&mut self, from: &mut BlobReader) -> Result<()> {
        from.shaped(&[self.order.len()]).map(|shortfalls| self.shortfalls = shortfalls)
    }

    /// Reads the section `cells`, which knows no extent, and ends with a number that is not used.
    pub fn read_cells(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        let quantizer = Quantizer::read(from, of, None, None)?;
        let unknown = Extent { length: f64::INFINITY, residual: f64::INFINITY };
        let region = Self::read_rest(from, of, quantizer, unknown, Array::empty())?;
        from.floats::<1>().map(|_| region)
    }

    fn read_rest(
        from: &mut BlobReader,
        of: &Rows,
        quantizer: Quantizer,
        extent: Extent,
        margins: Array<[u16; BLOCK_ROWS]>,
    ) -> Result<Self> {
        let (errors, [count, len], shape) = (from.floats()?, from.counts()?, &quantizer.shape);
        intact((1..=MAX_CELLS).contains(&count), "number of cells")?;
        let blocks =
            Blocks::read(from, &quantizer, shape.centroid_stages, count.div_ceil(BLOCK_ROWS))?;
        let centroids = Centroids { count, blocks };
        let voronoi = Voronoi::read(from, &centroids, margins)?;
        let starts = from.shaped::<u32>(&[count + 1])?;
        intact(starts.is_sorted() && starts[count] as usize == len, "cells")?;
        let order = from.shaped::<u32>(&[len, BLOCK_ROWS])?;
        let known =
            order.iter().fold(true, |all, &row| all & (row.wrapping_add(1) as usize <= of.len()));
        intact(known, "row number")?;
        let (ranges, blocks) =
            (from.shaped(&[len])?, Blocks::read(from, &quantizer, shape.stages.len(), len)?);
        let (tails, outside) = (from.shaped(&[order.len(), shape.tail])?, from.array::<u32>()?);
        intact(outside.iter().all(|&row| (row as usize) < of.len()), "row number")?;
        let shares = from.floats()?;
        Ok(Self {
            quantizer,
            extent,
            errors,
            centroids,
            voronoi,
            starts,
            order,
            ranges,
            blocks,
            tails,
            shortfalls: Array::empty(),
            outside,
            shares,
        })
    }
}
