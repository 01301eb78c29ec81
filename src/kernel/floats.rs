//! Float64 sums. Each adds in one fixed order without fusing, so every level gives the same bits.

use bytemuck::Pod;

use super::Level;

const LANES: usize = 16;

/// A type that coordinates are stored in.
pub trait Float: Pod + Into<f64> {}
impl Float for u8 {}
impl Float for f32 {}
impl Float for f64 {}

/// The nearest integer, wrapped to 32 bits, for `x` below 2^51 in size. Adding 1.5 * 2^52 leaves it
/// in the low bits; a cast would not vectorise.
#[inline(always)]
pub fn nearest_integer(x: f64) -> i32 {
    (x + 6_755_399_441_055_744.0).to_bits() as i32
}

/// Sums `term` over pairs of coordinates.
#[inline(always)]
fn sum<A: Float, B: Float>(a: &[A], b: &[B], term: impl Fn(f64, f64) -> f64) -> f64 {
    let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut lanes = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        for i in 0..LANES {
            lanes[i] += term(a[i].into(), b[i].into());
        }
    }
    let tail = a_tail.iter().zip(b_tail).fold(0.0, |sum, (&x, &y)| sum + term(x.into(), y.into()));
    if a.is_empty() { tail } else { fold(&lanes) + tail }
}

/// Adds the lanes pairwise. If this is inlined, the compiler gives the loop above narrower registers.
#[inline(never)]
fn fold(lanes: &[f64; LANES]) -> f64 {
    let quarters: [f64; 4] =
        std::array::from_fn(|i| (lanes[i] + lanes[i + 8]) + (lanes[i + 4] + lanes[i + 12]));
    (quarters[0] + quarters[2]) + (quarters[1] + quarters[3])
}

/// Adds terms, given by ascending coordinate, in the order of `sum`. Leaving out the terms that are
/// zero changes no bit but the sign of a zero total.
pub struct SparseSum {
    lanes: [f64; LANES],
    tail: f64,
    tail_start: usize,
}

impl SparseSum {
    #[inline]
    pub fn new(dim: usize) -> Self {
        Self { lanes: [0.0; LANES], tail: 0.0, tail_start: dim - dim % LANES }
    }

    #[inline]
    pub fn add(&mut self, coordinate: u32, term: f64) {
        if (coordinate as usize) < self.tail_start {
            self.lanes[coordinate as usize % LANES] += term;
        } else {
            self.tail += term;
        }
    }

    #[inline]
    pub fn total(&self) -> f64 {
        fold(&self.lanes) + self.tail
    }
}

kernel! {
    pub fn squared_sum<A: Float, B: Float>(a: &[A], b: &[B]) -> f64 {
        sum(a, b, |x, y| (x - y) * (x - y))
    }
}

kernel! {
    pub fn square_sum(a: &[f64]) -> f64 {
        sum(a, a, |x, _| x * x)
    }
}

kernel! {
    pub fn absolute_sum<A: Float, B: Float>(a: &[A], b: &[B]) -> f64 {
        sum(a, b, |x, y| (x - y).abs())
    }
}

kernel! {
    pub fn dot<A: Float, B: Float>(a: &[A], b: &[B]) -> f64 {
        sum(a, b, |x, y| x * y)
    }
}

kernel! {
    /// a.b, a.a and b.b
    pub fn cosine_sums<A: Float, B: Float>(a: &[A], b: &[B]) -> [f64; 3] {
        let ((a, a_tail), (b, b_tail)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
        let (mut ab, mut aa, mut bb) = ([0.0; LANES], [0.0; LANES], [0.0; LANES]);
        for (a, b) in a.iter().zip(b) {
            for i in 0..LANES {
                let (x, y): (f64, f64) = (a[i].into(), b[i].into());
                ab[i] += x * y;
                aa[i] += x * x;
                bb[i] += y * y;
            }
        }
        let times = |x, y| x * y;
        [fold(&ab) + sum(a_tail, b_tail, times), fold(&aa) + sum(a_tail, a_tail, times), fold(&bb) + sum(b_tail, b_tail, times)]
    }
}

kernel! {
    /// `dot_products`, one pair of rows at a time.
    pub fn dots_in_turn(left: &[f64], right: &[f64], dim: usize, out: &mut [f64]) {
        let width = right.len() / dim;
        for (j, b) in right.chunks_exact(dim).enumerate() {
            for (i, a) in left.chunks_exact(dim).enumerate() {
                out[i * width + j] = sum(a, b, |x, y| x * y);
            }
        }
    }
}

/// `out[i][j]` = row `i` of `left` . row `j` of `right`, both `dim` wide.
///
/// Unlike the sums above this adds in any order, so callers allow for the worst rounding.
pub fn dot_products(level: Level, left: &[f64], right: &[f64], dim: usize, out: &mut [f64]) {
    let (m, n) = (left.len() / dim, right.len() / dim);
    assert_eq!(out.len(), m * n);
    if m < 6 {
        // Too few rows to repay the packing that a matrix product does.
        return dots_in_turn(level, left, right, dim, out);
    }
    let (a, b, c) = (left.as_ptr(), right.as_ptr(), out.as_mut_ptr());
    let (step, width) = (dim as isize, n as isize);
    // SAFETY: the shapes and strides were derived from the three slices' lengths just above.
    unsafe { matrixmultiply::dgemm(m, dim, n, 1.0, a, step, 1, b, 1, step, 0.0, c, width, 1) }
}
