//! Integer dot products between rounded vectors, and the distance bound that they give.

use bytemuck::{Pod, Zeroable, bytes_of, cast, cast_slice};

use super::simd::Simd;

pub const TILE_ROWS: usize = 128;
/// `scan_tile` is exact on every level if two limits hold. Over bytes 0 and 1 of all groups, and
/// over bytes 2 and 3, a row's and a query's dot product must not exceed this in size...
pub const HALF_DOT_LIMIT: i32 = i16::MAX as i32;
/// ...and each such pair of a row's bytes must not exceed this in the sum of their sizes.
pub const PAIR_LIMIT: i32 = 128;
/// Sums kept in registers at a time.
const SUMS: usize = 8;

/// What goes with a vector's integers. The rounded vector is `scale` times them, then `rest`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Bounds {
    pub scale: f32,
    pub rest: f32,
    /// At most the rounded vector's squared length.
    pub square: f32,
    /// At least its distance from the vector that it stands for.
    pub error: f32,
}

impl Bounds {
    /// The squared distance between two rounded vectors, from their integers' dot product.
    #[inline]
    pub fn estimate(&self, other: &Self, dot: i32) -> f32 {
        let shared = dot as f32 * other.scale * self.scale + self.rest * other.rest;
        self.square + other.square - 2.0 * shared
    }
}

/// `Bounds` and more for each row of a tile.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct TileBounds {
    pub scale: [f32; TILE_ROWS],
    pub rest: [f32; TILE_ROWS],
    pub square: [f32; TILE_ROWS],
    pub error: [f32; TILE_ROWS],
    /// From `half_sums`.
    pub start: [[i16; 2]; TILE_ROWS],
}

/// What cancels the 128 that is added to a query's integers: minus the sum of each half of a row's.
pub fn half_sums(groups: &[u32]) -> [i16; 2] {
    let groups: &[[i8; 4]] = cast_slice(groups);
    [0, 2].map(|at| groups.iter().map(|g| -i16::from(g[at]) - i16::from(g[at + 1])).sum())
}

/// The queries of a batch, rounded like the rows of a tile.
pub struct TileQueries {
    groups: usize,
    /// `[query][group]`: four integers, each plus 128.
    codes: Vec<u32>,
    pub bounds: Vec<Bounds>,
}

impl TileQueries {
    pub fn new(groups: usize) -> Self {
        Self { groups, codes: Vec::new(), bounds: Vec::new() }
    }

    pub fn push(&mut self, integers: &[i16], bounds: Bounds) {
        let code = |four: &[i16; 4]| cast::<_, u32>(four.map(|integer| (integer + 128) as u8));
        self.codes.extend(integers.as_chunks().0[..self.groups].iter().map(code));
        self.bounds.push(bounds);
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pass {
    pub query: u32,
    pub lane: u32,
    /// The squared distance between the rounded vectors.
    pub estimate: f32,
}

#[inline(always)]
fn lanes<S: Simd>(values: &[impl Pod; TILE_ROWS], first: usize) -> S {
    S::load(cast_slice(&values[first..]))
}

kernel! {
    /// Appends, query by query, the rows whose estimate is at most (reach + the row's error)^2.
    ///
    /// `codes[g][row]` holds a row's integers `4g..4g + 4`. They are the signed side of the
    /// product, which x86 can take straight from memory.
    pub fn scan_tile(
        codes: &[[u32; TILE_ROWS]],
        bounds: &TileBounds,
        queries: &TileQueries,
        reaches: &[f32],
        active: &[u32],
        passes: &mut Vec<Pass>,
    ) {
        for &number in active {
            let own = queries.bounds[number as usize];
            let query = &queries.codes[number as usize * queries.groups..][..queries.groups];
            let scale = S::splat_float(-2.0 * own.scale);
            let rest = S::splat_float(-2.0 * own.rest);
            let minus_square = S::splat_float(-own.square);
            let reach = S::splat_float(reaches[number as usize]);
            for part in 0..TILE_ROWS / (SUMS * S::LANES) {
                let first = part * SUMS * S::LANES;
                let mut sums = [S::zeroed(); SUMS];
                for (i, sum) in sums.iter_mut().enumerate() {
                    *sum = lanes::<S>(&bounds.start, first + i * S::LANES).dot_start();
                }
                for (rows, &group) in codes.iter().zip(query) {
                    let group = S::splat(group);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        *sum = sum.dot_step(group, lanes(rows, first + i * S::LANES));
                    }
                }
                let mut mask = 0u128;
                for (i, sum) in sums.iter_mut().enumerate() {
                    let at = first + i * S::LANES;
                    let partial = lanes::<S>(&bounds.rest, at).mul_add(rest, lanes(&bounds.square, at));
                    *sum = sum.dot_finish().mul(lanes(&bounds.scale, at)).mul_add(scale, partial);
                    let limit = reach.add(lanes(&bounds.error, at));
                    let near = sum.not_greater(limit.mul_add(limit, minus_square));
                    mask |= u128::from(near) << (i * S::LANES);
                }
                if mask != 0 {
                    let spilled = sums;
                    let partials: &[f32] = cast_slice(&spilled);
                    while mask != 0 {
                        let lane = mask.trailing_zeros();
                        let estimate = partials[lane as usize] + own.square;
                        passes.push(Pass { query: number, lane: first as u32 + lane, estimate });
                        mask &= mask - 1;
                    }
                }
            }
        }
    }
}

kernel! {
    /// The dot product of signed bytes and 16-bit numbers, a multiple of 32 of each.
    pub fn wide_dot(bytes: &[u8], words: &[i16]) -> i32 {
        let mut sums = S::zeroed();
        let words = cast_slice::<i16, u8>(words).chunks_exact(S::BYTES);
        for (bytes, words) in bytes.chunks_exact(S::BYTES / 2).zip(words) {
            sums = sums.wide_step(bytes, S::load(words));
        }
        cast_slice::<u8, i32>(bytes_of(&sums)).iter().fold(0, |sum, &lane| lane.wrapping_add(sum))
    }
}
