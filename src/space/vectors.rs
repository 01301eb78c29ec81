//! Distances between vectors, right over the whole range of float64.

use super::rows::with_coordinates;
use super::{Dense, Metric, Row, Rows, Sparse};
use crate::base::{Array, BlobReader, BlobWriter, CallContext, Error, Result};
use crate::kernel::{
    Float, absolute_byte_sum, absolute_sum, cosine_sums, dot, level, square_sum, squared_byte_sum,
    squared_sum,
};

/// A sum of squares in this range lost nothing that matters to underflow, and two can be multiplied.
pub(super) const SAFE_SQUARES: std::ops::Range<f64> = 1e-140..1e140;

/// With coordinates up to this size, no distance overflows.
const LARGEST: f64 = 1e300;

/// The same for inner products, of up to 2^24 terms.
const LARGEST_FACTOR: f64 = 1e150;

pub(super) fn fault<T: Float>(values: &[T], metric: Metric) -> Option<&'static str> {
    fn any<T: Float>(values: &[T], test: impl Fn(f64) -> bool) -> bool {
        values.iter().fold(false, |any, &x| any | test(x.into()))
    }
    let largest = if metric.is_product() { LARGEST_FACTOR } else { LARGEST };
    if size_of::<T>() > 1 && any(values, |x| x.is_nan() | (x.abs() > largest)) {
        Some(match () {
            () if any(values, f64::is_nan) => "holds NaN",
            () if any(values, f64::is_infinite) => "holds an infinite value",
            () if metric.is_product() => {
                "holds a value beyond 1e150, where inner products could overflow"
            }
            () => "holds a value beyond 1e300, where distances could overflow",
        })
    } else {
        let is_zero = metric.is_angular() && !any(values, |x| x != 0.0);
        is_zero.then_some("is all zeros, which has no cosine distance")
    }
}

impl Row<'_> {
    /// A vector's Euclidean length: right to a relative `ROUNDING` if it is dense, or 2e-9 if sparse,
    /// unless it underflows.
    pub fn length(self) -> f64 {
        fn of<T: Float>(values: &[T]) -> f64 {
            match dot(level(), values, values) {
                square if SAFE_SQUARES.contains(&square) => square.sqrt(),
                _ => scaled_norm(values, &vec![0u8; values.len()], |x| x * x, f64::sqrt),
            }
        }
        with_coordinates!(self, |values| of(values), Sparse::of(self).length())
    }
}

impl Rows {
    /// Copies vectors into the narrowest type that holds every value.
    pub fn from_vectors<T: Float>(dim: usize, values: &[T]) -> Result<Self> {
        Self::Dense(Dense::new(dim, values)?).checked()
    }

    /// Refuses vectors that have no distance.
    pub fn admitted(self, metric: Metric, context: &CallContext) -> Result<Self> {
        for i in 0..self.len() {
            if i % 256 == 255 {
                context.check()?;
            }
            if let Some(fault) =
                with_coordinates!(self.row(i), |values| fault(values, metric), None)
            {
                return Err(Error::Invalid(format!("row {i} {fault}")));
            }
        }
        Ok(self)
    }
}

/// The distances that are defined on vectors.
#[derive(Clone, Copy)]
pub(super) enum Formula {
    Euclidean,
    Cosine,
    InnerProduct,
    Manhattan,
    Minkowski(f64),
}

#[inline]
pub(super) fn distance(formula: Formula, a: Row, b: Row) -> f64 {
    // Float64 sums of bytes are exact too, so these short cuts give the same bits.
    match (formula, a, b) {
        (Formula::Euclidean, Row::Byte(a), Row::Byte(b)) => {
            f64::from(squared_byte_sum(level(), a, b)).sqrt()
        }
        (Formula::Manhattan, Row::Byte(a), Row::Byte(b)) => absolute_byte_sum(level(), a, b).into(),
        _ => float_distance(formula, a, b),
    }
}

#[inline(never)]
fn float_distance(formula: Formula, a: Row, b: Row) -> f64 {
    with_coordinates!(a, |a| with_coordinates!(b, |b| measure(formula, a, b), f64::NAN), f64::NAN)
}

fn measure<A: Float, B: Float>(formula: Formula, a: &[A], b: &[B]) -> f64 {
    match formula {
        Formula::InnerProduct => 1.0 - dot(level(), a, b),
        Formula::Manhattan => absolute_sum(level(), a, b),
        Formula::Minkowski(p) => {
            let root = |x| libm::pow(x, 1.0 / p);
            match halves(p) {
                Some(3) => scaled_norm(a, b, |x| x * x.sqrt(), root),
                Some(6) => scaled_norm(a, b, |x| x * x * x, root),
                Some(n) => scaled_norm(a, b, |x| power_of_halves(x, n), root),
                None => scaled_norm(a, b, |x| libm::pow(x, p), root),
            }
        }
        Formula::Cosine => {
            let mut sums = cosine_sums(level(), a, b);
            if !(SAFE_SQUARES.contains(&sums[1]) && SAFE_SQUARES.contains(&sums[2])) {
                sums = cosine_sums(level(), &rescaled(a), &rescaled(b));
            }
            cosine_from_sums(sums)
        }
        Formula::Euclidean => match squared_sum(level(), a, b) {
            sum if SAFE_SQUARES.contains(&sum) => sum.sqrt(),
            _ => scaled_norm(a, b, |x| x * x, f64::sqrt),
        },
    }
}

/// From a.b, a.a and b.b. One root of the product, since sqrt(x * x) is exactly x: copies come out
/// at 0.
#[inline]
pub(super) fn cosine_from_sums(sums: [f64; 3]) -> f64 {
    (1.0 - sums[0] / (sums[1] * sums[2]).sqrt()).clamp(0.0, 2.0)
}

pub(super) fn largest(values: impl Iterator<Item = f64>) -> f64 {
    values.fold(0.0, |most, value| most.max(value.abs()))
}

/// 2p, if that is a small whole number. Such a power needs only products and a square root, which
/// are many times faster than `pow` and round alike on every CPU.
pub(super) fn halves(p: f64) -> Option<u32> {
    let halves = (2.0 * p) as u32;
    (f64::from(halves) == 2.0 * p && halves <= 32).then_some(halves)
}

/// x^(halves / 2), for `halves` from 2 up. Not `powi`, whose rounding depends on the platform.
#[inline]
fn power_of_halves(x: f64, halves: u32) -> f64 {
    let first = if halves % 2 == 1 { x * x.sqrt() } else { x };
    (1..halves / 2).fold(first, |power, _| power * x)
}

fn rescaled<T: Float>(values: &[T]) -> Vec<f64> {
    let scale = largest(values.iter().map(|&x| x.into()));
    values.iter().map(|&x| x.into() / scale).collect()
}

/// The norm of a - b, in units of its largest coordinate so that no power leaves the float range.
fn scaled_norm<A: Float, B: Float>(
    a: &[A],
    b: &[B],
    power: impl Fn(f64) -> f64,
    root: impl Fn(f64) -> f64,
) -> f64 {
    let gaps = a.iter().zip(b).map(|(&x, &y)| (x.into() - y.into()).abs());
    let scale = largest(gaps.clone());
    if scale == 0.0 { 0.0 } else { scale * root(gaps.map(|gap| power(gap / scale)).sum()) }
}

/// Coordinates in which vectors are hashed or screened: (x - centre) * scale.
#[derive(Clone)]
pub struct Frame {
    pub centre: Array<f64>,
    pub scale: f64,
    /// Whether x is first scaled to length 1.
    pub unit: bool,
}

impl Frame {
    pub fn dim(&self) -> usize {
        self.centre.len()
    }

    /// Writes the vector, at length 1 if the frame wants that.
    pub fn orient(&self, row: Row, out: &mut [f64]) {
        row.write_to(out, |x| x);
        if self.unit {
            let mut square = square_sum(level(), out);
            if !SAFE_SQUARES.contains(&square) {
                out.copy_from_slice(&rescaled(out));
                square = square_sum(level(), out);
            }
            let factor = 1.0 / square.sqrt();
            out.iter_mut().for_each(|x| *x *= factor);
        }
    }

    /// The length of a vector in the frame, from what `orient` wrote. It is as precise as that of
    /// `place_in_ball`, and `None` where the square could have overflowed or underflowed.
    #[inline]
    pub fn length_of_oriented(&self, oriented: &[f64]) -> Option<f64> {
        let square = squared_sum(level(), oriented, &self.centre);
        SAFE_SQUARES.contains(&square).then(|| square.sqrt() * self.scale)
    }

    /// The same along a few coordinates, so a lower bound. Those in the middle are taken, since the
    /// corners of images are all alike.
    #[inline]
    pub fn least_length(&self, oriented: &[f64]) -> f64 {
        const FEW: usize = 8;
        let few = |values: &[f64]| values.get(self.dim() / 2..)?.first_chunk::<FEW>().copied();
        let (Some(own), Some(centre)) = (few(oriented), few(&self.centre)) else { return 0.0 };
        let squares: [_; FEW] =
            std::array::from_fn(|i| (own[i] - centre[i]) * (own[i] - centre[i]));
        let square: f64 = (0..FEW / 2).map(|i| squares[i] + squares[i + FEW / 2]).sum();
        if SAFE_SQUARES.contains(&square) { square.sqrt() * self.scale } else { 0.0 }
    }

    /// Each coordinate of `out` is right to a relative 2^-52, past any scaling to length 1.
    pub fn place(&self, row: Row, out: &mut [f64]) {
        self.orient(row, out);
        out.iter_mut().zip(self.centre.iter()).for_each(|(x, c)| *x = (*x - c) * self.scale);
    }

    /// As `place`, and then pulled straight in if it lies outside a ball round the centre. Returns
    /// its length before that, which may be infinite.
    pub fn place_in_ball(&self, row: Row, radius: f64, out: &mut [f64]) -> f64 {
        let length_of = |values: &[f64]| square_sum(level(), values).sqrt();
        self.place(row, out);
        let length = length_of(out);
        if length == f64::INFINITY {
            Self { scale: 1.0, ..self.clone() }.place(row, out);
            out.copy_from_slice(&rescaled(out));
        }
        if length > radius {
            let factor = radius / length_of(out);
            out.iter_mut().for_each(|x| *x *= factor);
        }
        length
    }

    pub fn place_all<'a>(&self, rows: impl ExactSizeIterator<Item = Row<'a>>) -> Vec<f64> {
        let mut placed = vec![0.0; rows.len() * self.dim()];
        placed.chunks_exact_mut(self.dim()).zip(rows).for_each(|(out, row)| self.place(row, out));
        placed
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        out.array(&self.centre);
        out.floats(&[self.scale, u8::from(self.unit).into()])
    }

    pub fn read(from: &mut BlobReader, dim: usize) -> Result<Self> {
        let centre = from.shaped(&[dim])?;
        let [scale, unit] = from.floats()?;
        Ok(Self { centre, scale, unit: unit != 0.0 })
    }
}
