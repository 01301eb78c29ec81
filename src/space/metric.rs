use super::{Row, Rows, sets, vectors};
use crate::base::{Error, Result, require};
use crate::kernel::{hamming, level};

/// Bounds the rounding in a computed distance: relative for l_p, absolute for cosine and Jaccard.
///
/// A float64 sum of at most 2^16 terms is off by at most 2^16 * 2^-53 < 1e-11 of the sum of their
/// sizes, and each distance is a few such sums and roots.
pub const ROUNDING: f64 = 1e-10;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Metric {
    Hamming,
    Euclidean,
    Cosine,
    Manhattan,
    Minkowski(f64),
    Jaccard,
}

impl Metric {
    pub fn new(name: &str, p: Option<f64>) -> Result<Self> {
        Ok(match (name, p) {
            ("hamming", _) => Self::Hamming,
            ("cosine", _) => Self::Cosine,
            ("jaccard", _) => Self::Jaccard,
            ("euclidean", _) | ("minkowski", Some(2.0)) => Self::Euclidean,
            ("manhattan", _) | ("minkowski", Some(1.0)) => Self::Manhattan,
            ("minkowski", Some(p)) if p > 1.0 => Self::Minkowski(p),
            _ => return Err(Error::Invalid(format!("unknown metric {name:?}"))),
        })
    }

    pub fn check(self, rows: &Rows) -> Result<()> {
        let fits = match self {
            Self::Hamming => matches!(rows, Rows::Bits(..)),
            Self::Jaccard => matches!(rows, Rows::Sets(_)),
            _ => rows.is_vectors(),
        };
        require(fits, "the rows are not of the metric's kind")
    }

    /// The distance, the same on every route and CPU. NaN for rows that are not comparable.
    #[inline]
    pub fn distance(self, a: Row, b: Row) -> f64 {
        match (a, b) {
            (Row::Bits(a), Row::Bits(b)) => hamming(level(), a, b).into(),
            (Row::Set(a), Row::Set(b)) => sets::jaccard(a, b),
            _ => vectors::distance(self, a, b),
        }
    }

    /// The most that two vectors can be apart in true Euclidean distance (under cosine: once scaled
    /// to unit length) if their computed distance is at most `radius`.
    #[inline]
    pub fn euclidean_reach(self, radius: f64, dim: usize) -> f64 {
        let reach = match self {
            Self::Cosine => (2.0 * (radius + ROUNDING)).sqrt(),
            // Hoelder's inequality; for p <= 2 the Euclidean norm is the smaller one.
            Self::Minkowski(p) if p > 2.0 => radius * (dim as f64).powf(0.5 - 1.0 / p),
            _ => radius,
        };
        reach * (1.0 + 2.0 * ROUNDING) + f64::MIN_POSITIVE
    }

    /// The fewest items (ones of a code) that a row with a size in `sizes` must share with a query
    /// of `size` to lie within `radius` of it. `None` if no such row can.
    #[inline]
    pub fn least_overlap(self, size: usize, sizes: [u32; 2], radius: f64) -> Option<usize> {
        let sum = f64::from(size as u32) + f64::from(sizes[0]);
        let least = if self == Self::Hamming {
            (sum - radius) / 2.0
        } else {
            // shared / (sum - shared) >= similarity
            let similarity = (1.0 - radius - ROUNDING).max(0.0);
            sum * similarity / (1.0 + similarity)
        };
        // Rounds up; `ceil` would be a library call at the portable level.
        let whole = least as u32;
        let least = whole as usize + usize::from(least > whole.into());
        (least <= size.min(sizes[1] as usize)).then_some(least)
    }
}
