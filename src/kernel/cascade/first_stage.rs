//! The first stage: every row of a tile against each query, on the first few axes, in integers.
//! Nearly all of a scan's time is spent here.
//!
//! ```text
//! once for each scale of query, for each row: offset[row], weight[row]
//! for each query:
//!     least = the threshold that its radius gives
//!     for each register of rows:
//!         sum = -offset
//!         for each group of four axes: sum += dot(query's 4 bytes, each row's 4 bytes)
//!         if sum * weight >= least in any lane: list the register, with sum + offset
//! ```
//!
//! The inner step is `Simd::dot_step`: `vpdpbusd` with VNNI, `vpmaddubsw` and an add on other x86
//! levels, `sdot` on Arm, and `smull` and pairwise adds on an Arm CPU without that.
//!
//! # Why no row within the radius is lost
//!
//! The test leaves out the vectors' residuals, which can only shorten a distance. Without them, let
//! the quantized query and row have scales s and t, squared lengths at least U and V, and integers
//! with the dot product d. They are within R only if U + V - 2std <= R^2, that is, if
//! t (d - V / 2st) >= (U - R^2) / 2s.
//!
//! The offset A stands for V / 2st, which among queries of one scale depends on the row alone. Each
//! half of a sum starts from minus A / 2, an integer from 0 to `HALF_DOT_LIMIT` that is at most
//! V / 4st. A 16-bit half can then wrap round only from below, which raises it.
//!
//! The weight stands for t. It is an integer from 0 to `MAX_WEIGHT` and within 0.51 of kt, with one
//! k for the tile. As |d - A| < 2^17, their product fits in 32 bits, and the weight's rounding moves
//! the left side, times k, by less than `SLACK` allows.
//!
//! The left side is now an integer, so the right side may be rounded either way. With an infinite
//! radius or error that is NaN or minus infinity, and every row passes. The float32 steps are off by
//! under 1e-6 of the whole squared lengths and of R^2, for which `screen::vectors::axes` leaves a
//! margin.

use bytemuck::{Zeroable, cast_slice, cast_slice_mut};

use super::lanes;
use super::list::{Line, List, Place};
use super::queries::{TileQueries, square_on_axes};
use crate::kernel::simd::Simd;
use crate::kernel::{HALF_DOT_LIMIT, TILE_ROWS, Tile, prefetch, prefetch_at};

/// Accumulators kept in registers at a time.
const SUMS: usize = 8;
/// Queries that are tested before any is listed. Their sums fit in the L1 cache.
const CHUNK: usize = 16;
/// The most registers that a tile's rows fill: no back end has fewer than four lanes.
const MAX_REGISTERS: usize = TILE_ROWS / 4;
/// Times 2^17, this fits in 32 bits.
const MAX_WEIGHT: f32 = 16383.0;
/// Taken off the threshold, to cover the rounding of the weights.
const SLACK: f32 = 131_072.0;

/// A tile made ready for queries of one scale at one depth.
#[derive(Zeroable)]
#[repr(C, align(64))]
pub(super) struct FirstStage {
    /// Half of each row's A, and its weight, in both halves of a lane.
    offsets: [u32; TILE_ROWS],
    weights: [u32; TILE_ROWS],
    /// The accumulators of each query of a chunk.
    sums: [[Line; TILE_ROWS / 16]; CHUNK],
    /// For each register, not zero if some row passed. A mark is as wide as a lane.
    marks: [[[u16; 2]; SUMS]; CHUNK * MAX_REGISTERS / SUMS],
}

/// The nearest integer to `x`, from -0.5 to 2^15 - 1, in both halves. Adding 1.5 * 2^23 leaves it in
/// the low bits; a cast would not vectorise. Ties go to even, so it is never negative.
#[inline(always)]
fn in_halves(x: f32) -> u32 {
    let integer = (x + 12_582_912.0).to_bits();
    integer << 16 | integer & 0xffff
}

impl FirstStage {
    /// Sets the offsets and weights for queries of this scale, and returns k / 2s. A scale is 0
    /// only in an empty lane, or with an infinite error.
    #[inline(always)]
    fn prepare(&mut self, tile: Tile, depth: usize, scale: f32) -> f32 {
        // Floats that are not negative order as their bits do, and an integer maximum vectorises.
        let largest = tile.scales.iter().fold(0, |most, scale| scale.to_bits().max(most));
        let (k, bounds) = (MAX_WEIGHT / f32::from_bits(largest), &tile.bounds[depth]);
        let most = HALF_DOT_LIMIT as f32;
        for row in 0..TILE_ROWS {
            let half = square_on_axes(bounds.square[row], bounds.rest[row])
                / (4.0 * scale * tile.scales[row]);
            self.offsets[row] = in_halves(if half < most { half - 0.5 } else { most });
            self.weights[row] = in_halves(k * tile.scales[row]);
        }
        k / (2.0 * scale)
    }

    /// Tests at most `CHUNK` of the `active` queries, as long as they have the first's scale, and
    /// returns how many.
    #[inline(always)]
    fn test<S: Simd>(
        &mut self,
        tile: Tile,
        queries: &TileQueries,
        depth: usize,
        active: &[u32],
        (scale, factor): (f32, f32),
    ) -> usize {
        let registers = TILE_ROWS / S::LANES;
        let (theirs, probes) = (&tile.bounds[depth], &queries.probes[depth][..]);
        let rows = &tile.codes[..queries.depths[depth] as usize];
        let (codes, groups, mut done) = (&queries.codes[..], queries.groups, 0);
        let [error, factor, slack] = [theirs.error, -factor, -SLACK];
        // Lets the compiler drop the empty-loop check from the loop over the groups.
        assert!(!rows.is_empty());
        let parts = registers / SUMS;
        let [mut starts, mut weights] = [[[S::zeroed(); SUMS]; MAX_REGISTERS / SUMS]; 2];
        for part in 0..parts {
            for i in 0..SUMS {
                let at = (part * SUMS + i) * S::LANES;
                let start = S::zeroed().cancel_bias(S::zeroed(), lanes(&theirs.start, at));
                starts[part][i] = start.dot_offset::<1>(lanes(&self.offsets, at), S::zeroed());
                weights[part][i] = lanes(&self.weights, at);
            }
        }
        let outs = self.sums.iter_mut().zip(self.marks.chunks_exact_mut(parts));
        for (&query, (spilled, marks)) in active.iter().zip(outs) {
            let own = &probes[query as usize];
            if own.scale.to_bits() != scale.to_bits() {
                break;
            }
            if let Some(&ahead) = active.get(done + 2) {
                prefetch_at(codes, ahead as usize * groups);
                prefetch_at(probes, ahead as usize);
            }
            let reach = S::splat_float(own.reach + error);
            let room = reach.mul_add(reach, S::splat_float(-own.square_on_axes));
            let least = room.mul_add(S::splat_float(factor), S::splat_float(slack)).truncate();
            let code = &codes[query as usize * groups..][..rows.len()];
            for part in 0..parts {
                let mut sums = starts[part];
                for (rows, &group) in rows.iter().zip(code) {
                    let group = S::splat(group);
                    for (i, sum) in sums.iter_mut().enumerate() {
                        *sum = sum.dot_step(group, lanes(rows, (part * SUMS + i) * S::LANES));
                    }
                }
                for i in 0..SUMS {
                    cast_slice_mut(spilled)[part * SUMS + i] = sums[i];
                    sums[i] = sums[i].dot_times(weights[part][i]);
                }
                S::mark_at_least(sums, least, &mut marks[part]);
            }
            done += 1;
        }
        done
    }

    /// Appends the marked registers to `list`. A branch on each mark would often be mispredicted, so
    /// this gathers 64 marks into a mask and walks its ones.
    #[inline(always)]
    fn list_passed<S: Simd>(&self, tested: &[u32], list: &mut List) {
        let registers = TILE_ROWS / S::LANES;
        let (slots, mut count) = (tested.len() * registers, 0);
        let (spilled, (places, sums)) = (cast_slice::<_, S>(&self.sums), list.room_for::<S>(slots));
        for first in (0..slots).step_by(64) {
            let mut passed = 0;
            for (i, marks) in
                self.marks.as_flattened()[first..][..64].chunks_exact(S::LANES).enumerate()
            {
                passed |= u64::from(S::load(cast_slice(marks)).nonzero()) << (i * S::LANES);
            }
            passed &= u64::MAX >> (first + 64).saturating_sub(slots);
            while passed != 0 {
                let slot = (first + passed.trailing_zeros() as usize) % (CHUNK * registers);
                let at = slot % registers * S::LANES;
                places[count] = Place { query: tested[slot / registers], first_lane: at as u32 };
                sums[count] = spilled[slot].dot_offset::<1>(S::zeroed(), lanes(&self.offsets, at));
                (count, passed) = (count + 1, passed & (passed - 1));
            }
        }
        list.count += count;
    }
}

kernel! {
    /// Tests all the rows at `depth` for the `active` queries, and lists the registers that pass.
    pub(super) fn first_stage(tile: Tile, queries: &TileQueries, depth: usize, active: &[u32], state: &mut FirstStage, list: &mut List) {
        if !active.is_empty() {
            // With few queries the time goes to waiting for the tile, so all of it is prefetched.
            prefetch(tile.scales, usize::MAX);
            prefetch(&tile.bounds[depth..=depth], usize::MAX);
            prefetch(&tile.codes[..queries.depths[depth] as usize], usize::MAX);
        }
        let (mut left, mut prepared) = (active, None::<(f32, f32)>);
        while let Some(&query) = left.first() {
            let scale = queries.probes[depth][query as usize].scale;
            let ready = match prepared {
                Some(ready) if ready.0.to_bits() == scale.to_bits() => ready,
                _ => *prepared.insert((scale, state.prepare(tile, depth, scale / -2.0))),
            };
            let (tested, later) = left.split_at(state.test::<S>(tile, queries, depth, left, ready));
            state.list_passed::<S>(tested, list);
            left = later;
        }
    }
}
