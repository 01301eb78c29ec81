//! Shortening a vector to a few small integers, with a bound on what was lost.
//!
//! Let P have orthonormal rows. The map y -> (Py, |y - P'Py|) never increases a distance, whichever
//! axes P holds. If u and v are within e and f of the images of two vectors, then
//! |u - v| <= distance + e + f. So a pair with |u - v| > radius + e + f is safe to rule out.
//!
//! `Bounds::error` is such an e. It is the measured error of the rounding to integers, plus
//! `FLOAT_ERROR` for the rest: axes that are orthonormal only to `SKEW`, and float64 sums of at most
//! 2^16 terms, move Py by under 3e-10 |y| and the other part's square by under 1e-9 |y|^2, hence
//! that part by under 4e-5 |y|.
//!
//! The test itself runs in float32, off by under 1e-6 (|u|^2 + |v|^2), which `SHRINK` takes off the
//! squares. `GROW` covers the rounding of the right-hand side, and `FLOOR` any underflow.

use crate::base::{Array, BlobReader, BlobWriter, Result, intact, require};
use crate::kernel::{Bounds, HALF_DOT_LIMIT, PAIR_LIMIT, dot_products, level};
use crate::space::{Frame, Metric, Row};

pub const MAX_AXES: usize = 512;
const SKEW: f64 = 1e-11;
pub(super) const FLOAT_ERROR: f64 = 1e-4;
const SHRINK: f64 = 1.0 - 4e-6;
const GROW: f64 = 1.0 + 1e-5;
const FLOOR: f64 = 1e-15;
/// A longer vector could overflow float32, so it passes every test.
const LONGEST: f64 = 1e15;

/// How large a vector's integers may be.
#[derive(Clone, Copy)]
pub(super) enum Limit {
    /// Each at most this.
    Each(f64),
    /// As `scan_tile` requires of a row.
    TileRow,
    /// As it requires of a query.
    TileQuery,
}

/// A vector on the axes.
pub(super) struct Projected<'a> {
    pub along: &'a [f64],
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
        while rows.len() > 0 {
            let placed = self.frame.place_all(rows.by_ref().take(128));
            let mut along = vec![0.0; placed.len() / dim * count];
            dot_products(level(), &placed, &self.directions, dim, &mut along);
            for (placed, along) in placed.chunks_exact(dim).zip(along.chunks_exact(count)) {
                let mut square = [0.0];
                dot_products(level(), placed, placed, dim, &mut square);
                each(Projected { along, square: square[0] });
            }
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.frame.centre.bytes() + self.directions.bytes()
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

/// The squared lengths of coordinates 0 and 1 of every four, and of 2 and 3.
fn half_squares(values: impl Iterator<Item = f64>) -> f64 {
    let mut halves = [0.0; 2];
    values.enumerate().for_each(|(i, value)| halves[i / 2 % 2] += value * value);
    halves[0].max(halves[1])
}

impl Projected<'_> {
    pub fn is_bounded(&self) -> bool {
        self.square < LONGEST * LONGEST
    }

    /// Rounds as many leading coordinates as `integers` holds; any beyond the axes are 0.
    pub fn round(&self, limit: Limit, integers: &mut [i16]) -> Bounds {
        integers.fill(0);
        if !self.is_bounded() {
            return Bounds { scale: 0.0, rest: 0.0, square: 0.0, error: f32::INFINITY };
        }
        let kept = &self.along[..integers.len().min(self.along.len())];
        let largest = kept.iter().fold(0.0, |most, x| if x.abs() > most { x.abs() } else { most });
        // By Cauchy-Schwarz, halves whose squares are within the limit have dot products within it.
        let half_limit = f64::from(HALF_DOT_LIMIT);
        let for_tile =
            || (largest / 127.0).max((half_squares(kept.iter().copied()) / half_limit).sqrt());
        let pairs = || kept.chunks(2).map(|pair| pair.iter().map(|x| x.abs()).sum::<f64>());
        let mut step = match limit {
            Limit::Each(most) => largest / most,
            Limit::TileQuery => for_tile(),
            // Rounding adds less than 1 to a pair.
            Limit::TileRow => {
                for_tile().max(pairs().fold(0.0, f64::max) / f64::from(PAIR_LIMIT - 1))
            }
        };
        let scale = loop {
            let scale = (step * 1.002).max(FLOOR) as f32;
            let inverse = f64::from(scale).recip();
            for (integer, x) in integers.iter_mut().zip(kept) {
                *integer = (x * inverse + 0.5f64.copysign(*x)) as i16;
            }
            let halves = || half_squares(integers.iter().map(|&integer| integer.into()));
            if matches!(limit, Limit::Each(_)) || halves() <= half_limit {
                break scale;
            }
            step = scale.into();
        };
        let (mut kept_square, mut rounded_square, mut error_square) = (0.0, 0.0, 0.0);
        for (&integer, x) in integers.iter().zip(kept) {
            let rounded = f64::from(integer) * f64::from(scale);
            kept_square += x * x;
            rounded_square += rounded * rounded;
            error_square += (x - rounded) * (x - rounded);
        }
        let rest = (self.square - kept_square).max(0.0).sqrt() as f32;
        Bounds {
            scale,
            rest,
            square: ((rounded_square + f64::from(rest).powi(2)) * SHRINK) as f32,
            error: ((error_square.sqrt() + FLOAT_ERROR * self.square.sqrt() + FLOOR) * GROW) as f32,
        }
    }
}
