//! The centres of the cells, and the walls between them.
//!
//! A centre is a vector of bytes, and each row belongs to the centre that is nearest to its own
//! bytes. All of that is integer arithmetic, so it holds exactly. Below, distances are the weighted
//! ones between bytes, on the stages that the centres have.
//!
//! **Wall.** Let row x belong to centre j, and let a be any centre. Then for every q,
//! |q - x| >= (score_a(q) - score_j(q)) / |a - j|.
//!
//! Proof. score_a(y) - score_j(y) is y.(a - j) plus a constant, and is at most 0 at y = x. So at
//! y = q it is at most (q - x).(a - j), and Cauchy-Schwarz ends the proof. The test is
//! `gap > reach * separation`, with no division, so it skips nothing between equal centres.
//!
//! **Ring.** |q - x| >= ||q - j| - |x - j||, by the triangle inequality. Each stage of a centre has
//! an even squared length, so that its scores give those two distances exactly.

use std::ops::Range;

use bytemuck::cast_slice;

use super::codes::{Codes, Strips};
use super::grid::Grid;
use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result};
use crate::kernel::level;
use crate::kernel::strips::{Line, STRIP_ROWS, Walls, lane_maxima, list_above, square};

/// Vectors that are scored together. Their scores should fit the L2 cache.
pub(super) const AT_ONCE: usize = 8;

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

/// A point's nearest centre, and its squared distance from that.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
pub(super) struct Membership {
    pub cell: u32,
    pub square: i32,
}

#[derive(Clone)]
pub(super) struct Centres {
    pub count: usize,
    pub strips: Strips,
}

impl Centres {
    /// `points` must keep to the limits of the stages, as `Grid::encode` does.
    pub fn new(grid: &Grid, points: &mut [i8], context: &CallContext) -> Result<Self> {
        let (stages, width) = (grid.shape.centre_stages, grid.shape.centre_axes());
        for point in points.chunks_exact_mut(width) {
            for span in grid.shape.spans().take(stages) {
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
        Ok(Self {
            count,
            strips: Strips::new(grid, stages, count.div_ceil(STRIP_ROWS), row, context)?,
        })
    }

    /// Sets `scores` to `[query][strip]`, for the strips of centres from `first` on.
    pub fn score(
        &self,
        first: usize,
        codes: &Codes,
        queries: Range<usize>,
        scores: &mut Vec<Line>,
    ) {
        self.strips.score(first, codes, queries, scores);
        for scores in scores.chunks_exact_mut(self.strips.len - first) {
            scores[scores.len() - 1].0[(self.count - 1) % STRIP_ROWS + 1..].fill(i32::MIN);
        }
    }

    /// Fills `out` in parallel, `width` items for each point, from its scores and its base.
    fn for_each_point<'a, T: Send>(
        &self,
        grid: &Grid,
        point: impl Fn(usize) -> &'a [i8] + Sync,
        (out, width): (&mut [T], usize),
        context: &CallContext,
        fill: impl Fn(&[Line], i32, &mut [T]) + Sync,
    ) -> Result<()> {
        const JOB: usize = 2048;
        let last = self.strips.stages() - 1;
        context.map(out.chunks_mut(JOB * width).enumerate().collect(), |(job, out)| {
            let (len, mut scores) = (out.len() / width, Vec::new());
            let mut codes = Codes::new(grid, last + 1, len);
            (0..len).for_each(|i| codes.push(grid, point(job * JOB + i)));
            for (i, out) in out.chunks_exact_mut(width).enumerate() {
                if i % AT_ONCE == 0 {
                    self.score(0, &codes, i..len.min(i + AT_ONCE), &mut scores);
                }
                fill(
                    &scores[i % AT_ONCE * self.strips.len..][..self.strips.len],
                    codes.bases[i][last],
                    out,
                );
            }
            Ok(())
        })?;
        Ok(())
    }

    pub fn assign<'a>(
        &self,
        grid: &Grid,
        len: usize,
        point: impl Fn(usize) -> &'a [i8] + Sync,
        context: &CallContext,
    ) -> Result<Buffer<Membership>> {
        let mut members = Buffer::zeroed(len)?;
        self.for_each_point(grid, point, (&mut members, 1), context, |scores, base, out| {
            let best = lane_maxima(level(), scores).0;
            let lane = (0..STRIP_ROWS).max_by_key(|&lane| best[lane]).unwrap_or(0);
            let strip = scores.iter().position(|line| line.0[lane] == best[lane]).unwrap_or(0);
            out[0] = Membership {
                cell: (strip * STRIP_ROWS + lane) as u32,
                square: base - 2 * best[lane],
            };
        })?;
        Ok(members)
    }

    /// `points` are those that `new` was given.
    pub fn separations(
        &self,
        grid: &Grid,
        points: Points,
        context: &CallContext,
    ) -> Result<Separations> {
        let mut table = Buffer::<[u16; STRIP_ROWS]>::zeroed(self.count * self.strips.len)?;
        let out = (&mut table[..], self.strips.len);
        self.for_each_point(
            grid,
            |centre| points.get(centre),
            out,
            context,
            |scores, base, out| {
                for (out, &score) in
                    out.as_flattened_mut().iter_mut().zip(cast_slice::<_, i32>(scores))
                {
                    // No distance reaches 2^16, and 1.1 more than covers the rounding of float32.
                    *out = ((base.wrapping_sub(score.wrapping_mul(2)) as f32).sqrt() + 1.1) as u16;
                }
            },
        )?;
        Ok(Separations { table: table.freeze(), strips: self.strips.len })
    }
}

/// Sets `best` to the numbers of the `count` highest scores, or of all if there are fewer, from the
/// highest down. Ties go to the lower number.
pub(super) fn highest(scores: &[Line], count: usize, best: &mut Vec<u32>) {
    // The highest score of each lane is a different one, so enough scores reach this bar.
    let mut maxima = lane_maxima(level(), scores).0;
    let bar = match STRIP_ROWS.checked_sub(count) {
        Some(rank) => maxima.select_nth_unstable(rank).1.saturating_sub(1),
        None => i32::MIN,
    };
    best.clear();
    list_above(level(), scores, bar, best);
    let key = |&at: &u32| (!cast_slice::<_, i32>(scores)[at as usize], at);
    if best.len() > count {
        best.select_nth_unstable_by_key(count, key);
        best.truncate(count);
    }
    best.sort_unstable_by_key(key);
}

/// The distance between every two centres, rounded up.
#[derive(Clone)]
pub(super) struct Separations {
    table: Array<[u16; STRIP_ROWS]>,
    strips: usize,
}

impl Separations {
    pub fn of(&self, centre: usize) -> &[[u16; STRIP_ROWS]] {
        &self.table[centre * self.strips..][..self.strips]
    }

    /// The walls of `centre`, where the query has this score, with those from strip `first` on.
    pub fn walls(&self, centre: usize, score: i32, first: usize) -> Walls<'_> {
        Walls { score, separations: &self.of(centre)[first..] }
    }

    pub fn write(&self, out: &mut BlobWriter) {
        out.array(&self.table);
    }

    pub fn read(from: &mut BlobReader, centres: &Centres) -> Result<Self> {
        let strips = centres.strips.len;
        Ok(Self { table: from.shaped(&[centres.count, strips])?, strips })
    }
}
