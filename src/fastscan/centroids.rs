//! The centroids of the cells. They are searched as rows are: by product codes, then by bytes.

use super::bytes::{self, ByteRows, Words};
use super::projection::{FACTOR_BYTES, Projection};
use super::quantizer::{Quantizer, Tables};
use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result, intact};
use crate::kernel::fastscan::{
    BLOCK_ROWS, Estimates, Line, Visit, estimate, lane_minima, list_between, store_row,
};
use crate::kernel::level;

/// Centroids that the quantizer is trained on.
const SAMPLE: usize = 2048;
/// The relative error of a product with a centroid's code.
const ERROR: f32 = 0.03;

#[derive(Clone)]
pub(super) struct Centroids {
    /// These define the centroids.
    pub bytes: ByteRows,
    /// A cell's rank goes by this less twice its centroid's product with the query.
    pub biases: Array<f32>,
    quantizer: Quantizer,
    blocks: Array<Line>,
}

/// One query's estimates of the ranks of all the cells.
#[derive(Default)]
pub(super) struct Ranks {
    pub estimates: Vec<Estimates>,
    tables: Tables,
    visits: Vec<Visit>,
}

impl Ranks {
    /// An estimate that at least `count` are at most, if so many lanes have any. `count` is 1 to 32.
    pub fn bar_for(&self, count: usize) -> f32 {
        let mut minima = lane_minima(level(), &self.estimates);
        minima.select_nth_unstable_by(count - 1, f32::total_cmp).1.min(f32::MAX)
    }

    pub fn list(&self, low: f32, high: f32, cells: &mut Vec<(f32, u32)>) {
        cells.clear();
        list_between(level(), &self.estimates, low, high, cells);
    }
}

impl Centroids {
    /// `bias` is given a cell and its centroid's square.
    pub fn new(
        points: &[f32],
        steps: &Array<f32>,
        bias: impl Fn(usize, f32) -> f32,
        context: &CallContext,
    ) -> Result<Self> {
        let (width, mut rows) = (steps.len(), Buffer::zeroed(points.len())?);
        for (point, row) in points.chunks_exact(width).zip(rows.chunks_exact_mut(width)) {
            bytes::encode(point, 0.0, steps, row);
        }
        let bytes = ByteRows { steps: steps.clone(), rows: rows.freeze() };
        let biases = Array::from_fn(bytes.len(), |cell| bias(cell, bytes.factors(cell)[1]))?;
        let sample = &points[..points.len().min(SAMPLE * width)];
        let quantizer = Quantizer::train(sample, (width - FACTOR_BYTES, width), ERROR, context)?;
        let lines = quantizer.block_lines();
        let mut blocks = Buffer::zeroed(bytes.len().div_ceil(BLOCK_ROWS) * lines)?;
        let (mut codes, mut decoded) = (vec![0; quantizer.subspaces()], vec![0.0; width]);
        for cell in 0..bytes.len().next_multiple_of(BLOCK_ROWS) {
            let factors = match points.get(cell * width..(cell + 1) * width) {
                Some(point) => {
                    [biases[cell], -2.0 * quantizer.encode(point, &mut codes, &mut decoded)]
                }
                None => [f32::INFINITY, 0.0],
            };
            store_row(
                &mut blocks[cell / BLOCK_ROWS * lines..][..lines],
                cell % BLOCK_ROWS,
                factors,
                &codes,
            );
        }
        Ok(Self { bytes, biases, quantizer, blocks: blocks.freeze() })
    }

    pub fn len(&self) -> usize {
        self.biases.len()
    }

    /// The usual error of an estimated rank, for a query and a centroid of length 1.
    pub fn noise(&self) -> f32 {
        2.0 * self.quantizer.noise
    }

    pub fn estimate(&self, along: &[f32], ranks: &mut Ranks) {
        let Ranks { estimates, tables, visits } = ranks;
        self.quantizer.fill(along, tables);
        let blocks = self.len().div_ceil(BLOCK_ROWS);
        visits.clear();
        visits.extend((0..blocks as u32).map(|block| Visit {
            block,
            base: 0.0,
            offset: tables.offset,
        }));
        estimates.resize(blocks, Estimates::default());
        estimate(level(), (&self.blocks, false), &tables.entries, tables.step, visits, estimates);
    }

    /// Replaces the estimates of `cells` by their ranks, and sorts them.
    pub fn rerank(&self, words: &Words, cells: &mut Vec<(f32, u32)>) {
        // Only a damaged file lists a lane past the last cell.
        cells.retain(|&(_, cell)| (cell as usize) < self.len());
        cells.iter().for_each(|&(_, cell)| self.bytes.prefetch(cell as usize));
        for (rank, cell) in cells.iter_mut() {
            *rank = self.biases[*cell as usize] - 2.0 * self.bytes.product(*cell as usize, words);
        }
        cells.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    }

    pub fn bytes(&self) -> usize {
        self.bytes.bytes() + self.biases.bytes() + self.blocks.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        out.array(&self.biases);
        self.bytes.write(out);
        self.quantizer.write(out)?;
        out.array(&self.blocks);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, projection: &Projection) -> Result<Self> {
        let biases = from.array::<f32>()?;
        intact(!biases.is_empty(), "centroids")?;
        let bytes = ByteRows::read(from, biases.len(), projection.width())?;
        let quantizer = Quantizer::read(from, projection.axes())?;
        let blocks = from.shaped(&[biases.len().div_ceil(BLOCK_ROWS), quantizer.block_lines()])?;
        Ok(Self { bytes, biases, quantizer, blocks })
    }
}
