//! The centroids of the cells: the coarse quantizer.
//!
//! A centroid is a vector of bytes, and each row belongs to the centroid that is nearest to its own
//! bytes. All of that is integer arithmetic, so it holds exactly. Distances to centroids are the
//! weighted ones between bytes, on the stages that the centroids have.
//!
//! Each stage of a centroid has an even squared length, so that its scores give those distances exactly.

use std::ops::Range;

use bytemuck::{Zeroable, cast_slice};

use super::blocks::{BlockSink, Blocks, EncodedQueries};
use super::quantizer::Quantizer;
use crate::base::{Buffer, CallContext, Result};
use crate::kernel::blocks::{
    BLOCK_ROWS, Line, OFFSET, Stage, first_above, list_above, reached_by, score_all, square,
};
use crate::kernel::{level, prefetch};

/// Vectors that are scored together. Their scores should fit the L2 cache.
pub(super) const AT_ONCE: usize = 8;
/// Points may be scattered, so each is prefetched this many points before it is encoded.
const POINTS_AHEAD: usize = 16;

/// Vectors of bytes, one after another.
#[derive(Clone, Copy)]
pub(super) struct Points<'a> {
    pub bytes: &'a [i8],
    pub width: usize,
}

impl<'a> Points<'a> {
    pub fn len(self) -> usize {
        self.bytes.len() / self.width
    }

    pub fn get(self, point: usize) -> &'a [i8] {
        &self.bytes[point * self.width..][..self.width]
    }
}

/// A point's nearest centroid, and its squared distance from that.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Membership {
    pub cell: u32,
    pub square: i32,
}

#[derive(Clone)]
pub(super) struct Centroids {
    pub count: usize,
    pub blocks: Blocks,
}

impl Centroids {
    /// `points` must keep to the limits of the stages, as `Quantizer::encode` does.
    pub fn new(quantizer: &Quantizer, points: &mut [i8], context: &CallContext) -> Result<Self> {
        let (stages, width) = (quantizer.shape.centroid_stages, quantizer.shape.centroid_axes());
        for point in points.chunks_exact_mut(width) {
            for span in quantizer.shape.spans().take(stages) {
                let bytes = &mut point[span];
                if square(bytes) % 2 == 1
                    && let Some(odd) = bytes.iter_mut().find(|byte| **byte % 2 != 0)
                {
                    *odd -= odd.signum();
                }
            }
        }
        let points = Points { bytes: points, width };
        let (count, row) = (points.len(), |at| (at < points.len()).then(|| points.get(at)));
        let len = count.div_ceil(BLOCK_ROWS);
        let mut blocks = BlockSink::new(&quantizer.shape, stages, len, None)?;
        blocks.push(&quantizer.shape, len, row, context)?;
        Ok(Self { count, blocks: blocks.finish(quantizer)? })
    }

    /// Sets `scores` to `[query][block]`, for the blocks of centroids from `first` on.
    pub fn score(
        &self,
        first: usize,
        encoded: &EncodedQueries,
        queries: Range<usize>,
        scores: &mut Vec<Line>,
    ) {
        scores.resize(queries.len() * (self.blocks.len - first), Line::zeroed());
        for (at, encoded) in encoded.stages.iter().enumerate().take(self.blocks.stages()) {
            let (stage, width) = (self.blocks.stage(at), self.blocks.stage(at).groups + 1);
            let stage = Stage { lines: &stage.lines[first * width..], ..stage };
            let encoded = &encoded[queries.start * width..queries.end * width];
            score_all(level(), stage, at == 0, encoded, scores);
        }
        for scores in scores.chunks_exact_mut(self.blocks.len - first) {
            scores[scores.len() - 1].0[(self.count - 1) % BLOCK_ROWS + 1..].fill(i32::MIN);
        }
    }

    /// What a centroid of zeros would score for any query.
    pub fn score_of_origin(&self) -> i32 {
        (0..self.blocks.stages()).map(|stage| OFFSET * self.blocks.stage(stage).weight as i32).sum()
    }

    /// Fills `out` in parallel, `width` items for each point, from its scores and its base.
    pub fn for_each_point<'a, T: Send>(
        &self,
        quantizer: &Quantizer,
        point: impl Fn(usize) -> &'a [i8] + Sync,
        (out, width): (&mut [T], usize),
        context: &CallContext,
        fill: impl Fn(&[Line], i32, &mut [T]) + Sync,
    ) -> Result<()> {
        const JOB: usize = 2048;
        let last = self.blocks.stages() - 1;
        context.map(out.chunks_mut(JOB * width).enumerate().collect(), |(job, out)| {
            let (len, mut scores) = (out.len() / width, Vec::new());
            let mut encoded = EncodedQueries::new(quantizer, last + 1, len);
            for i in 0..len {
                prefetch(point(job * JOB + (i + POINTS_AHEAD).min(len - 1)), usize::MAX);
                encoded.push(quantizer, point(job * JOB + i));
            }
            for (i, out) in out.chunks_exact_mut(width).enumerate() {
                if i % AT_ONCE == 0 {
                    self.score(0, &encoded, i..len.min(i + AT_ONCE), &mut scores);
                }
                let own = &scores[i % AT_ONCE * self.blocks.len..][..self.blocks.len];
                fill(own, encoded.bases[i][last], out);
            }
            Ok(())
        })?;
        Ok(())
    }

    /// `observe` sees each point's nearest centroid, and all its scores.
    pub fn assign<'a>(
        &self,
        quantizer: &Quantizer,
        len: usize,
        point: impl Fn(usize) -> &'a [i8] + Sync,
        observe: impl Fn(usize, &[Line]) + Sync,
        context: &CallContext,
    ) -> Result<Buffer<Membership>> {
        let mut members = Buffer::zeroed(len)?;
        self.for_each_point(quantizer, point, (&mut members, 1), context, |scores, base, out| {
            let best = reached_by(level(), scores, 1);
            let cell = first_above(level(), scores, best.saturating_sub(1));
            observe(cell, scores);
            out[0] = Membership { cell: cell as u32, square: base - 2 * best };
        })?;
        Ok(members)
    }
}

/// For each of the `centres`, the points that are nearest to it. Without centres, all form one group.
pub(super) fn group<'a>(
    quantizer: &Quantizer,
    centres: &[i8],
    len: usize,
    point: impl Fn(usize) -> &'a [i8] + Sync,
    context: &CallContext,
) -> Result<Vec<Vec<usize>>> {
    if centres.is_empty() {
        return Ok(vec![(0..len).collect()]);
    }
    let centres = Centroids::new(quantizer, &mut centres.to_vec(), context)?;
    let homes = centres.assign(quantizer, len, point, |_, _| (), context)?;
    let mut groups = vec![Vec::new(); centres.count];
    homes.iter().enumerate().for_each(|(at, home)| groups[home.cell as usize].push(at));
    Ok(groups)
}

/// Sets `best` to the numbers of the `count` highest scores, or of all if there are fewer, from the
/// highest down. Ties go to the lower number.
pub(super) fn highest(scores: &[Line], count: usize, best: &mut Vec<u32>) {
    best.clear();
    let threshold = reached_by(level(), scores, count).saturating_sub(1);
    if count == 1 {
        return best.push(first_above(level(), scores, threshold) as u32);
    }
    list_above(level(), scores, threshold, best);
    let key = |&at: &u32| (!cast_slice::<_, i32>(scores)[at as usize], at);
    if best.len() > count {
        best.select_nth_unstable_by_key(count, key);
        best.truncate(count);
    }
    best.sort_unstable_by_key(key);
}
