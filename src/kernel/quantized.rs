//! Integer dot products between quantized vectors, and the distance bound that they give.

use bytemuck::{Pod, Zeroable, cast_slice};

pub const TILE_ROWS: usize = 128;
/// A `Cascade` takes integers that fit a signed byte, in groups of four. Some levels sum bytes 0 and
/// 1 of the groups in one i16, and bytes 2 and 3 in another. So each of those two halves of a row's
/// and a query's dot product, up to any depth, must be at most this in absolute value.
pub const HALF_DOT_LIMIT: i32 = i16::MAX as i32;
/// The absolute values of each such pair of a row's bytes must add up to at most this, or
/// `vpmaddubsw` would saturate.
pub const PAIR_LIMIT: i32 = 128;

/// What goes with a vector's integers. The quantized vector is `scale` times them, with `rest` as one
/// more coordinate.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Bounds {
    pub scale: f32,
    /// The norm of the residual: the part of the vector that the integers leave out.
    pub rest: f32,
    /// At most the quantized vector's squared length.
    pub square: f32,
    /// At least its distance from the vector that it stands for.
    pub error: f32,
}

impl Bounds {
    /// From the dot product of the two vectors' integers.
    #[inline]
    pub fn estimate(&self, other: &Self, dot: i32) -> Estimate {
        let shared = dot as f32 * other.scale * self.scale + self.rest * other.rest;
        Estimate {
            square: self.square + other.square - 2.0 * shared,
            errors: self.error + other.error,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Estimate {
    /// The squared distance between two quantized vectors.
    pub square: f32,
    /// The sum of their errors.
    pub errors: f32,
}

impl Estimate {
    /// False only if the vectors themselves are farther apart than `reach`. NaN rules nothing out.
    #[inline]
    pub fn allows(self, reach: f32) -> bool {
        let beyond = self.square > (reach + self.errors).powi(2);
        !beyond
    }
}

/// `Bounds` and more for the rows of a tile, cut off at one depth.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct TileBounds {
    /// The norms of the residuals.
    pub rest: [f32; TILE_ROWS],
    pub square: [f32; TILE_ROWS],
    /// From `half_sums`.
    pub start: [[i16; 2]; TILE_ROWS],
    /// The largest of the rows' errors.
    pub error: f32,
    pub padding: [f32; 15],
}

/// Minus the sum of bytes 0 and 1 of a row's groups, and of bytes 2 and 3. Levels that add 128 to a
/// query's integers cancel it with these.
pub fn half_sums(groups: &[u32]) -> [i16; 2] {
    let groups: &[[i8; 4]] = cast_slice(groups);
    [0, 2].map(|at| groups.iter().map(|g| -i16::from(g[at]) - i16::from(g[at + 1])).sum())
}

#[derive(Clone, Copy)]
pub struct Tile<'a> {
    /// `codes[g][row]` holds a row's integers `4g..4g + 4`. They are signed, since that is the
    /// operand of the product that x86 can take straight from memory.
    pub codes: &'a [[u32; TILE_ROWS]],
    pub scales: &'a [f32; TILE_ROWS],
    /// One for each depth.
    pub bounds: &'a [TileBounds],
}

kernel! {
    /// The dot product of signed bytes and 16-bit numbers, a multiple of 32 of each.
    pub fn wide_dot(bytes: &[u8], words: &[i16]) -> i32 {
        let mut sums = S::zeroed();
        let words = cast_slice::<i16, u8>(words).chunks_exact(S::BYTES);
        for (bytes, words) in bytes.chunks_exact(S::BYTES / 2).zip(words) {
            sums = sums.wide_step(bytes, S::load(words));
        }
        sums.total() as i32
    }
}
