//! The fast path of `nearest(recall=)`: an inverted file of product codes, with a rerank.
//!
//! It proves nothing, and may miss any row. The recall that users are promised comes from audits
//! (`python/robust_ann/recall`). It is made from the rows alone, and never reads the secret tables.
//!
//! | Step | Passes on | Where |
//! |---|---|---|
//! | Project the query onto the PCA axes | | `projection` |
//! | Estimate its distance to every centroid | the cells to probe, nearest first | `centroids` |
//! | Estimate the rows of those, from 4-bit codes of their residuals | a few times k | `quantizer` |
//! | Rerank those by a byte for each axis | a little over k | `bytes`, `rerank` |
//!
//! `probe` and `sweep` run the steps, and the target measures what is left exactly. A row is listed in its
//! nearest cell and in a second one (`build`).

mod build;
mod bytes;
mod centroids;
mod probe;
mod projection;
mod quantizer;
mod rerank;
mod sweep;

use crate::base::{Array, BlobReader, BlobWriter, Result, intact};
use crate::kernel::fastscan::{BLOCK_ROWS, Line};
use crate::space::Rows;
pub use build::bytes_at_most;
use bytes::ByteRows;
use centroids::Centroids;
use projection::Projection;
use quantizer::Quantizer;

/// In `rows`, a lane without a row. Its estimate is infinite.
const NO_ROW: u32 = u32::MAX;

#[derive(Clone)]
pub struct FastScan {
    projection: Projection,
    /// By row number.
    bytes: ByteRows,
    /// The usual error of their product with a unit vector.
    byte_noise: f32,
    centroids: Centroids,
    /// Of the residuals.
    quantizer: Quantizer,
    /// The first block of each cell, and then the number of blocks.
    starts: Array<u32>,
    blocks: Array<Line>,
    /// The row in each lane of each block.
    rows: Array<u32>,
}

impl FastScan {
    fn blocks_of(&self, cell: u32) -> std::ops::Range<u32> {
        self.starts[cell as usize]..self.starts[cell as usize + 1]
    }

    pub fn bytes(&self) -> usize {
        let lists = self.starts.bytes() + self.blocks.bytes() + self.rows.bytes();
        lists + self.projection.bytes() + self.bytes.bytes() + self.centroids.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.projection.write(out)?;
        self.bytes.write(out);
        self.centroids.write(out)?;
        self.quantizer.write(out)?;
        out.array(&self.starts);
        out.array(&self.blocks);
        out.array(&self.rows);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        intact(of.dense().is_some(), "fast path")?;
        let projection = Projection::read(from, of.dim().unwrap_or(0))?;
        let bytes = ByteRows::read(from, of.len(), projection.width())?;
        let centroids = Centroids::read(from, &projection)?;
        let quantizer = Quantizer::read(from, projection.axes())?;
        let starts = from.shaped::<u32>(&[centroids.len() + 1])?;
        intact(starts.is_sorted(), "cells")?;
        let len = starts[centroids.len()] as usize;
        let blocks = from.shaped(&[len, quantizer.block_lines()])?;
        let rows = from.shaped::<u32>(&[len, BLOCK_ROWS])?;
        let known =
            rows.iter().fold(true, |all, &row| all & (row.wrapping_add(1) as usize <= of.len()));
        intact(known, "row number")?;
        Ok(Self {
            projection,
            byte_noise: bytes.noise(),
            bytes,
            centroids,
            quantizer,
            starts,
            blocks,
            rows,
        })
    }
}
