//! The bytes of rows and of queries, laid out for `kernel::blocks`.

use std::path::Path;

use bytemuck::cast;

use super::quantizer::Quantizer;
use super::shape::Shape;
use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result, Sink};
use crate::kernel::blocks::{BLOCK_ROWS, Line, MAX_STAGES, Stage, store_query, store_row};
use crate::kernel::level;

/// Rows in blocks, with an array for each stage, so that a scan reads only the stages it needs.
#[derive(Clone)]
pub(super) struct Blocks {
    stages: Vec<(Array<Line>, usize, u32)>,
    pub len: usize,
}

impl Blocks {
    fn of(quantizer: &Quantizer, len: usize, arrays: impl Iterator<Item = Array<Line>>) -> Self {
        let stage = |(at, lines)| (lines, quantizer.shape.stages[at] / 4, quantizer.weights[at]);
        Self { stages: arrays.enumerate().map(stage).collect(), len }
    }

    pub fn stages(&self) -> usize {
        self.stages.len()
    }

    #[inline]
    pub fn stage(&self, stage: usize) -> Stage<'_> {
        let (lines, groups, weight) = &self.stages[stage];
        Stage { lines, groups: *groups, weight: *weight }
    }

    /// The bytes of the row at a position.
    pub fn row(&self, position: usize) -> impl Iterator<Item = i8> {
        let (block, lane) = (position / BLOCK_ROWS, position % BLOCK_ROWS);
        let lines = self
            .stages
            .iter()
            .flat_map(move |(lines, groups, _)| &lines[block * (groups + 1)..][..*groups]);
        lines.flat_map(move |line| cast::<_, [i8; 4]>(line.0[lane]))
    }

    pub fn write(&self, out: &mut BlobWriter) {
        self.stages.iter().for_each(|(lines, ..)| out.array(lines));
    }

    pub fn read(
        from: &mut BlobReader,
        quantizer: &Quantizer,
        stages: usize,
        len: usize,
    ) -> Result<Self> {
        let arrays =
            quantizer.shape.stages[..stages].iter().map(|axes| from.shaped(&[len, axes / 4 + 1]));
        Ok(Self::of(quantizer, len, arrays.collect::<Result<Vec<_>>>()?.into_iter()))
    }
}

/// Collects the blocks of rows, a part at a time.
pub(super) struct BlockSink {
    stages: Vec<Sink<Line>>,
    len: usize,
}

impl BlockSink {
    /// For the first `stages` stages of `len` blocks.
    pub fn new(shape: &Shape, stages: usize, len: usize, folder: Option<&Path>) -> Result<Self> {
        let sink = |axes: &usize| Sink::new(len * (axes / 4 + 1), folder);
        Ok(Self { stages: shape.stages[..stages].iter().map(sink).collect::<Result<_>>()?, len })
    }

    /// Appends `len` blocks. `row` gives the bytes for each of their lanes that has any.
    pub fn push<'a>(
        &mut self,
        shape: &Shape,
        len: usize,
        row: impl Fn(usize) -> Option<&'a [i8]> + Sync,
        context: &CallContext,
    ) -> Result<()> {
        const JOB: usize = 256;
        for (sink, span) in self.stages.iter_mut().zip(shape.spans()) {
            let width = span.len() / 4 + 1;
            let mut lines = Buffer::<Line>::zeroed(len * width)?;
            context.map(lines.chunks_mut(JOB * width).enumerate().collect(), |(job, lines)| {
                for (block, lines) in (job * JOB..).zip(lines.chunks_exact_mut(width)) {
                    let bytes = |lane| row(block * BLOCK_ROWS + lane).map(|all| &all[span.clone()]);
                    (0..BLOCK_ROWS).for_each(|lane| store_row(bytes(lane), lane, lines));
                }
                Ok(())
            })?;
            sink.push(&lines)?;
        }
        Ok(())
    }

    pub fn finish(self, quantizer: &Quantizer) -> Result<Blocks> {
        let arrays = self.stages.into_iter().map(Sink::finish).collect::<Result<Vec<_>>>()?;
        Ok(Blocks::of(quantizer, self.len, arrays.into_iter()))
    }
}

pub(super) struct EncodedQueries {
    /// For each stage and query: its groups, then the threshold that a score must be above.
    pub stages: Vec<Vec<u32>>,
    /// For each query and stage: its base, as `kernel::blocks` defines it.
    pub bases: Vec<[i32; MAX_STAGES]>,
}

impl EncodedQueries {
    pub fn new(quantizer: &Quantizer, stages: usize, capacity: usize) -> Self {
        let room = |axes: &usize| Vec::with_capacity(capacity * (axes / 4 + 1));
        let stages = quantizer.shape.stages[..stages].iter().map(room).collect();
        Self { stages, bases: Vec::with_capacity(capacity) }
    }

    pub fn push(&mut self, quantizer: &Quantizer, bytes: &[i8]) {
        let (mut bases, mut base) = ([0; MAX_STAGES], 0);
        for (stage, (encoded, span)) in
            self.stages.iter_mut().zip(quantizer.shape.spans()).enumerate()
        {
            base += store_query(level(), &bytes[span], encoded) * quantizer.weights[stage] as i32;
            bases[stage] = base;
            encoded.push(i32::MIN as u32);
        }
        self.bases.push(bases);
    }

    /// The squared distance that a score stands for, or a little less.
    #[inline]
    pub fn square(&self, query: usize, stage: usize, score: i32) -> i32 {
        self.bases[query][stage].wrapping_sub(score.wrapping_mul(2))
    }

    /// Lets through every row whose bytes are within `reach` of the query's, up to `stage`.
    #[inline]
    pub fn set_reach(&mut self, quantizer: &Quantizer, query: usize, stage: usize, reach: f64) {
        // The cast saturates, and rounds towards 0, which may be upwards.
        let threshold = ((f64::from(self.bases[query][stage]) - reach * reach) / 2.0 - 2.0) as i32;
        self.stages[stage][(query + 1) * (quantizer.shape.stages[stage] / 4 + 1) - 1] =
            threshold as u32;
    }
}
