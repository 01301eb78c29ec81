//! Sparse vectors, whose distances have the same bits as those of the dense ones.
//!
//! A row of m non-zero values is 1 + m + ceil(m / 2) words: the sum of their squares and then the
//! values, as float64, and then their columns, as ascending u32.

use std::hint::select_unpredictable;

use bytemuck::{cast_slice, cast_slice_mut};

use super::vectors::{SAFE_SQUARES, cosine_from_sums, fault, largest};
use super::{Metric, Row, Rows};
use crate::base::{Buffer, CallContext, Error, Ragged, Result, require};
use crate::kernel::SparseSum;

/// Columns are numbered with 32 bits.
pub const MAX_COLUMNS: usize = u32::MAX as usize;
/// Non-zero values in a row. A float64 sum of so many terms is off by under 2e-9 of their sizes.
pub const MAX_VALUES: usize = 1 << 24;
const BLOCK: usize = 4;

#[derive(Clone, Copy)]
pub struct Sparse<'a> {
    dim: usize,
    square: f64,
    pub values: &'a [f64],
    pub columns: &'a [u32],
}

fn words_for(values: usize) -> usize {
    1 + values + values.div_ceil(2)
}

fn square(dim: usize, columns: &[u32], values: impl Iterator<Item = f64>) -> f64 {
    let mut sum = SparseSum::new(dim);
    columns.iter().zip(values).for_each(|(&column, x)| sum.add(column, x * x));
    sum.total()
}

fn ascend_within(columns: &[u32], dim: usize) -> bool {
    columns.is_sorted_by(|a, b| a < b) && columns.last().is_none_or(|&last| (last as usize) < dim)
}

impl<'a> Sparse<'a> {
    /// A row of another kind reads as one with no values.
    #[inline]
    pub fn of(row: Row<'a>) -> Self {
        let Row::Sparse(dim, [square, rest @ ..]) = row else {
            return Self { dim: 0, square: 0.0, values: &[], columns: &[] };
        };
        let (values, columns) = rest.split_at(rest.len() * 2 / 3);
        Self {
            dim: dim as usize,
            square: f64::from_bits(*square),
            values: cast_slice(values),
            columns: &cast_slice(columns)[..values.len()],
        }
    }

    /// Distances rely on both, so a file that broke either could hide a row even from a plain scan.
    pub(super) fn has_its_order_and_square(self) -> bool {
        ascend_within(self.columns, self.dim)
            && square(self.dim, self.columns, self.values.iter().copied()) == self.square
    }

    /// What to divide the values by so that their squares are safe to add, and the sum then.
    fn rescaling(self) -> (f64, f64) {
        let scale = largest(self.values.iter().copied());
        (scale, square(self.dim, self.columns, self.values.iter().map(|x| x / scale)))
    }

    pub(super) fn length(self) -> f64 {
        let (scale, square) = self.safe_square();
        scale * square.sqrt()
    }

    fn safe_square(self) -> (f64, f64) {
        if SAFE_SQUARES.contains(&self.square) { (1.0, self.square) } else { self.rescaling() }
    }

    /// The values of the row scaled to length 1, each right to a relative 2e-9 unless it underflows.
    pub fn unit_values(self) -> impl Iterator<Item = f64> {
        let (scale, square) = self.safe_square();
        let factor = 1.0 / square.sqrt();
        self.values.iter().map(move |x| x / scale * factor)
    }

    #[inline]
    fn dot(self, other: Self, product: impl Fn(f64, f64) -> f64) -> f64 {
        let (mut sum, mut i, mut j) = (SparseSum::new(self.dim), 0, 0);
        // Most rows share few columns, so the merge moves by blocks, as `shared_words` does.
        while let (Some(x), Some(y)) =
            (self.columns[i..].first_chunk::<BLOCK>(), other.columns[j..].first_chunk::<BLOCK>())
        {
            let mut matches = [0u32; BLOCK];
            for &column in y {
                (0..BLOCK).for_each(|lane| matches[lane] |= u32::from(x[lane] == column));
            }
            if matches != [0; BLOCK] {
                for (a, &column) in x.iter().enumerate().filter(|&(a, _)| matches[a] != 0) {
                    let b = y.iter().filter(|&&other| other < column).count();
                    sum.add(column, product(self.values[i + a], other.values[j + b]));
                }
            }
            i += select_unpredictable(x[BLOCK - 1] <= y[BLOCK - 1], BLOCK, 0);
            j += select_unpredictable(y[BLOCK - 1] <= x[BLOCK - 1], BLOCK, 0);
        }
        while let (Some(&x), Some(&y)) = (self.columns.get(i), other.columns.get(j)) {
            if x == y {
                sum.add(x, product(self.values[i], other.values[j]));
            }
            i += usize::from(x <= y);
            j += usize::from(y <= x);
        }
        sum.total()
    }
}

/// Takes the same steps as the dense distance, less the terms that are zero.
pub(super) fn cosine(a: Row, b: Row) -> f64 {
    let (a, b) = (Sparse::of(a), Sparse::of(b));
    if SAFE_SQUARES.contains(&a.square) && SAFE_SQUARES.contains(&b.square) {
        return cosine_from_sums([a.dot(b, |x, y| x * y), a.square, b.square]);
    }
    let ((a_scale, a_square), (b_scale, b_square)) = (a.rescaling(), b.rescaling());
    cosine_from_sums([a.dot(b, |x, y| (x / a_scale) * (y / b_scale)), a_square, b_square])
}

pub(super) fn inner_product(a: Row, b: Row) -> f64 {
    1.0 - Sparse::of(a).dot(Sparse::of(b), |x, y| x * y)
}

impl Rows {
    /// From a CSR matrix whose columns ascend in each row. Refuses rows that have no distance.
    pub fn from_sparse(
        dim: usize,
        (starts, columns, values): (&[u64], &[u32], &[f64]),
        metric: Metric,
        context: &CallContext,
    ) -> Result<Self> {
        let inside =
            starts.last().is_some_and(|&end| end <= columns.len().min(values.len()) as u64);
        require(inside && starts.is_sorted(), "the sparse matrix's indptr does not fit its data")?;
        let run = |row: usize| starts[row] as usize..starts[row + 1] as usize;
        let mut bounds = Buffer::<u64>::zeroed(starts.len())?;
        for row in 0..starts.len() - 1 {
            bounds[row + 1] = bounds[row] + words_for(run(row).len()) as u64;
        }
        let mut words = Buffer::<u64>::zeroed(bounds[starts.len() - 1] as usize)?;
        for (row, ends) in bounds.windows(2).enumerate() {
            if row % 256 == 255 {
                context.check()?;
            }
            let len = run(row).len();
            let (head, rest) = words[ends[0] as usize..ends[1] as usize].split_at_mut(1);
            let (own_values, own_columns) = rest.split_at_mut(len);
            let own_values: &mut [f64] = cast_slice_mut(own_values);
            let own_columns: &mut [u32] = &mut cast_slice_mut(own_columns)[..len];
            own_values.copy_from_slice(&values[run(row)]);
            own_columns.copy_from_slice(&columns[run(row)]);
            let fault = match () {
                () if len > MAX_VALUES => Some("holds more than 2^24 non-zero values"),
                () if !ascend_within(own_columns, dim) => {
                    Some("has columns that are out of order or outside the matrix")
                }
                () => fault(own_values, metric),
            };
            if let Some(fault) = fault {
                return Err(Error::Invalid(format!("row {row} {fault}")));
            }
            head[0] = square(dim, own_columns, own_values.iter().copied()).to_bits();
        }
        Self::Sparse(dim, Ragged::new(bounds.freeze(), words.freeze())?).checked()
    }
}
