//! The screen for many vectors: an inverted file (IVF) that proves what it skips.
//!
//! Rows are projected onto PCA axes, rounded to bytes, and clustered into cells by k-means. Each step
//! of a query passes on fewer rows:
//!
//! | Step | Skips | Proof |
//! |---|---|---|
//! | Walls | cells that lie too far behind the wall of the query's own cell | `centres` |
//! | Rings | strips of 32 rows that are too near their centre, or too far from it | `centres` |
//! | Stages | strips whose rows are all too far along the axes so far | `kernel::strips` |
//! | Tail | single rows, along the remaining axes | `grid` |
//!
//! Each bounds a distance between bytes from below, and `grid` ties that to the true distance.
//! `limits` says what a factor c allows. Where no step would skip much, `scan/products.rs` takes over.

mod agenda;
mod build;
mod centres;
mod codes;
mod grid;
mod kmeans;
mod limits;
mod pipeline;
mod scan;
mod survey;
#[cfg(test)]
mod tests;

use super::Axes;
use crate::base::{Array, BlobReader, BlobWriter, CallContext, Result, intact};
use crate::kernel::strips::STRIP_ROWS;
use crate::space::{Metric, Rows};
use centres::{Centres, Points, Separations};
use codes::Strips;
pub use grid::Shape;
use grid::{Errors, Grid};
use limits::Calibration;
pub(super) use scan::scan;
pub use survey::Work;

/// In `order`, a lane without a row.
const NO_ROW: u32 = u32::MAX;
/// The separations take the square of this, times two bytes.
const MAX_CELLS: usize = 1 << 14;

/// Smaller cells leave more lanes empty. More cells than 4 sqrt(n) cost more to rank than they save.
fn cell_count(rows: usize) -> usize {
    let count = (rows / 192).min(4 * rows.isqrt()).clamp(1, MAX_CELLS);
    if count > STRIP_ROWS { count.next_multiple_of(STRIP_ROWS) } else { count }
}

/// The tail is kept unsigned, for `squared_byte_sum`.
fn tail_byte(byte: i8) -> u8 {
    byte as u8 ^ 0x80
}

#[derive(Clone)]
pub struct CellScreen {
    grid: Grid,
    /// The largest error of any row.
    errors: Errors,
    centres: Centres,
    separations: Separations,
    /// The first strip of each cell, and then the number of strips.
    starts: Array<u32>,
    /// The row in each lane of each strip. A cell's rows ascend in distance from its centre.
    pub(super) order: Array<u32>,
    /// The least and the greatest such distance in each strip, rounded outwards.
    rings: Array<[u16; 2]>,
    strips: Strips,
    /// One for each place in `order`.
    tails: Array<u8>,
    /// The rows outside the grid's ball, ascending.
    outside: Array<u32>,
    calibration: Calibration,
}

impl Shape {
    /// The size of a screen of `rows` vectors, at most, if no eighth of them is outside the ball.
    pub fn bytes(&self, rows: usize, dim: usize) -> usize {
        let cells = cell_count(rows);
        self.bytes_with(dim, cells, rows / STRIP_ROWS + cells) + rows / 2
    }

    fn bytes_with(&self, dim: usize, cells: usize, strips: usize) -> usize {
        let strip = Strips::bytes(&self.stages) + size_of::<([u32; STRIP_ROWS], [u16; 2])>();
        let centre_strip = Strips::bytes(&self.stages[..self.centre_stages])
            + cells * size_of::<[u16; STRIP_ROWS]>();
        Grid::bytes(dim, self)
            + strips * (strip + STRIP_ROWS * self.tail)
            + cells.div_ceil(STRIP_ROWS) * centre_strip
            + 4 * cells
    }
}

impl CellScreen {
    /// Also returns the work of usual queries at `radius`, or for their nearest rows if that is `None`.
    pub fn build(
        (metric, rows): (Metric, &Rows),
        axes: &Axes,
        shape: Shape,
        radius: Option<f64>,
        context: &CallContext,
    ) -> Result<(Self, Work)> {
        let train =
            |grid: &_, rows: Points, rng: &mut _| kmeans::train(grid, rows, radius, rng, context);
        let mut screen = Self::on_grid(&Grid::on(axes, shape)?, rows, train, context)?;
        let work = survey::calibrate(&mut screen, metric, rows, radius, context)?;
        Ok((screen, work))
    }

    pub(super) fn like(
        &self,
        rows: &Rows,
        memory: usize,
        context: &CallContext,
    ) -> Result<Option<Self>> {
        let train =
            |grid: &_, rows: Points, rng: &mut _| kmeans::train(grid, rows, None, rng, context);
        let calibration = self.calibration;
        let build = || Ok(Self { calibration, ..Self::on_grid(&self.grid, rows, train, context)? });
        let fits = !rows.is_empty() && self.grid.shape.bytes(rows.len(), self.grid.dim()) <= memory;
        fits.then(build).transpose()
    }

    pub fn cells(&self) -> usize {
        self.centres.count
    }

    fn strips_of(&self, cell: usize) -> std::ops::Range<usize> {
        self.starts[cell] as usize..self.starts[cell + 1] as usize
    }

    pub(super) fn bytes(&self) -> usize {
        let rest = self.grid.shape.bytes_with(self.grid.dim(), self.cells(), self.rings.len());
        rest + self.outside.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.grid.write(out)?;
        out.floats(&self.errors)?;
        out.counts(&[self.cells(), self.rings.len()])?;
        self.centres.strips.write(out);
        self.separations.write(out);
        out.array(&self.starts);
        out.array(&self.order);
        out.array(&self.rings);
        self.strips.write(out);
        out.array(&self.tails);
        out.array(&self.outside);
        self.calibration.write(out)
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        intact(of.is_vectors(), "screen")?;
        let grid = Grid::read(from, of.dim().unwrap_or(0))?;
        let (errors, [count, len], shape) = (from.floats()?, from.counts()?, &grid.shape);
        intact((1..=MAX_CELLS).contains(&count), "number of cells")?;
        let strips = Strips::read(from, &grid, shape.centre_stages, count.div_ceil(STRIP_ROWS))?;
        let centres = Centres { count, strips };
        let separations = Separations::read(from, &centres)?;
        let starts = from.shaped::<u32>(&[count + 1])?;
        intact(starts.is_sorted() && starts[count] as usize == len, "cells")?;
        let order = from.shaped::<u32>(&[len, STRIP_ROWS])?;
        let known =
            order.iter().fold(true, |all, &row| all & (row.wrapping_add(1) as usize <= of.len()));
        intact(known, "row number")?;
        let (rings, strips) =
            (from.shaped(&[len])?, Strips::read(from, &grid, shape.stages.len(), len)?);
        let (tails, outside) = (from.shaped(&[order.len(), shape.tail])?, from.array::<u32>()?);
        intact(outside.iter().all(|&row| (row as usize) < of.len()), "row number")?;
        let calibration = Calibration::read(from)?;
        Ok(Self {
            grid,
            errors,
            centres,
            separations,
            starts,
            order,
            rings,
            strips,
            tails,
            outside,
            calibration,
        })
    }
}
