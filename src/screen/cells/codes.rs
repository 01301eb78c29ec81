//! The bytes of rows and of queries, laid out for `kernel::strips`.

use bytemuck::Zeroable;

use super::grid::Grid;
use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result};
use crate::kernel::level;
use crate::kernel::strips::{
    Line, MAX_STAGES, STRIP_ROWS, Stage, score_all, store_query, store_row,
};

/// No distance between bytes comes near this.
const FARTHEST: i32 = 1 << 20;

/// Rows in strips, with an array for each stage, so that a scan reads only the stages it needs.
#[derive(Clone)]
pub(super) struct Strips {
    stages: Vec<(Array<Line>, usize, u32)>,
    pub len: usize,
}

impl Strips {
    /// The first `stages` stages of `len` strips. `row` gives the bytes for each lane that has any.
    pub fn new<'a>(
        grid: &Grid,
        stages: usize,
        len: usize,
        row: impl Fn(usize) -> Option<&'a [i8]> + Sync,
        context: &CallContext,
    ) -> Result<Self> {
        const AT_ONCE: usize = 256;
        let spans: Vec<_> = grid.shape.spans().take(stages).collect();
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
                for at in 0..(len - first).min(AT_ONCE) * STRIP_ROWS {
                    let bytes = row(first * STRIP_ROWS + at);
                    for ((lines, span), &width) in lines.iter_mut().zip(&spans).zip(&widths) {
                        let lines = &mut lines[at / STRIP_ROWS * width..][..width];
                        store_row(bytes.map(|bytes| &bytes[span.clone()]), at % STRIP_ROWS, lines);
                    }
                }
                Ok(())
            },
        )?;
        Ok(Self::of(grid, len, arrays.into_iter().map(Buffer::freeze)))
    }

    fn of(grid: &Grid, len: usize, arrays: impl Iterator<Item = Array<Line>>) -> Self {
        let stage = |(at, lines)| (lines, grid.shape.stages[at] / 4, grid.weights[at]);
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

    /// Sets `scores` to `[query][strip]`, for the strips from `first` on.
    pub fn score(
        &self,
        first: usize,
        queries: &Codes,
        which: std::ops::Range<usize>,
        scores: &mut Vec<Line>,
    ) {
        scores.clear();
        scores.resize(which.len() * (self.len - first), Line::zeroed());
        for (at, codes) in queries.stages.iter().enumerate().take(self.stages()) {
            let (stage, width) = (self.stage(at), self.stage(at).groups + 1);
            let stage = Stage { lines: &stage.lines[first * width..], ..stage };
            score_all(level(), stage, &codes[which.start * width..which.end * width], scores);
        }
    }

    /// The size of one strip that has these stages.
    pub fn bytes(stages: &[usize]) -> usize {
        stages.iter().map(|axes| (axes / 4 + 1) * size_of::<Line>()).sum()
    }

    pub fn write(&self, out: &mut BlobWriter) {
        self.stages.iter().for_each(|(lines, ..)| out.array(lines));
    }

    pub fn read(from: &mut BlobReader, grid: &Grid, stages: usize, len: usize) -> Result<Self> {
        let arrays =
            grid.shape.stages[..stages].iter().map(|axes| from.shaped(&[len, axes / 4 + 1]));
        Ok(Self::of(grid, len, arrays.collect::<Result<Vec<_>>>()?.into_iter()))
    }
}

/// Queries.
pub(super) struct Codes {
    /// For each stage and query: its groups, then the bar that a score must be above.
    pub stages: Vec<Vec<u32>>,
    /// For each query and stage: its base, as `kernel::strips` defines it.
    pub bases: Vec<[i32; MAX_STAGES]>,
    /// For each query: how far a ring may be from it.
    pub reaches: Vec<i32>,
}

impl Codes {
    pub fn new(grid: &Grid, stages: usize, capacity: usize) -> Self {
        let room = |axes: &usize| Vec::with_capacity(capacity * (axes / 4 + 1));
        let stages = grid.shape.stages[..stages].iter().map(room).collect();
        Self { stages, bases: Vec::with_capacity(capacity), reaches: Vec::with_capacity(capacity) }
    }

    pub fn push(&mut self, grid: &Grid, bytes: &[i8]) {
        let (mut bases, mut base) = ([0; MAX_STAGES], 0);
        for (stage, (codes, span)) in self.stages.iter_mut().zip(grid.shape.spans()).enumerate() {
            base += store_query(level(), &bytes[span], codes) * grid.weights[stage] as i32;
            bases[stage] = base;
            codes.push(i32::MIN as u32);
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
    pub fn set_reach(&mut self, grid: &Grid, query: usize, stage: usize, reach: f64) {
        // The cast saturates, and rounds towards 0, which may be upwards.
        let bar = ((f64::from(self.bases[query][stage]) - reach * reach) / 2.0 - 2.0) as i32;
        self.stages[stage][(query + 1) * (grid.shape.stages[stage] / 4 + 1) - 1] = bar as u32;
        if stage + 1 == grid.shape.centre_stages {
            // This cast and the distance in a `Visit` are each off by under 1.
            self.reaches[query] = ((reach + 2.1) as i32).clamp(0, FARTHEST);
        }
    }
}
