//! Integer dot products between rounded vectors, and the distance bound that they give.

use bytemuck::{Pod, Zeroable, bytes_of, cast, cast_slice};

use super::prefetch;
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

/// `Bounds` and more for the rows of a tile, cut off at one depth.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct TileBounds {
    pub rest: [f32; TILE_ROWS],
    pub square: [f32; TILE_ROWS],
    /// From `half_sums`.
    pub start: [[i16; 2]; TILE_ROWS],
    /// The largest of the rows' errors.
    pub error: f32,
    pub padding: [f32; 15],
}

/// What cancels the 128 that is added to a query's integers: minus the sum of each half of a row's.
pub fn half_sums(groups: &[u32]) -> [i16; 2] {
    let groups: &[[i8; 4]] = cast_slice(groups);
    [0, 2].map(|at| groups.iter().map(|g| -i16::from(g[at]) - i16::from(g[at + 1])).sum())
}

#[derive(Clone, Copy)]
pub struct Tile<'a> {
    /// `codes[g][row]` holds a row's integers `4g..4g + 4`. They are the signed side of the
    /// product, which x86 can take straight from memory.
    pub codes: &'a [[u32; TILE_ROWS]],
    pub scales: &'a [f32; TILE_ROWS],
    /// One for each depth.
    pub bounds: &'a [TileBounds],
}

/// The queries of a batch, rounded like the rows of a tile.
pub struct TileQueries<'a> {
    /// The numbers of groups after which a bound can be tested, ascending.
    depths: &'a [u32],
    groups: usize,
    /// `[query][group]`: four integers, each plus 128.
    codes: Vec<u32>,
    /// `[query][depth]`
    bounds: Vec<Bounds>,
    pub radii: Vec<f32>,
    /// The depth that suits each query, in 1/`NOTCHES`. Queries differ widely in how many
    /// axes they need, so this sinks while tiles come up empty and rises when rows pass.
    habits: Vec<u16>,
    /// The depth that each query tries first: its habit as of the last `regroup`.
    firsts: Vec<u8>,
}

/// One tile in about eight then has rows pass at the first depth tried.
const NOTCHES: u16 = 32;
const NOTCHES_A_PASS: u16 = 3;
/// From so many passes on, more axes for the whole tile cost less than their fine codes would.
const CROWD: u32 = 3;

impl<'a> TileQueries<'a> {
    pub fn new(depths: &'a [u32]) -> Self {
        let groups = depths[depths.len() - 1] as usize;
        Self {
            depths,
            groups,
            codes: vec![],
            bounds: vec![],
            radii: vec![],
            habits: vec![],
            firsts: vec![],
        }
    }

    pub fn push(&mut self, integers: &[i16], bounds: &[Bounds]) {
        let code = |four: &[i16; 4]| cast::<_, u32>(four.map(|integer| (integer + 128) as u8));
        self.codes.extend(integers.as_chunks().0[..self.groups].iter().map(code));
        self.bounds.extend(&bounds[..self.depths.len()]);
        self.radii.push(f32::INFINITY);
        self.habits.push(0);
        self.firsts.push(0);
    }

    pub fn start_at(&mut self, depth: usize) {
        self.habits.fill(depth as u16 * NOTCHES + NOTCHES / 2);
        self.firsts.fill(depth as u8);
    }

    /// Puts the habits into effect, and lists the queries by depth. In that order the loop over the
    /// groups keeps its length from query to query, and the CPU predicts its end.
    pub fn regroup(&mut self, order: &mut Vec<u32>) {
        let mut starts = [0; 256];
        for (first, habit) in self.firsts.iter_mut().zip(&self.habits) {
            *first = (habit / NOTCHES) as u8;
            starts[usize::from(*first) + 1] += 1;
        }
        (1..self.depths.len()).for_each(|depth| starts[depth] += starts[depth - 1]);
        order.resize(self.firsts.len(), 0);
        for (&first, query) in self.firsts.iter().zip(0..) {
            order[starts[usize::from(first)]] = query;
            starts[usize::from(first)] += 1;
        }
    }

    /// At the first depth, where it is smallest.
    pub fn error(&self, query: usize) -> f32 {
        self.bounds[query * self.depths.len()].error
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Pass {
    pub query: u32,
    pub lane: u32,
    /// The squared distance between the rounded vectors.
    pub estimate: f32,
    /// The sum of their errors.
    pub errors: f32,
}

#[inline(always)]
fn lanes<S: Simd>(values: &[impl Pod; TILE_ROWS], first: usize) -> S {
    S::load(cast_slice(&values[first..]))
}

/// Scans the `SUMS` registers of rows from `first`, and returns how many passed at first.
#[inline(always)]
fn scan_part<S: Simd>(
    tile: Tile,
    first: usize,
    queries: &TileQueries,
    query: usize,
    passes: &mut Vec<Pass>,
) -> u32 {
    let deepest = queries.depths.len() - 1;
    let codes = &queries.codes[query * queries.groups..][..queries.groups];
    let mut depth = usize::from(queries.firsts[query]);
    let mut sums = [S::zeroed(); SUMS];
    for (i, sum) in sums.iter_mut().enumerate() {
        *sum = sum.dot_rebase(S::zeroed(), lanes(&tile.bounds[depth].start, first + i * S::LANES));
    }
    let (mut done, mut first_count) = (0, None);
    loop {
        let end = queries.depths[depth] as usize;
        for (rows, &group) in tile.codes[done..end].iter().zip(&codes[done..end]) {
            let group = S::splat(group);
            for (i, sum) in sums.iter_mut().enumerate() {
                *sum = sum.dot_step(group, lanes(rows, first + i * S::LANES));
            }
        }
        let (own, theirs) = (&queries.bounds[query * (deepest + 1) + depth], &tile.bounds[depth]);
        let (scale, rest) = (S::splat_float(-2.0 * own.scale), S::splat_float(-2.0 * own.rest));
        let errors = own.error + theirs.error;
        let reach = queries.radii[query] + errors;
        let limit = S::splat_float(reach * reach - own.square);
        let mut partials = sums;
        for (i, partial) in partials.iter_mut().enumerate() {
            let at = first + i * S::LANES;
            let rests = lanes::<S>(&theirs.rest, at).mul_add(rest, lanes(&theirs.square, at));
            *partial = partial.dot_finish().mul(lanes(tile.scales, at)).mul_add(scale, rests);
        }
        let [a, b, c, d, e, f, g, h] = partials;
        if a.min(b).min(c.min(d)).min(e.min(f).min(g.min(h))).at_most(limit) == 0 {
            return first_count.unwrap_or(0);
        }
        let mut mask = 0u128;
        for (i, partial) in partials.iter().enumerate() {
            mask |= u128::from(partial.at_most(limit)) << (i * S::LANES);
        }
        let count = *first_count.get_or_insert(mask.count_ones());
        if depth == deepest || mask.count_ones() < CROWD {
            let spilled = partials;
            let partials: &[f32] = cast_slice(&spilled);
            while mask != 0 {
                let lane = mask.trailing_zeros();
                let estimate = partials[lane as usize] + own.square;
                passes.push(Pass {
                    query: query as u32,
                    lane: first as u32 + lane,
                    estimate,
                    errors,
                });
                mask &= mask - 1;
            }
            return count;
        }
        (done, depth) = (end, deepest.min(depth + 2));
        for (i, sum) in sums.iter_mut().enumerate() {
            let at = first + i * S::LANES;
            *sum = sum.dot_rebase(lanes(&theirs.start, at), lanes(&tile.bounds[depth].start, at));
        }
    }
}

kernel! {
    /// Appends, query by query, the rows whose estimate at some depth is at most (radius + errors)^2.
    /// A row that is left out exceeds that at some depth.
    pub fn scan_tile(tile: Tile, queries: &mut TileQueries, active: &[u32], passes: &mut Vec<Pass>) {
        let highest = queries.depths.len() as u16 * NOTCHES - 1;
        for (turn, &query) in active.iter().enumerate() {
            if let Some(&ahead) = active.get(turn + 2) {
                let (ahead, depths) = (ahead as usize, queries.depths.len());
                let first = usize::from(queries.firsts[ahead]);
                prefetch(&queries.codes[ahead * queries.groups..], 2);
                prefetch(&queries.bounds[ahead * depths + first..], 1);
            }
            let mut count = 0;
            for part in 0..TILE_ROWS / (SUMS * S::LANES) {
                count += scan_part::<S>(tile, part * SUMS * S::LANES, queries, query as usize, passes);
            }
            let habit = &mut queries.habits[query as usize];
            *habit = (*habit + NOTCHES_A_PASS * count.min(CROWD) as u16).saturating_sub(1).min(highest);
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
