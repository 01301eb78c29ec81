//! Integer dot products between rounded vectors, and the distance bound that they give.

use bytemuck::{Pod, Zeroable, cast, cast_slice};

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
    /// The squared distance between two rounded vectors.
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
    pub states: Vec<QueryState>,
}

#[derive(Clone, Copy)]
pub struct QueryState {
    pub radius: f32,
    /// The depth that suits the query, in 1/`NOTCHES`. Queries differ widely in how many axes they
    /// need, so this sinks while tiles come up empty and rises when rows pass.
    habit: i32,
    /// The depth that it tries first: its habit as of the last `regroup`.
    first: u8,
}

/// One tile in about eight then has rows pass at the first depth tried.
const NOTCHES: i32 = 32;
const NOTCHES_A_PASS: i32 = 3;
/// From so many passes on, more axes for the whole tile cost less than their fine codes would.
const CROWD: u32 = 3;

impl<'a> TileQueries<'a> {
    pub fn new(depths: &'a [u32]) -> Self {
        let groups = depths[depths.len() - 1] as usize;
        Self { depths, groups, codes: vec![], bounds: vec![], states: vec![] }
    }

    pub fn push(&mut self, integers: &[i16], bounds: &[Bounds]) {
        let code = |four: &[i16; 4]| cast::<_, u32>(four.map(|integer| (integer + 128) as u8));
        self.codes.extend(integers.as_chunks().0[..self.groups].iter().map(code));
        self.bounds.extend(&bounds[..self.depths.len()]);
        self.states.push(QueryState { radius: f32::INFINITY, habit: 0, first: 0 });
    }

    pub fn start_at(&mut self, depth: usize) {
        for state in &mut self.states {
            (state.habit, state.first) = (depth as i32 * NOTCHES + NOTCHES / 2, depth as u8);
        }
    }

    /// Puts the habits into effect, and lists the queries by depth. In that order the loop over the
    /// groups keeps its length from query to query, and the CPU predicts its end.
    pub fn regroup(&mut self, order: &mut Vec<u32>) {
        let mut starts = [0; 256];
        for state in &mut self.states {
            state.habit = state.habit.clamp(0, self.depths.len() as i32 * NOTCHES - 1);
            state.first = (state.habit / NOTCHES) as u8;
            starts[usize::from(state.first) + 1] += 1;
        }
        (1..self.depths.len()).for_each(|depth| starts[depth] += starts[depth - 1]);
        order.resize(self.states.len(), 0);
        for (state, query) in self.states.iter().zip(0..) {
            order[starts[usize::from(state.first)]] = query;
            starts[usize::from(state.first)] += 1;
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
    pub estimate: Estimate,
}

#[inline(always)]
fn lanes<S: Simd>(values: &[impl Pod; TILE_ROWS], first: usize) -> S {
    S::load(cast_slice(&values[first..]))
}

/// One query against the `SUMS` registers of a tile's rows from `first`.
struct Part<'a, S> {
    first: usize,
    scales: &'a [f32; TILE_ROWS],
    sums: [S; SUMS],
}

impl<S: Simd> Part<'_, S> {
    #[inline(always)]
    fn rebase(&mut self, from: Option<&TileBounds>, to: &TileBounds) {
        for (i, sum) in self.sums.iter_mut().enumerate() {
            let at = self.first + i * S::LANES;
            let from = if let Some(from) = from { lanes(&from.start, at) } else { S::zeroed() };
            *sum = sum.dot_rebase(from, lanes(&to.start, at));
        }
    }

    #[inline(always)]
    fn add(&mut self, rows: &[[u32; TILE_ROWS]], query: &[u32]) {
        for (rows, &group) in rows.iter().zip(query) {
            let group = S::splat(group);
            for (i, sum) in self.sums.iter_mut().enumerate() {
                *sum = sum.dot_step(group, lanes(rows, self.first + i * S::LANES));
            }
        }
    }

    /// The rows within reach, and all rows' estimates less the query's square.
    #[inline(always)]
    fn test(&self, own: &Bounds, theirs: &TileBounds, radius: f32) -> (u128, [S; SUMS]) {
        let (scale, rest) = (S::splat_float(-2.0 * own.scale), S::splat_float(-2.0 * own.rest));
        let reach = radius + (own.error + theirs.error);
        let limit = S::splat_float(reach * reach - own.square);
        let mut partials = self.sums;
        for (i, partial) in partials.iter_mut().enumerate() {
            // In this order each instruction takes one operand from memory and needs no copy.
            let at = self.first + i * S::LANES;
            let scaled = partial.dot_finish().mul(lanes(self.scales, at));
            *partial = rest
                .mul_add(lanes(&theirs.rest, at), scaled.mul_add(scale, lanes(&theirs.square, at)));
        }
        let ([a, b, c, d, e, f, g, h], mut mask) = (partials, 0);
        if a.min(b).min(c.min(d)).min(e.min(f).min(g.min(h))).at_most(limit) != 0 {
            for (i, partial) in partials.iter().enumerate() {
                mask |= u128::from(partial.at_most(limit)) << (i * S::LANES);
            }
        }
        (mask, partials)
    }
}

kernel! {
    /// Appends, query by query, the rows whose estimate at some depth is at most (radius + errors)^2.
    /// A row that is left out exceeds that at some depth.
    pub fn scan_tile(tile: Tile, queries: &mut TileQueries, active: &[u32], passes: &mut Vec<Pass>) {
        let TileQueries { depths, groups, codes, bounds, states } = queries;
        let (depths, groups, codes, bounds, states) = (*depths, *groups, &codes[..], &bounds[..], &mut states[..]);
        let (mut start, mut theirs, mut rows) = (u8::MAX, &tile.bounds[0], &tile.codes[..0]);
        for &query in active {
            let state = &mut states[query as usize];
            if state.first != start {
                start = state.first;
                theirs = &tile.bounds[usize::from(start)];
                rows = &tile.codes[..depths[usize::from(start)] as usize];
            }
            state.habit -= 1;
            let code = &codes[query as usize * groups..][..groups];
            let own = |depth: usize| &bounds[query as usize * depths.len() + depth];
            for first in (0..TILE_ROWS / (SUMS * S::LANES)).map(|part| part * SUMS * S::LANES) {
                let mut part = Part { first, scales: tile.scales, sums: [S::zeroed(); SUMS] };
                let mut depth = usize::from(start);
                part.rebase(None, theirs);
                part.add(rows, code);
                let (mut mask, mut partials) = part.test(own(depth), theirs, state.radius);
                if mask == 0 {
                    continue;
                }
                state.habit += NOTCHES_A_PASS * mask.count_ones().min(CROWD) as i32;
                while mask.count_ones() >= CROWD && depth + 1 < depths.len() {
                    let deeper = (depth + 2).min(depths.len() - 1);
                    let more = depths[depth] as usize..depths[deeper] as usize;
                    part.rebase(Some(&tile.bounds[depth]), &tile.bounds[deeper]);
                    part.add(&tile.codes[more.clone()], &code[more]);
                    depth = deeper;
                    (mask, partials) = part.test(own(depth), &tile.bounds[depth], state.radius);
                }
                let (spilled, errors) = (partials, own(depth).error + tile.bounds[depth].error);
                while mask != 0 {
                    let lane = mask.trailing_zeros();
                    let square = cast_slice::<S, f32>(&spilled)[lane as usize] + own(depth).square;
                    passes.push(Pass { query, lane: first as u32 + lane, estimate: Estimate { square, errors } });
                    mask &= mask - 1;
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
        sums.total() as i32
    }
}
