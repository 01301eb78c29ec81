//! The metrics, and all that the core knows of each.
//!
//! Every `match` on a `Metric` lists its variants, so the compiler finds each place that a new one
//! must reach. Other modules ask the methods here and never compare with a variant.

#![deny(clippy::wildcard_enum_match_arm)]

use super::vectors::{self, Formula};
use super::{Row, RowKind, Rows, sets, sparse};
use crate::base::{Error, Result, require};
use crate::kernel::{hamming, level, shared_bits};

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
    /// 1 - shared items / the smaller size. It breaks the triangle inequality.
    Overlap,
    /// Jaccard on the ones of codes.
    Tanimoto,
    /// 1 - the inner product. It can be negative, and a row need not be nearest to itself.
    InnerProduct,
}

impl Metric {
    pub fn new(name: &str, p: Option<f64>) -> Result<Self> {
        Ok(match (name, p) {
            ("hamming", _) => Self::Hamming,
            ("cosine", _) => Self::Cosine,
            ("inner_product", _) => Self::InnerProduct,
            ("jaccard", _) => Self::Jaccard,
            ("overlap", _) => Self::Overlap,
            ("tanimoto", _) => Self::Tanimoto,
            ("euclidean", _) | ("minkowski", Some(2.0)) => Self::Euclidean,
            ("manhattan", _) | ("minkowski", Some(1.0)) => Self::Manhattan,
            ("minkowski", Some(p)) if p > 1.0 => Self::Minkowski(p),
            _ => return Err(Error::Invalid(format!("unknown metric {name:?}"))),
        })
    }

    fn row_kinds(self) -> &'static [RowKind] {
        match self {
            Self::Hamming | Self::Tanimoto => &[RowKind::Codes],
            Self::Jaccard | Self::Overlap => &[RowKind::Sets],
            Self::Cosine | Self::InnerProduct => &[RowKind::Vectors, RowKind::Sparse],
            Self::Euclidean | Self::Manhattan | Self::Minkowski(_) => &[RowKind::Vectors],
        }
    }

    /// Whether only a vector's direction counts, so that it is scaled to length 1 and cannot be zero.
    pub fn is_angular(self) -> bool {
        match self {
            Self::Cosine => true,
            Self::InnerProduct
            | Self::Hamming
            | Self::Jaccard
            | Self::Overlap
            | Self::Tanimoto
            | Self::Euclidean
            | Self::Manhattan
            | Self::Minkowski(_) => false,
        }
    }

    /// Whether a distance follows from the angle between two vectors and from their lengths, so that
    /// a search bounds the two apart.
    pub fn is_product(self) -> bool {
        match self {
            Self::InnerProduct => true,
            Self::Hamming
            | Self::Jaccard
            | Self::Overlap
            | Self::Tanimoto
            | Self::Euclidean
            | Self::Cosine
            | Self::Manhattan
            | Self::Minkowski(_) => false,
        }
    }

    /// Whether a distance is the number of bits that differ.
    pub fn counts_bits(self) -> bool {
        match self {
            Self::Hamming => true,
            Self::InnerProduct
            | Self::Jaccard
            | Self::Overlap
            | Self::Tanimoto
            | Self::Euclidean
            | Self::Cosine
            | Self::Manhattan
            | Self::Minkowski(_) => false,
        }
    }

    /// Whether a set is at distance 0 from any part of it, so that sizes need not be alike.
    #[inline]
    pub fn finds_excerpts(self) -> bool {
        match self {
            Self::Overlap => true,
            Self::InnerProduct
            | Self::Hamming
            | Self::Jaccard
            | Self::Tanimoto
            | Self::Euclidean
            | Self::Cosine
            | Self::Manhattan
            | Self::Minkowski(_) => false,
        }
    }

    pub fn check(self, rows: &Rows) -> Result<()> {
        require(self.row_kinds().contains(&rows.kind()), "the rows are not of the metric's kind")
    }

    /// The distance, the same on every route and CPU. The rows must be of the metric's kind.
    #[inline]
    pub fn distance(self, a: Row, b: Row) -> f64 {
        match self {
            Self::Hamming => hamming(level(), a.words(), b.words()).into(),
            Self::Jaccard | Self::Overlap => self.of_sets(a.words(), b.words(), 0),
            Self::Tanimoto => {
                let (shared, union) = shared_bits(level(), a.words(), b.words());
                sets::jaccard_from_counts(shared as usize, union as usize)
            }
            Self::Cosine if matches!(a, Row::Sparse(..)) => sparse::cosine(a, b),
            Self::InnerProduct if matches!(a, Row::Sparse(..)) => sparse::inner_product(a, b),
            Self::InnerProduct => vectors::distance(Formula::InnerProduct, a, b),
            Self::Euclidean => vectors::distance(Formula::Euclidean, a, b),
            Self::Cosine => vectors::distance(Formula::Cosine, a, b),
            Self::Manhattan => vectors::distance(Formula::Manhattan, a, b),
            Self::Minkowski(p) => vectors::distance(Formula::Minkowski(p), a, b),
        }
    }

    /// The distance if it is at most `radius`, and otherwise any number above `radius`.
    #[inline]
    pub fn distance_up_to(self, a: Row, b: Row, radius: f64) -> f64 {
        let Row::Set(set) = a else { return self.distance(a, b) };
        let need = self.least_overlap(b.size(), [sets::size(set) as u32; 2], radius);
        need.map_or(f64::INFINITY, |need| self.of_sets(set, b.words(), need))
    }

    /// The distance, or infinity if the sets share fewer than `need` items.
    #[inline]
    fn of_sets(self, a: &[u64], b: &[u64], need: usize) -> f64 {
        let shared = sets::shared_items(a, b, need);
        if shared < need {
            f64::INFINITY
        } else {
            self.of_counts(shared, sets::size(a), sets::size(b))
        }
    }

    /// The distance between sets of the sizes `a` and `b`. It never grows with `shared`.
    #[inline]
    pub fn of_counts(self, shared: usize, a: usize, b: usize) -> f64 {
        if !self.finds_excerpts() {
            sets::jaccard_from_counts(shared, (a + b).saturating_sub(shared))
        } else if (a == 0) != (b == 0) {
            1.0
        } else {
            sets::jaccard_from_counts(shared, a.min(b))
        }
    }

    /// A true metric's value for a computed distance, but for a relative and an absolute error of
    /// 2e-5 at most. `None` if there is no triangle inequality.
    pub fn as_length(self, distance: f64) -> Option<f64> {
        match self {
            Self::Cosine => Some((2.0 * distance.max(0.0)).sqrt()),
            Self::Hamming
            | Self::Jaccard
            | Self::Tanimoto
            | Self::Euclidean
            | Self::Manhattan
            | Self::Minkowski(_) => Some(distance),
            Self::Overlap | Self::InnerProduct => None,
        }
    }

    /// Nanoseconds for one distance to a cached row of this size, roughly.
    pub fn distance_cost(self, row_bytes: f64) -> f64 {
        let per_byte = match self {
            Self::Hamming
            | Self::Tanimoto
            | Self::Euclidean
            | Self::Cosine
            | Self::InnerProduct
            | Self::Manhattan => 0.1,
            Self::Jaccard | Self::Overlap => 0.6,
            Self::Minkowski(p) if vectors::halves(p).is_some() => 1.0,
            Self::Minkowski(_) => 10.0,
        };
        10.0 + per_byte * row_bytes
    }

    /// The most that two vectors can be apart in true Euclidean distance (under cosine: once scaled
    /// to unit length) if their computed distance is at most `radius`.
    #[inline]
    pub fn euclidean_reach(self, radius: f64, dim: usize) -> f64 {
        let reach = match self {
            Self::Cosine => (2.0 * (radius + ROUNDING)).sqrt(),
            // Hoelder's inequality; for p <= 2 the Euclidean norm is the smaller one.
            Self::Minkowski(p) if p > 2.0 => radius * libm::pow(dim as f64, 0.5 - 1.0 / p),
            Self::Euclidean | Self::Manhattan | Self::Minkowski(_) => radius,
            Self::Hamming | Self::Jaccard | Self::Overlap | Self::Tanimoto | Self::InnerProduct => {
                f64::INFINITY
            }
        };
        reach * (1.0 + 2.0 * ROUNDING) + f64::MIN_POSITIVE
    }

    /// The fewest items (ones of a code) that a row with a size in `sizes` must share with a query
    /// of `size` to lie within `radius` of it. `None` if no such row can.
    #[inline]
    pub fn least_overlap(self, size: usize, sizes: [u32; 2], radius: f64) -> Option<usize> {
        let sum = f64::from(size as u32) + f64::from(sizes[0]);
        let least = match self {
            Self::Hamming => (sum - radius) / 2.0,
            Self::Jaccard | Self::Tanimoto => {
                // shared / (sum - shared) >= similarity
                let similarity = (1.0 - radius - ROUNDING).max(0.0);
                sum * similarity / (1.0 + similarity)
            }
            Self::Overlap => {
                f64::from(sizes[0].min(size as u32)) * (1.0 - radius - ROUNDING).max(0.0)
            }
            Self::Euclidean
            | Self::Cosine
            | Self::InnerProduct
            | Self::Manhattan
            | Self::Minkowski(_) => 0.0,
        };
        // Rounds up; `ceil` would be a library call at the portable level.
        let whole = least as u32;
        let least = whole as usize + usize::from(least > whole.into());
        (least <= size.min(sizes[1] as usize)).then_some(least)
    }
}
