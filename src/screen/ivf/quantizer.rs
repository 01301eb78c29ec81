//! Turning a vector into bytes, with a bound on what was lost.
//!
//! ```text
//! 1. place it in the frame (`embedding`), and pull it into the ball that holds nearly all rows
//! 2. project it onto the PCA axes
//! 3. for each stage of axes, and for the tail: pull it within the limits of the bytes, and round
//! ```
//!
//! **Claim.** Let two vectors be at distance D after step 2, and let their errors at some stage be e and
//! f. Then the weighted distance between their bytes, up to that stage, is at most D + e + f. And D is
//! at most their distance in the frame.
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
//! every row, compared with its radius R. So it is replaced by a point p of a length P up to N, in the
//! same direction, and the claim is used for p. Let m = L / P. For every row x,
//!
//! ```text
//! |mp - x|^2 = m |p - x|^2 + (L - P)(L - N^2 / P) + (m - 1)(N^2 - |x|^2).
//! ```
//!
//! Call N^2 - |x|^2 the row's *shortfall*, and let s be (1 - 1 / m) times that. If x is within R, then
//!
//! ```text
//! |p - x|^2 + s <= r^2,  where r^2 = (R^2 - (L - P)(L - N^2 / P)) / m.
//! ```
//!
//! In the ball s is not negative, so the stages may use r as the radius. A single row is tested more
//! sharply: if its bytes are at a distance b <= |p - x| + e from those of p, then b^2 + s <= (r + e)^2.
//! The rows outside the ball are all measured.
//!
//! P stays above N^2 / L, so that what is taken from R^2 is positive and grows with L, and is at least
//! `LEAST_FAR_LENGTH` times N. Within those limits, it is lowered until step 3 need not move p.
//!
//! **Residual.** After step 1 a vector is its projection plus a part at right angles to the axes, whose
//! length is its residual. The projection's length is known to `float_error` times the vector's, and
//! that to `LENGTH_ERROR`.

use rand::RngExt;

use super::embedding::{Embedding, Place, Role};
use super::members::Members;
use super::shape::Shape;
use crate::base::{
    Array, BlobReader, BlobWriter, Buffer, CallContext, Result, intact, require, rng_stream,
};
use crate::kernel::blocks::{
    MAX_STAGES, MAX_WEIGHT, round_stage, round_tail, stage_step, tail_step,
};
use crate::kernel::{AXIS_BLOCK, AxisLine, dot, level, project, projection_error};
use crate::screen::Axes;
use crate::space::{Metric, Row, Rows};

const CLAMP_ERROR: f64 = 2e-6;
/// Covers the rounding of a sum of errors, and of a radius.
pub(super) const GROW: f64 = 1.0 + 1e-5;
/// Covers any underflow. No step is finer than 1.
pub(super) const FLOOR: f64 = 1e-6;
/// Covers the rounding of a length that is subtracted from.
pub(super) const LENGTH_ERROR: f64 = 1e-9;
/// Any larger ball could overflow float32.
const LARGEST_BALL: f64 = 1e15;
/// A query is far from this many times the ball's radius.
const FAR: f64 = 1.15;
/// A far query is scaled to at least this share of that radius, since its error does not shrink.
const LEAST_FAR_LENGTH: f64 = 0.25;
/// A shortfall is stored as so many parts of N^2, rounded down.
const SHORTFALL_PARTS: f64 = 255.0;
/// Rows that the steps and the ball are fitted to.
const SAMPLE: usize = 4096;
/// The shares of the rows that the steps and the ball should hold without pulling them in.
const WITHIN_STEPS: f64 = 0.98;
const WITHIN_BALL: f64 = 0.999;
/// The ball holds this share however far out it lies, since a far query measures all the rest.
const ALWAYS_WITHIN_BALL: f64 = 0.98;
/// Vectors that are projected together.
const AT_ONCE: usize = 32;

/// For each stage, and then for all the axes: the error of a vector cut off there.
pub(super) type Errors = [f64; MAX_STAGES + 1];

/// What goes with a vector's bytes.
#[derive(Clone, Copy)]
pub(super) struct Encoded {
    pub errors: Errors,
    /// Before the vector was pulled into the ball.
    pub place: Place,
    /// Its length after that, which is P for a far query.
    pub length: f64,
    /// The least and the most that its residual can then be.
    pub residual: [f64; 2],
}

#[derive(Clone)]
pub(super) struct Quantizer {
    pub shape: Shape,
    /// The unit of its frame is the finest step that a stage can have.
    pub embedding: Embedding,
    ball: f64,
    /// `[block of axes][coordinate]`, padded with zeros.
    axes: Array<AxisLine>,
    /// The squared step of each stage, and then of the tail.
    pub weights: Array<u32>,
    /// Whether it comes from `for_cluster`.
    pub is_for_cluster: bool,
}

/// The tail is kept unsigned, for `squared_byte_sum`.
pub(super) fn tail_byte(byte: i8) -> u8 {
    byte as u8 ^ 0x80
}

/// A size that a `share` of `sizes` are within, unless they are wild; and the `least` share anyway.
fn covering(mut sizes: Vec<f64>, share: f64, least: f64) -> f64 {
    sizes.sort_unstable_by(f64::total_cmp);
    let quantile = |share: f64| sizes[(share * sizes.len() as f64) as usize];
    let usual = quantile(0.75);
    let tame = if usual > 0.0 { 2.0 * usual } else { f64::INFINITY };
    quantile(share).min(tame).max(quantile(least))
}

impl Quantizer {
    /// A quantizer that is of no use but as the model of `for_regions`.
    pub fn on(metric: Metric, axes: &Axes, shape: Shape) -> Result<Self> {
        require(shape.is_usable(), "the stages are not usable")?;
        let dim = axes.dim();
        let mut lines = Buffer::<AxisLine>::zeroed(shape.axes().div_ceil(AXIS_BLOCK) * dim)?;
        for (axis, direction) in axes.directions().take(shape.axes()).enumerate() {
            for (line, &x) in lines[axis / AXIS_BLOCK * dim..].iter_mut().zip(direction) {
                line[axis % AXIS_BLOCK] = x as f32;
            }
        }
        let (embedding, axes) = (Embedding::new(metric, axes.frame().clone()), lines.freeze());
        Ok(Self {
            shape,
            embedding,
            ball: 0.0,
            axes,
            weights: Array::empty(),
            is_for_cluster: false,
        })
    }

    /// Divides `members` into regions, each with its quantizer. Under the inner product they are groups
    /// of like length, whose quantizers differ only in that.
    pub fn for_regions<'a>(
        &self,
        members: Members<'a>,
        context: &CallContext,
    ) -> Result<Vec<(Self, Members<'a>)>> {
        require(members.rows.dense().is_some(), "the rows must be dense vectors")?;
        let fits = members.rows.dim() == Some(self.embedding.row_dim());
        require(fits, "the axes do not fit the rows")?;
        let groups = self.embedding.grouped(members, context)?;
        let Some((longest, most)) = groups.iter().max_by_key(|(_, group)| group.len()) else {
            return Ok(Vec::new());
        };
        let fitted = Self { is_for_cluster: false, ..self.with_longest(*longest) }.fitted(most)?;
        Ok(groups
            .into_iter()
            .map(|(longest, group)| (fitted.with_longest(longest), group))
            .collect())
    }

    /// The same axes, with a centre and steps that suit a tight cluster among this quantizer's rows.
    pub fn for_cluster(&self, members: &Members) -> Result<Self> {
        Self { is_for_cluster: true, ..self.clone() }.fitted(members)
    }

    pub fn with_longest(&self, longest: Option<f64>) -> Self {
        Self { embedding: Embedding { longest, ..self.embedding.clone() }, ..self.clone() }
    }

    /// Whether the two come from one `fitted`, and so give a query the same bytes.
    pub fn is_twin_of(&self, other: &Self) -> bool {
        self.embedding.is_lifted() && std::ptr::eq(&*self.weights, &*other.weights)
    }

    pub fn shares_axes_with(&self, other: &Self) -> bool {
        std::ptr::eq(&*self.axes, &*other.axes)
    }

    pub fn bytes_shared_with(&self, other: &Self) -> usize {
        match (self.is_twin_of(other), self.shares_axes_with(other)) {
            (true, _) => self.shape.axis_bytes(self.embedding.dim()),
            (false, true) => self.axes.bytes(),
            (false, false) => 0,
        }
    }

    /// The same axes, with steps and a ball that suit `members`, which must have a row.
    fn fitted(&self, members: &Members) -> Result<Self> {
        let (len, mut rng) = (members.len(), rng_stream(&[0; 32], 0));
        let sampled = |i| if len <= SAMPLE { i } else { rng.random_range(0..len as u64) as usize };
        let sample: Vec<_> = (0..len.min(SAMPLE)).map(sampled).map(|i| members.row(i)).collect();
        let mut quantizer = Self { ball: LARGEST_BALL, ..self.clone() };
        let mut roles = &[Role::Row][..];
        if self.is_for_cluster {
            quantizer.embedding.centre_on(&sample)?;
        } else if self.embedding.is_lifted() {
            // Lifted rows have no outliers to sway their mean. The model's scale may suit far tighter
            // rows, or rows that are all equal.
            quantizer.embedding.centre_on(&sample)?;
            quantizer.embedding.frame.scale = 1.0;
            // Lifted queries lie apart from the rows, and the bytes must hold both.
            roles = &[Role::Row, Role::Query];
        }
        let (mut steps, mut lengths) = (vec![vec![]; self.shape.stages.len() + 1], vec![]);
        for &role in roles {
            quantizer.project(sample.iter().copied(), role, |along, place| {
                lengths.push(place.length.min(LARGEST_BALL));
                steps.iter_mut().zip(self.steps(along)).for_each(|(all, own)| all.push(own.into()));
            });
        }
        let steps: Vec<_> =
            steps.into_iter().map(|steps| covering(steps, WITHIN_STEPS, 0.0)).collect();
        let unit = steps.iter().copied().fold(0.0, f64::max) / f64::from(MAX_WEIGHT).sqrt();
        let scale = &mut quantizer.embedding.frame.scale;
        let unit = if (*scale / unit).is_normal() { unit } else { 1.0 };
        *scale /= unit;
        let weight =
            |stage: usize| ((steps[stage] / unit).powi(2).ceil() as u32).clamp(1, MAX_WEIGHT);
        quantizer.weights = Array::from_fn(steps.len(), weight)?;
        let ball = covering(lengths, WITHIN_BALL, ALWAYS_WITHIN_BALL) / unit * GROW;
        quantizer.ball = ball.clamp(1.0, LARGEST_BALL);
        Ok(quantizer)
    }

    /// Steps 1 and 2. Calls `each` with every vector's coordinates and place in turn.
    fn project<'a>(
        &self,
        mut vectors: impl ExactSizeIterator<Item = Row<'a>>,
        role: Role,
        mut each: impl FnMut(&mut [f32], Place),
    ) {
        let (dim, most) = (self.embedding.dim(), vectors.len().min(AT_ONCE));
        let (mut placed, mut singles) = (self.embedding.room(), vec![0.0; most * dim]);
        let blocks = self.axes.len() / dim;
        let (mut along, mut places) = (vec![[0.0; AXIS_BLOCK]; most * blocks], Vec::new());
        while vectors.len() > 0 {
            for (singles, vector) in singles.chunks_exact_mut(dim).zip(vectors.by_ref()) {
                places.push(self.embedding.place(vector, role, self.ball, &mut placed));
                singles.iter_mut().zip(&placed.coordinates).for_each(|(to, &x)| *to = x as f32);
            }
            let along = &mut along[..places.len() * blocks];
            project(level(), &self.axes, dim, &singles[..places.len() * dim], along);
            for (along, place) in along.chunks_exact_mut(blocks).zip(places.drain(..)) {
                each(&mut along.as_flattened_mut()[..self.shape.axes()], place);
            }
        }
    }

    /// Calls `each` on the vectors in turn.
    pub fn encode<'a>(
        &self,
        vectors: impl ExactSizeIterator<Item = Row<'a>>,
        role: Role,
        mut each: impl FnMut(&[i8], Encoded),
    ) {
        let float_error = projection_error(self.embedding.dim(), self.shape.axes()) + CLAMP_ERROR;
        let factor = |&weight: &u32| f64::from(weight).sqrt().recip() as f32;
        let factors: Vec<_> = self.weights.iter().map(factor).collect();
        let mut bytes = vec![0; self.shape.axes()];
        self.project(vectors, role, |along, place| {
            let mut length = place.length.min(self.ball);
            if role == Role::Query && self.is_far(place) {
                let share = self.far_share(along, place, &factors);
                along.iter_mut().for_each(|x| *x *= share);
                length *= f64::from(share);
            }
            let (kept, slack) = (dot(level(), along, along).sqrt(), float_error * length + FLOOR);
            let residual = [-1.0, 1.0].map(|sign: f64| {
                let (whole, kept) = (length * (1.0 + sign * LENGTH_ERROR), kept - sign * slack);
                (whole * whole - kept.max(0.0).powi(2)).max(0.0).sqrt()
            });
            let (mut errors, mut square) = (Errors::default(), 0.0);
            for (stage, span) in self.shape.spans().enumerate() {
                let round = if stage < self.shape.stages.len() { round_stage } else { round_tail };
                let added =
                    round(level(), &mut along[span.clone()], factors[stage], &mut bytes[span]);
                square += f64::from(added) * f64::from(self.weights[stage]);
                errors[stage] = (square.sqrt() + float_error * length) * GROW + FLOOR;
            }
            each(&bytes, Encoded { errors, place, length, residual });
        });
    }

    /// P / N for a far query, whose coordinates at length N are `along`.
    fn far_share(&self, along: &[f32], query: Place, factors: &[f32]) -> f32 {
        let excess = self.steps(along).zip(factors).map(|(step, factor)| step * factor);
        let least = LEAST_FAR_LENGTH.max(FAR * self.ball / query.length) as f32;
        excess.fold(1.0, f32::max).recip().max(least).min(1.0)
    }

    /// For each stage and then the tail: the finest step at which step 3 would not pull a vector.
    fn steps(&self, along: &[f32]) -> impl Iterator<Item = f32> {
        self.shape.spans().enumerate().map(|(stage, span)| {
            let step = if stage < self.shape.stages.len() { stage_step } else { tail_step };
            step(&along[span])
        })
    }

    pub fn shortfall(&self, row: Place) -> u8 {
        // The cast rounds down, and gives 0 outside the ball.
        (SHORTFALL_PARTS * (1.0 - (row.length * GROW / self.ball).powi(2))) as u8
    }

    /// What each unit of a row's `shortfall` may add to its squared distance from a query.
    pub fn shortfall_weight(&self, query: &Encoded) -> f64 {
        let share = 1.0 - GROW * query.length / query.place.length;
        if self.is_far(query.place) { share * self.ball * self.ball / SHORTFALL_PARTS } else { 0.0 }
    }

    pub fn is_outside(&self, row: Place) -> bool {
        row.length > self.ball
    }

    /// Whether `pulled_in` leaves out the rows that are outside the ball. Beyond the upper end, the
    /// query's length is known too roughly to subtract the ball from it.
    pub fn is_far(&self, query: Place) -> bool {
        (FAR * self.ball..1e9 * self.ball).contains(&query.length)
    }

    /// How far a row within `reach` of a query can be from it once it is in the ball, where it has
    /// this `length`: for a far query, r and P. Negative if none can.
    #[inline]
    pub fn pulled_in(&self, reach: f64, query: Place, length: f64) -> f64 {
        if !self.is_far(query) {
            return reach * GROW;
        }
        let least = query.length * (1.0 - LENGTH_ERROR);
        match reach * reach - (least - length) * (least - self.ball * self.ball / length) {
            ..0.0 => -1.0,
            left => (left * length / query.length).sqrt() * GROW,
        }
    }

    pub fn write(&self, with_axes: bool, out: &mut BlobWriter) -> Result<()> {
        let Shape { stages, centroid_stages, tail } = &self.shape;
        out.array(&Array::from_fn(stages.len(), |stage| stages[stage] as u32)?);
        out.counts(&[*centroid_stages, *tail])?;
        self.embedding.frame.write(out)?;
        out.floats(&[self.ball])?;
        if with_axes {
            out.array(&self.axes);
        }
        out.array(&self.weights);
        Ok(())
    }

    /// `lender` has the axes, if they were left out.
    pub fn read(
        from: &mut BlobReader,
        of: &Rows,
        longest: Option<f64>,
        lender: Option<&Self>,
    ) -> Result<Self> {
        intact(of.is_vectors(), "screen")?;
        let row_dim = of.dim().unwrap_or(0);
        let stages =
            from.array::<u32>()?.iter().take(MAX_STAGES + 1).map(|&x| x as usize).collect();
        let [centroid_stages, tail] = from.counts()?;
        let shape = Shape { stages, centroid_stages, tail };
        intact(shape.is_usable(), "stages")?;
        let (embedding, [ball]) = (Embedding::read(from, row_dim, longest)?, from.floats()?);
        let size = [shape.axes().div_ceil(AXIS_BLOCK), embedding.dim()];
        let axes = lender.map_or_else(|| from.shaped(&size), |lender| Ok(lender.axes.clone()))?;
        intact(axes.len() == size[0] * size[1], "axes")?;
        let weights = from.shaped(&[shape.stages.len() + 1])?;
        intact(weights.iter().all(|weight| (1..=MAX_WEIGHT).contains(weight)), "weights")?;
        Ok(Self { shape, embedding, ball, axes, weights, is_for_cluster: false })
    }
}
