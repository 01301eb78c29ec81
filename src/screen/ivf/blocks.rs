//! The bytes of rows and of queries, laid out for `kernel::blocks`.

use std::path::Path;

use bytemuck::{Zeroable, cast};

use super::quantizer::Quantizer;
use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result, Sink};
use crate::kernel::blocks::{
    BLOCK_ROWS, Line, MAX_STAGES, Stage, score_all, store_query, store_row,
};
use crate::kernel::level;

/// No distance between bytes comes near this.
const FARTHEST: i32 = 1 << 20;

/// Rows in blocks, with an array for each stage, so that a scan reads only the stages it needs.
#[derive(Clone)]
pub(super) struct Blocks {
    stages: Vec<(Array<Line>, usize, u32)>,
    pub len: usize,
}

impl Blocks {
    /// The first `stages` stages of `len` blocks. `row` gives the bytes for each lane that has any.
    pub fn new<'a>(
        quantizer: &Quantizer,
        stages: usize,
        len: usize,
        row: impl Fn(usize) -> Option<&'a [i8]> + Sync,
        context: &CallContext,
    ) -> Result<Self> {
        const AT_ONCE: usize = 256;
        let spans: Vec<_> = quantizer.shape.spans().take(stages).collect();
        let widths: Vec<_> = spans.iter().map(|span| span.len() / 4 + 1).collect();
        let mut arrays: Vec<Buffer<Line>> =
            widths.iter().map(|width| Buffer::zeroed(len * width)).collect::<Result<_>>()?;
        let mut pieces: Vec<_> = arrays
            .iter_mut()
            .zip(&widths)
            .map(|(lines, width)| lines.chunks_mut(AT_ONCE * width))
            .collect();
        let job = |first| (first, pieces.iter_mut().filter_map(Iterator::next).collect());
        context.map(
            (0..len).step_by(AT_ONCE).map(job).collect(),
            |(first, mut lines): (_, Vec<_>)| {
                for at in 0..(len - first).min(AT_ONCE) * BLOCK_ROWS {
                    let bytes = row(first * BLOCK_ROWS + at);
                    for ((lines, span), &width) in lines.iter_mut().zip(&spans).zip(&widths) {
                        let lines = &mut lines[at / BLOCK_ROWS * width..][..width];
                        store_row(bytes.map(|bytes| &bytes[span.clone()]), at % BLOCK_ROWS, lines);
                    }
                }
                Ok(())
            },
        )?;
        Ok(Self::of(quantizer, len, arrays.into_iter().map(Buffer::freeze)))
    }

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

    /// Sets `scores` to `[query][block]`, for the blocks from `first` on.
    pub fn score(
        &self,
        first: usize,
        queries: &EncodedQueries,
        which: std::ops::Range<usize>,
        scores: &mut Vec<Line>,
    ) {
        scores.resize(which.len() * (self.len - first), Line::zeroed());
        for (at, encoded) in queries.stages.iter().enumerate().take(self.stages()) {
            let (stage, width) = (self.stage(at), self.stage(at).groups + 1);
            let stage = Stage { lines: &stage.lines[first * width..], ..stage };
            score_all(
                level(),
                stage,
                at == 0,
                &encoded[which.start * width..which.end * width],
                scores,
            );
        }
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
    pub fn new(quantizer: &Quantizer, len: usize, folder: Option<&Path>) -> Result<Self> {
        let sink = |axes: &usize| Sink::new(len * (axes / 4 + 1), folder);
        Ok(Self { stages: quantizer.shape.stages.iter().map(sink).collect::<Result<_>>()?, len })
    }

    pub fn push(&mut self, part: &Blocks) -> Result<()> {
        self.stages
            .iter_mut()
            .zip(&part.stages)
            .try_for_each(|(sink, (lines, ..))| sink.push(lines))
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
    /// For each query: how far a range may be from it.
    pub reaches: Vec<i32>,
}

impl EncodedQueries {
    pub fn new(quantizer: &Quantizer, stages: usize, capacity: usize) -> Self {
        let room = |axes: &usize| Vec::with_capacity(capacity * (axes / 4 + 1));
        let stages = quantizer.shape.stages[..stages].iter().map(room).collect();
        Self { stages, bases: Vec::with_capacity(capacity), reaches: Vec::with_capacity(capacity) }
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
        self.reaches.push(FARTHEST);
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
        if stage + 1 == quantizer.shape.centroid_stages {
            // This cast and the distance in a `Probe` are each off by under 1.
            self.reaches[query] = ((reach + 2.1) as i32).clamp(0, FARTHEST);
        }
    }
}
