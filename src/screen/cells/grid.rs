//! Turning a vector into bytes, with a bound on what was lost.
//!
//! ```text
//! 1. centre and scale it (`Frame`), and pull it into the ball that holds nearly all rows
//! 2. project it onto the PCA axes
//! 3. for each stage of axes, and for the tail: pull it within the limits of the bytes, and round
//! ```
//!
//! **Claim.** Let two vectors be at distance D in the frame, and let their errors at some stage be e
//! and f. Then the weighted distance between their bytes, up to that stage, is at most D + e + f.
//!
//! Proof. Without rounding, each step is a projection onto a convex set, and dropping the later
//! stages is another. None increases a distance. A vector's error bounds how far its bytes are from
//! that exact image, so the triangle inequality ends the proof.
//!
//! The error is the measured rounding to bytes, plus `float_error` times the vector's length after
//! step 1. That covers step 2 (see `projection_error`), and with `CLAMP_ERROR` the float32 steps of
//! 3: under 16 roundings that each move the vector by at most 2^-24 of its length. The axes are
//! orthonormal to 4e-9 (see `Axes`), and the float64 steps are off by under 1e-10 of the
//! length, which that constant and `GROW` cover too. Scaling a vector to length 1 is off by under
//! 1e-12 however near it is to the centre; `Metric::euclidean_reach` has more than that to spare.
//!
//! **Far queries.** Pulling in a query of length L, far beyond the ball's radius N, would leave it near
//! every row, compared with its radius R. But let p be where it lands, and m = L / N. For a row x in
//! the ball, |mp - x|^2 = m |p - x|^2 + (m - 1)(m N^2 - |x|^2) >= m |p - x|^2 + (L - N)^2. So only rows
//! within sqrt((R^2 - (L - N)^2) / m) of p count, and those outside the ball.

use crate::base::{Array, BlobReader, BlobWriter, Buffer, Result, intact, require};
use crate::kernel::strips::{
    MAX_STAGES, MAX_WEIGHT, STAGE_GROUPS, round_stage, round_tail, stage_step, tail_step,
};
use crate::kernel::{AXIS_BLOCK, AxisLine, level, project, projection_error};
use crate::screen::Axes;
use crate::space::{Frame, Metric, Row};

const CLAMP_ERROR: f64 = 2e-6;
/// Covers the rounding of a sum of errors, and of a radius.
const GROW: f64 = 1.0 + 1e-5;
/// Covers any underflow. No step is finer than 1.
const FLOOR: f64 = 1e-6;
/// Covers the rounding of a length, which a far query subtracts from.
const LENGTH_ERROR: f64 = 1e-9;
/// A query is far from this many times the ball's radius.
const FAR: f64 = 1.15;
/// The shares of the rows that the steps and the ball should hold without pulling them in.
const WITHIN_STEPS: f64 = 0.98;
const WITHIN_BALL: f64 = 0.999;
/// The ball holds this share however far out it lies, since a far query measures all the rest.
const ALWAYS_WITHIN_BALL: f64 = 0.98;
/// Vectors that are projected together.
const AT_ONCE: usize = 32;

/// How the axes are divided.
#[derive(Clone, Debug)]
pub struct Shape {
    /// The axes in each stage of the head.
    pub stages: Vec<usize>,
    /// How many of those stages the centres have.
    pub centre_stages: usize,
    /// The axes after the head. They are stored row by row, and may be none.
    pub tail: usize,
}

impl Shape {
    pub fn head(&self) -> usize {
        self.stages.iter().sum()
    }

    pub fn centre_axes(&self) -> usize {
        self.stages[..self.centre_stages].iter().sum()
    }

    pub fn axes(&self) -> usize {
        self.head() + self.tail
    }

    /// Where each stage lies among the axes, and then the tail.
    pub fn spans(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let widths = self.stages.iter().chain([&self.tail]);
        widths.scan(0, |end, width| Some(std::mem::replace(end, *end + width)..*end))
    }

    pub fn is_usable(&self) -> bool {
        self.stages.len() <= MAX_STAGES
            && self.stages.iter().all(|&axes| STAGE_GROUPS.map(|groups| 4 * groups).contains(&axes))
            && (1..=self.stages.len()).contains(&self.centre_stages)
            && self.tail.is_multiple_of(16)
            && self.tail <= 1024
    }
}

/// For each stage, and then for all the axes: the error of a vector cut off there.
pub type Errors = [f64; MAX_STAGES + 1];

pub struct Encoded<'a> {
    pub bytes: &'a [i8],
    pub errors: Errors,
    /// In the frame, before the vector was pulled into the ball.
    pub length: f64,
}

#[derive(Clone)]
pub struct Grid {
    pub shape: Shape,
    /// Its unit is the finest step that a stage can have.
    frame: Frame,
    ball: f64,
    /// `[block of axes][coordinate]`, padded with zeros.
    axes: Array<AxisLine>,
    /// The squared step of each stage, and then of the tail.
    pub weights: Array<u32>,
}

/// A size that a `share` of `sizes` are within, unless they are wild; and the `least` share anyway.
fn covering(mut sizes: Vec<f64>, share: f64, least: f64) -> f64 {
    sizes.sort_unstable_by(f64::total_cmp);
    let quantile = |share: f64| sizes[(share * sizes.len() as f64) as usize];
    let usual = quantile(0.75);
    let tame = if usual > 0.0 { 2.0 * usual } else { f64::INFINITY };
    quantile(share).min(tame).max(quantile(least))
}

impl Grid {
    /// A grid that is of no use until it is `fitted`.
    pub fn on(axes: &Axes, shape: Shape) -> Result<Self> {
        require(shape.is_usable(), "the stages are not usable")?;
        let dim = axes.dim();
        let mut lines = Buffer::<AxisLine>::zeroed(shape.axes().div_ceil(AXIS_BLOCK) * dim)?;
        for (axis, direction) in axes.directions().take(shape.axes()).enumerate() {
            for (line, &x) in lines[axis / AXIS_BLOCK * dim..].iter_mut().zip(direction) {
                line[axis % AXIS_BLOCK] = x as f32;
            }
        }
        let (frame, axes) = (axes.frame().clone(), lines.freeze());
        Ok(Self { shape, frame, ball: 0.0, axes, weights: Array::empty() })
    }

    /// The same axes, with steps and a ball that suit `sample`, which must have a row.
    pub fn fitted<'a>(&self, sample: impl ExactSizeIterator<Item = Row<'a>>) -> Result<Self> {
        // Any larger ball could overflow float32.
        let mut grid = Self { ball: 1e15, ..self.clone() };
        let (mut steps, mut lengths) = (vec![vec![]; self.shape.stages.len() + 1], vec![]);
        grid.project(sample, |along, length| {
            lengths.push(length.min(grid.ball));
            for (stage, span) in self.shape.spans().enumerate() {
                let step = if stage < self.shape.stages.len() { stage_step } else { tail_step };
                steps[stage].push(step(&along[span]).into());
            }
        });
        let steps: Vec<_> =
            steps.into_iter().map(|steps| covering(steps, WITHIN_STEPS, 0.0)).collect();
        let unit = steps.iter().copied().fold(0.0, f64::max) / f64::from(MAX_WEIGHT).sqrt();
        let unit = if (self.frame.scale / unit).is_normal() { unit } else { 1.0 };
        let weight =
            |stage: usize| ((steps[stage] / unit).powi(2).ceil() as u32).clamp(1, MAX_WEIGHT);
        grid.weights = Array::from_fn(steps.len(), weight)?;
        grid.frame.scale /= unit;
        grid.ball =
            (covering(lengths, WITHIN_BALL, ALWAYS_WITHIN_BALL) / unit * GROW).clamp(1.0, 1e15);
        Ok(grid)
    }

    pub fn frame(&self) -> &Frame {
        &self.frame
    }

    pub fn dim(&self) -> usize {
        self.frame.dim()
    }

    /// Steps 1 and 2. Calls `each` with every row's coordinates and length in turn.
    fn project<'a>(
        &self,
        mut rows: impl ExactSizeIterator<Item = Row<'a>>,
        mut each: impl FnMut(&mut [f32], f64),
    ) {
        let (dim, most) = (self.dim(), rows.len().min(AT_ONCE));
        let (mut placed, mut singles) = (vec![0.0; dim], vec![0.0; most * dim]);
        let blocks = self.axes.len() / dim;
        let mut along = vec![[0.0; AXIS_BLOCK]; most * blocks];
        while rows.len() > 0 {
            let (count, mut lengths) = (rows.len().min(most), [0.0; AT_ONCE]);
            for (i, row) in rows.by_ref().take(count).enumerate() {
                lengths[i] = self.frame.place_in_ball(row, self.ball, &mut placed);
                singles[i * dim..].iter_mut().zip(&placed).for_each(|(to, &x)| *to = x as f32);
            }
            let along = &mut along[..count * blocks];
            project(level(), &self.axes, dim, &singles[..count * dim], along);
            for (along, length) in along.chunks_exact_mut(blocks).zip(lengths) {
                each(along.as_flattened_mut(), length);
            }
        }
    }

    /// Calls `each` on the rows in turn.
    pub fn encode<'a>(
        &self,
        rows: impl ExactSizeIterator<Item = Row<'a>>,
        mut each: impl FnMut(Encoded),
    ) {
        let float_error = projection_error(self.dim(), self.shape.axes()) + CLAMP_ERROR;
        let factor = |&weight: &u32| f64::from(weight).sqrt().recip() as f32;
        let factors: Vec<_> = self.weights.iter().map(factor).collect();
        let mut bytes = vec![0; self.shape.axes()];
        self.project(rows, |along, length| {
            let (mut errors, mut square) = (Errors::default(), 0.0);
            for (stage, span) in self.shape.spans().enumerate() {
                let round = if stage < self.shape.stages.len() { round_stage } else { round_tail };
                let added =
                    round(level(), &mut along[span.clone()], factors[stage], &mut bytes[span]);
                square += f64::from(added) * f64::from(self.weights[stage]);
                errors[stage] =
                    (square.sqrt() + float_error * length.min(self.ball)) * GROW + FLOOR;
            }
            each(Encoded { bytes: &bytes, errors, length });
        });
    }

    pub fn is_outside(&self, length: f64) -> bool {
        length > self.ball
    }

    /// Whether `reach` leaves out the rows that are outside the ball, for a query of this length. Beyond
    /// the upper end, the length is known too roughly to subtract the ball from it.
    pub fn is_far(&self, length: f64) -> bool {
        (FAR * self.ball..1e9 * self.ball).contains(&length)
    }

    /// How far the image of a row within `radius` of a query can be from the query's image.
    #[inline]
    pub fn reach(&self, metric: Metric, radius: f64, length: f64) -> f64 {
        let reach = metric.euclidean_reach(radius, self.dim()) * self.frame.scale;
        if !self.is_far(length) {
            return reach * GROW;
        }
        let beyond = length * (1.0 - LENGTH_ERROR) - self.ball;
        ((reach * reach - beyond * beyond).max(0.0) * self.ball / length).sqrt() * GROW
    }

    pub fn bytes(dim: usize, shape: &Shape) -> usize {
        dim * (size_of::<f64>() + size_of::<f32>() * shape.axes().next_multiple_of(AXIS_BLOCK))
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        let Shape { stages, centre_stages, tail } = &self.shape;
        out.array(&Array::from_fn(stages.len(), |stage| stages[stage] as u32)?);
        out.counts(&[*centre_stages, *tail])?;
        self.frame.write(out)?;
        out.floats(&[self.ball])?;
        out.array(&self.axes);
        out.array(&self.weights);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, dim: usize) -> Result<Self> {
        let stages =
            from.array::<u32>()?.iter().take(MAX_STAGES + 1).map(|&x| x as usize).collect();
        let [centre_stages, tail] = from.counts()?;
        let shape = Shape { stages, centre_stages, tail };
        intact(shape.is_usable(), "stages")?;
        let (frame, [ball]) = (Frame::read(from, dim)?, from.floats()?);
        let axes = from.shaped(&[shape.axes().div_ceil(AXIS_BLOCK), dim])?;
        let weights = from.shaped(&[shape.stages.len() + 1])?;
        intact(weights.iter().all(|weight| (1..=MAX_WEIGHT).contains(weight)), "weights")?;
        Ok(Self { shape, frame, ball, axes, weights })
    }
}
