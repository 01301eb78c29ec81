//! Shortening a vector to a few small integers, with a bound on what was lost.
//!
//! Let P have orthonormal rows. The map y -> (Py, |y - P'Py|) never increases a distance, whichever
//! axes P holds. If u and v are within e and f of the images of two vectors, then
//! |u - v| <= distance + e + f. So a pair with |u - v| > radius + e + f is safe to rule out.
//!
//! `Bounds::error` is such an e. It is the measured error of the rounding to integers, plus
//! `FLOAT_ERROR` for the rest: axes that are orthonormal only to `SKEW`, which is itself measured to
//! 4e-9, and float64 sums of at most 2^16 terms, move Py by under 3e-9 |y| and the other part's
//! square by under 5e-9 |y|^2, hence that part by under 8e-5 |y|.
//!
//! The test itself runs in float32, off by under 1e-6 (|u|^2 + |v|^2), which `SHRINK` takes off the
//! squares. `GROW` covers the rounding of the right-hand side, and `FLOOR` any underflow.

use crate::base::{Array, BlobReader, BlobWriter, Result, intact, require};
use crate::kernel::{Bounds, HALF_DOT_LIMIT, PAIR_LIMIT, dot_products, level, nearest_integer};
use crate::space::{Frame, Metric, Row};

pub const MAX_AXES: usize = 512;
const SKEW: f64 = 1e-11;
pub(super) const FLOAT_ERROR: f64 = 1e-4;
const SHRINK: f64 = 1.0 - 4e-6;
const GROW: f64 = 1.0 + 1e-5;
const FLOOR: f64 = 1e-15;
/// A longer vector could overflow float32, so it passes every test.
const LONGEST: f64 = 1e15;

/// Queries of one scale share work, so theirs are rounded up to a float with one bit of fraction.
const SCALE_GRID: u32 = 1 << 22;

/// How large a vector's integers may be.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// Each at most this.
    Each(f64),
    /// As a `Cascade` requires of a row.
    TileRow,
    /// As it requires of a query.
    TileQuery,
}

/// A vector on the axes.
pub(super) struct Projected<'a> {
    /// Padded with zeros to `MAX_AXES`.
    pub along: &'a [f64; MAX_AXES],
    pub square: f64,
}

#[derive(Clone)]
pub struct Axes {
    frame: Frame,
    /// `[axis][dim]`
    directions: Array<f64>,
}

impl Axes {
    pub fn new(frame: Frame, directions: Array<f64>) -> Result<Self> {
        let axes = Self { frame, directions };
        require(axes.is_shaped(), "the axes do not fit the vectors")?;
        require(axes.frame.scale.is_normal() && axes.frame.scale > 0.0, "the scale is not usable")?;
        let count = axes.count();
        let mut gram = vec![0.0; count * count];
        dot_products(level(), &axes.directions, &axes.directions, axes.dim(), &mut gram);
        gram.iter_mut().step_by(count + 1).for_each(|diagonal| *diagonal -= 1.0);
        let skew = gram.iter().map(|x| x * x).sum::<f64>().sqrt();
        require(skew <= SKEW, "the axes are not orthonormal")?;
        Ok(axes)
    }

    fn is_shaped(&self) -> bool {
        self.dim() > 0
            && self.directions.len().is_multiple_of(self.dim())
            && (1..=MAX_AXES).contains(&self.count())
    }

    pub fn dim(&self) -> usize {
        self.frame.dim()
    }

    pub fn frame(&self) -> &Frame {
        &self.frame
    }

    pub fn directions(&self) -> impl Iterator<Item = &[f64]> {
        self.directions.chunks_exact(self.dim())
    }

    pub(super) fn count(&self) -> usize {
        self.directions.len() / self.dim()
    }

    /// A radius in the units of the axes, rounded up.
    #[inline]
    pub(super) fn reach(&self, metric: Metric, radius: f64) -> f32 {
        (metric.euclidean_reach(radius, self.dim()) * self.frame.scale * GROW) as f32
    }

    /// Calls `each` on the rows in turn.
    pub(super) fn project<'a>(
        &self,
        mut rows: impl ExactSizeIterator<Item = Row<'a>>,
        mut each: impl FnMut(Projected),
    ) {
        let (dim, count) = (self.dim(), self.count());
        let mut padded = [0.0; MAX_AXES];
        while rows.len() > 0 {
            let placed = self.frame.place_all(rows.by_ref().take(128));
            let mut along = vec![0.0; placed.len() / dim * count];
            dot_products(level(), &placed, &self.directions, dim, &mut along);
            for (placed, along) in placed.chunks_exact(dim).zip(along.chunks_exact(count)) {
                let mut square = [0.0];
                dot_products(level(), placed, placed, dim, &mut square);
                padded[..count].copy_from_slice(along);
                // A zero vector that is scaled to length 1 gives NaN, and `shells` relies on its then
                // passing every test. Otherwise only the axes of a crafted file get here.
                if !along.iter().fold(true, |all, x| all & (x.abs() < LONGEST)) {
                    square[0] = f64::INFINITY;
                }
                each(Projected { along: &padded, square: square[0] });
            }
        }
    }

    pub(super) fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.frame.write(out)?;
        out.array(&self.directions);
        Ok(())
    }

    pub(super) fn read(from: &mut BlobReader, dim: usize) -> Result<Self> {
        let axes = Self { frame: Frame::read(from, dim)?, directions: from.array()? };
        intact(axes.is_shaped(), "axes")?;
        Ok(axes)
    }
}

/// The larger of two squared lengths: of coordinates 0 and 1 of every four, and of 2 and 3.
fn half_squares<T: Copy + Into<f64>>(values: &[T]) -> f64 {
    let mut squares = [0.0; 4];
    for four in values.as_chunks::<4>().0 {
        (0..4).for_each(|i| squares[i] += four[i].into() * four[i].into());
    }
    (squares[0] + squares[1]).max(squares[2] + squares[3])
}

/// The most that `size` gives for any of the pairs, of which there is an even number.
fn largest(values: &[f64], size: impl Fn(f64, f64) -> f64) -> f64 {
    let mut most = [0.0; 2];
    for four in values.as_chunks::<4>().0 {
        (0..2).for_each(|i| {
            most[i] = larger(most[i], size(four[2 * i].abs(), four[2 * i + 1].abs()))
        });
    }
    larger(most[0], most[1])
}

/// Unlike `max`, one instruction.
fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

impl Projected<'_> {
    pub fn is_bounded(&self) -> bool {
        self.square < LONGEST * LONGEST
    }

    /// Rounds as many leading coordinates as `integers` holds, a multiple of four. `bounds[i]` then
    /// describes the vector cut off after `depths[i]` fours.
    pub fn round(&self, limit: Limit, integers: &mut [i16], depths: &[u32], bounds: &mut [Bounds]) {
        if !self.is_bounded() {
            integers.fill(0);
            return bounds.fill(Bounds {
                scale: 0.0,
                rest: 0.0,
                square: 0.0,
                error: f32::INFINITY,
            });
        }
        let kept = &self.along[..integers.len()];
        let scale = round_within(limit, kept, integers);
        let [mut kept_squares, mut rounded_squares, mut error_squares] = [[0.0; 4]; 3];
        let mut fours = integers.as_chunks::<4>().0.iter().zip(kept.as_chunks::<4>().0);
        let (mut done, float_error) = (0, FLOAT_ERROR * self.square.sqrt() + FLOOR);
        for (&depth, bounds) in depths.iter().zip(bounds) {
            for (integers, exact) in fours.by_ref().take((depth - done) as usize) {
                for i in 0..4 {
                    let rounded = f64::from(integers[i]) * f64::from(scale);
                    kept_squares[i] += exact[i] * exact[i];
                    rounded_squares[i] += rounded * rounded;
                    error_squares[i] += (exact[i] - rounded) * (exact[i] - rounded);
                }
            }
            done = depth;
            let [kept, rounded, error] =
                [kept_squares, rounded_squares, error_squares].map(|four| four.iter().sum::<f64>());
            let rest = (self.square - kept).max(0.0).sqrt() as f32;
            let square = ((rounded + f64::from(rest).powi(2)) * SHRINK) as f32;
            *bounds =
                Bounds { scale, rest, square, error: ((error.sqrt() + float_error) * GROW) as f32 };
        }
    }
}

/// Returns the scale: nearly the finest at which the integers keep to `limit`.
fn round_within(limit: Limit, exact: &[f64], integers: &mut [i16]) -> f32 {
    // By Cauchy-Schwarz, halves whose squares are within the limit have dot products within it.
    let half_limit = f64::from(HALF_DOT_LIMIT);
    let each = |most: f64| largest(exact, larger) / most;
    let for_tile = || each(127.0).max((half_squares(exact) / half_limit).sqrt() * 1.002);
    let mut step = match limit {
        Limit::Each(most) => each(most),
        Limit::TileQuery => for_tile(),
        // Rounding adds at most 1 to a pair.
        Limit::TileRow => for_tile().max(largest(exact, |x, y| x + y) / f64::from(PAIR_LIMIT - 1)),
    };
    loop {
        let mut scale = (step * 1.002).max(FLOOR) as f32;
        if matches!(limit, Limit::TileQuery) {
            scale = f32::from_bits(scale.to_bits().next_multiple_of(SCALE_GRID));
        }
        let inverse = f64::from(scale).recip();
        for (integer, x) in integers.iter_mut().zip(exact) {
            *integer = nearest_integer(x * inverse) as i16;
        }
        if matches!(limit, Limit::Each(_)) || half_squares(integers) <= half_limit {
            return scale;
        }
        step = scale.into();
    }
}
