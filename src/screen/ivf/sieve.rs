//! Testing scattered rows, such as those that hash tables find, by the bound of the stages.
//!
//! In a block, one row's bytes are spread over many cache lines. So this needs a copy of them in the
//! order of the rows. The bound is that of `quantizer`.

use super::InvertedFile;
use super::embedding::Role;
use super::quantizer::tail_byte;
use super::region::{NO_ROW, Region};
use super::thresholds::Thresholds;
use crate::base::{BlobReader, Buffer, CallContext, Result, intact};
use crate::kernel::{level, prefetch, squared_byte_sum};
use crate::space::{Metric, Row};

/// Fewer rows are measured about as quickly as a query is encoded.
const LEAST_ROWS: usize = 64;
const ROWS_AHEAD: usize = 16;

impl InvertedFile {
    /// Bytes of different regions do not compare.
    fn only_region(&self) -> Option<&Region> {
        self.regions.first().filter(|_| self.regions.len() == 1)
    }

    /// Makes `heads` for a file of so many `rows`, if it can have them and they fit `memory`.
    pub fn add_heads(&mut self, rows: usize, memory: usize, context: &CallContext) -> Result<()> {
        let fits = |region: &&Region| rows * region.quantizer.shape.head() <= memory;
        let Some(region) = self.only_region().filter(fits) else { return Ok(()) };
        let width = region.quantizer.shape.head();
        let mut heads = Buffer::zeroed(rows * width)?;
        for (position, &row) in region.order.iter().enumerate().filter(|(_, row)| **row != NO_ROW) {
            if position % 4096 == 0 {
                context.check()?;
            }
            let head = heads[row as usize * width..][..width].iter_mut();
            head.zip(region.blocks.row(position)).for_each(|(to, byte)| *to = tail_byte(byte));
        }
        self.heads = heads.freeze();
        Ok(())
    }

    pub fn read_heads(&mut self, from: &mut BlobReader, rows: usize) -> Result<()> {
        let width = self.only_region().map_or(0, |region| region.quantizer.shape.head());
        self.heads = from.shaped(&[rows, width])?;
        intact(width > 0, "heads")
    }

    /// Drops some of the `rows` that are beyond `radius` from the query.
    pub fn sift(&self, metric: Metric, query: Row, radius: f64, rows: &mut Vec<usize>) {
        let pays = rows.len() >= LEAST_ROWS && !self.heads.is_empty();
        let Some(region) = self.only_region().filter(|_| pays) else { return };
        let (quantizer, width) = (&region.quantizer, region.quantizer.shape.head());
        quantizer.encode([query].into_iter(), Role::Query, |bytes, encoded| {
            // The bounds of a far query do not hold for every row.
            if quantizer.is_far(encoded.place) {
                return;
            }
            let mut thresholds = Thresholds::new(region, &encoded, 1.0);
            thresholds.set_radius(region, metric, radius);
            let own: Vec<_> = bytes.iter().map(|&byte| tail_byte(byte)).collect();
            let mut passed: Vec<_> = rows.drain(..).map(|row| (row, 0.0)).collect();
            for (stage, span) in quantizer.shape.spans().take(region.blocks.stages()).enumerate() {
                let stored = |row: usize| &self.heads[row * width..][span.clone()];
                let (weight, mut kept) = (f64::from(quantizer.weights[stage]), 0);
                let most = thresholds.stage(region, stage).powi(2);
                for at in 0..passed.len() {
                    if let Some(&(ahead, _)) = passed.get(at + ROWS_AHEAD) {
                        prefetch(stored(ahead), 2);
                    }
                    let (row, square) = passed[at];
                    let added = squared_byte_sum(level(), &own[span.clone()], stored(row));
                    passed[kept] = (row, square + weight * f64::from(added));
                    kept += usize::from(passed[kept].1 <= most);
                }
                passed.truncate(kept);
            }
            rows.extend(passed.into_iter().map(|(row, _)| row));
        });
    }
}
