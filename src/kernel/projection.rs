//! Vectors times a matrix of axes, in float32. Every sum has one fixed order and fuses nothing, so a
//! vector gets the same bits alone or in a batch, on every CPU.

use bytemuck::{cast_slice, cast_slice_mut};

use super::simd::Simd;

/// Axes that are worked on together.
pub const AXIS_BLOCK: usize = 32;
/// One coordinate of each axis of a block.
pub type AxisLine = [f32; AXIS_BLOCK];
/// Coordinates that are summed on their own. Their lines fit the L1 cache, and short sums round less.
const RUN: usize = 64;

/// How far `project` can be from the exact product, relative to the vector's length, if the vector
/// and the orthonormal axes were each rounded to float32 first.
///
/// A term goes through those two roundings, its product, and at most `RUN + dim / RUN + 1` sums.
/// The sizes of one axis's terms add up to at most the vector's length (Cauchy-Schwarz).
pub fn projection_error(dim: usize, axes: usize) -> f64 {
    1.01 * (RUN + dim / RUN + 4) as f64 * f64::from(f32::EPSILON / 2.0) * (axes as f64).sqrt()
}

/// Adds to `out` the product of `ROWS` vectors' `runs` with the lines of one block.
#[inline(always)]
fn add_run<S: Simd, const ROWS: usize>(
    lines: &[AxisLine],
    runs: [&[f32]; ROWS],
    out: [&mut AxisLine; ROWS],
) {
    let (mut sums, registers) = ([[S::zeroed(); AXIS_BLOCK / 4]; ROWS], AXIS_BLOCK / S::LANES);
    let runs = runs.map(|run| &run[..lines.len()]);
    for (at, line) in lines.iter().enumerate() {
        for i in 0..registers {
            let axes = S::load(cast_slice(&line[i * S::LANES..]));
            for row in 0..ROWS {
                sums[row][i] = sums[row][i].add(axes.mul(S::splat_float(runs[row][at])));
            }
        }
    }
    for (out, sums) in out.into_iter().zip(sums) {
        for (out, sum) in out.chunks_exact_mut(S::LANES).zip(sums) {
            let total = S::load(cast_slice(out)).add(sum);
            cast_slice_mut(out).copy_from_slice(bytemuck::bytes_of(&total));
        }
    }
}

kernel! {
    /// `axes` is `[block][coordinate]`, `vectors` is `[vector][coordinate]`, and `out` is
    /// `[vector][block]`.
    pub fn project(axes: &[AxisLine], dim: usize, vectors: &[f32], out: &mut [AxisLine]) {
        let blocks = axes.len() / dim;
        out.fill([0.0; AXIS_BLOCK]);
        for (block, lines) in axes.chunks_exact(dim).enumerate() {
            for (run, lines) in lines.chunks(RUN).enumerate() {
                for (two, out) in vectors.chunks(2 * dim).zip(out.chunks_mut(2 * blocks)) {
                    let (first, second) = out.split_at_mut(blocks);
                    let from = &two[run * RUN..];
                    match second.get_mut(block) {
                        Some(second) => add_run::<S, 2>(lines, [from, &from[dim..]], [&mut first[block], second]),
                        None => add_run::<S, 1>(lines, [from], [&mut first[block]]),
                    }
                }
            }
        }
    }
}
