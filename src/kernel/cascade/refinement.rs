//! Refinement: the registers that passed one test take more axes and are tested again.
//!
//! ```text
//! for each listed (query, register of rows, sum):
//!     for each further group of four axes: sum += dot(query's 4 bytes, each row's 4 bytes)
//!     estimate = |q|^2 + |row|^2 - 2 (q.scale * row.scale * sum + q.residual * row.residual)
//!     if estimate <= (radius + errors)^2 in any lane: list it for the next depth
//! ```
//!
//! The inner step is `Simd::dot_step`, as in the first stage. The test is in float32 and counts the
//! residuals: it is `Estimate::allows` for a register of rows, and is sound for the same reason.

use bytemuck::cast_slice;

use super::list::{INTERLEAVE, List};
use super::queries::{Probe, TileQueries};
use super::{Pass, lanes};
use crate::kernel::simd::Simd;
use crate::kernel::{Estimate, Tile, TileBounds};

/// As in `Bounds::estimate`, for the rows from `at`: their estimates less the query's square, and a
/// mask of those that `Estimate::allows`. No NaN arises here, since only a reach can be infinite.
#[inline(always)]
fn test<S: Simd>(tile: Tile, theirs: &TileBounds, own: &Probe, sums: S, at: usize) -> (S, u32) {
    let scaled = sums.dot_finish().mul(lanes(tile.scales, at));
    let on_axes = scaled.mul_add(S::splat_float(own.scale), lanes(&theirs.square, at));
    let partials = S::splat_float(own.residual).mul_add(lanes(&theirs.rest, at), on_axes);
    let reach = own.reach + theirs.error;
    (partials, partials.at_most(S::splat_float(reach * reach - own.square)))
}

kernel! {
    /// Takes the registers listed at one depth on to another, and lists those that pass there.
    pub(super) fn refine(tile: Tile, queries: &TileQueries, depths: [usize; 2], lists: [&mut List; 2]) {
        let ([from, to], [before, after]) = (lists, depths.map(|depth| &tile.bounds[depth]));
        let [start, end] = depths.map(|depth| queries.depths[depth] as usize);
        let (rows, codes) = (&tile.codes[start..end], &queries.codes[start..]);
        let (groups, probes) = (queries.groups, &queries.probes[depths[1]][..]);
        let count = std::mem::take(&mut from.count);
        let ((kept_places, kept_sums), mut kept) = (to.room_for::<S>(count), 0);
        let all_places = from.places.as_chunks::<INTERLEAVE>().0;
        let all_sums = cast_slice::<_, S>(&from.sums).as_chunks::<INTERLEAVE>().0;
        // Lets the compiler drop the empty-loop check from the loop over the groups.
        assert!(!rows.is_empty());
        for (block, (places, sums)) in all_places[..count.div_ceil(INTERLEAVE)].iter().zip(all_sums).enumerate() {
            let (mut sums, mut own) = (*sums, [&codes[..0]; INTERLEAVE]);
            for i in 0..INTERLEAVE {
                let at = places[i].lane::<S>();
                own[i] = &codes[places[i].query as usize * groups..][..rows.len()];
                sums[i] = sums[i].cancel_bias(lanes(&before.start, at), lanes(&after.start, at));
            }
            for (group, rows) in rows.iter().enumerate() {
                for i in 0..INTERLEAVE {
                    sums[i] = sums[i].dot_step(S::splat(own[i][group]), lanes(rows, places[i].lane::<S>()));
                }
            }
            let mut passed = 0u32;
            for i in 0..INTERLEAVE {
                let own = &probes[places[i].query as usize];
                passed |= u32::from(test(tile, after, own, sums[i], places[i].lane::<S>()).1 != 0) << i;
            }
            let (out_places, out_sums) = (&mut kept_places[kept..][..INTERLEAVE], &mut kept_sums[kept..][..INTERLEAVE]);
            passed &= (1 << (count - block * INTERLEAVE).min(INTERLEAVE)) - 1;
            // Compacts without a branch: each is written, and overwritten unless it passed.
            let mut more = 0;
            for i in 0..INTERLEAVE {
                (out_places[more], out_sums[more]) = (places[i], sums[i]);
                more += (passed >> i & 1) as usize;
            }
            kept += more;
        }
        to.count += kept;
    }
}

kernel! {
    /// Empties the list of the last depth, and appends its rows that pass there.
    pub(super) fn report(tile: Tile, queries: &TileQueries, list: &mut List, passes: &mut Vec<Pass>) {
        let (depth, count) = (queries.depths.len() - 1, std::mem::take(&mut list.count));
        let (theirs, probes) = (&tile.bounds[depth], &queries.probes[depth]);
        for (place, &sums) in list.places[..count].iter().zip(cast_slice::<_, S>(&list.sums)) {
            let own = &probes[place.query as usize];
            let (partials, mut mask) = test(tile, theirs, own, sums, place.lane::<S>());
            while mask != 0 {
                let lane = mask.trailing_zeros();
                let square = cast_slice::<S, f32>(&[partials])[lane as usize] + own.square;
                let estimate = Estimate { square, errors: own.error + theirs.error };
                passes.push(Pass { query: place.query, lane: place.first_lane + lane, estimate });
                mask &= mask - 1;
            }
        }
    }
}
