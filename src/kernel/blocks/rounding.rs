//! Rounding coordinates to bytes that keep to the limits of a stage.
//!
//! A vector that is too large is first moved to the nearest point that is not, limit by limit. Each
//! limit is a convex set, and a projection onto one never increases a distance. So that move is not
//! counted as error: it weakens the bounds of a wild vector, and of no other. The second
//! move only shrinks the vector, so it keeps the first limit.

use super::{LONGEST, PAIR_LIMIT};

/// Rounding adds at most 1 to a pair.
const PAIR: f32 = PAIR_LIMIT as f32 - 1.0;
/// Rounding adds at most 4 to the length of 64 coordinates.
const LENGTH: f32 = LONGEST as f32 - 4.5;
const LANES: usize = 16;

/// Sums `term` over a multiple of `LANES` values, in one fixed order.
#[inline(always)]
fn sum(values: &[f32], term: impl Fn(f32) -> f32) -> f32 {
    let mut lanes = [0.0; LANES];
    for values in values.as_chunks::<LANES>().0 {
        (0..LANES).for_each(|i| lanes[i] += term(values[i]));
    }
    let quarters: [f32; 4] =
        std::array::from_fn(|i| (lanes[i] + lanes[i + 8]) + (lanes[i + 4] + lanes[i + 12]));
    (quarters[0] + quarters[2]) + (quarters[1] + quarters[3])
}

/// Unlike `clamp`, two instructions, and NaN gives the upper end.
#[inline(always)]
fn clamped(x: f32) -> f32 {
    let below = if x < PAIR { x } else { PAIR };
    if below > -PAIR { below } else { -PAIR }
}

/// Adding this leaves the nearest integer in the low bits; a cast would not vectorise.
const ROUNDER: f32 = 12_582_912.0;

/// Returns the squared error.
#[inline(always)]
fn round(values: &[f32], bytes: &mut [i8]) -> f32 {
    bytes.iter_mut().zip(values).for_each(|(byte, x)| *byte = (x + ROUNDER).to_bits() as i8);
    sum(values, |x| (x - (x + ROUNDER - ROUNDER)) * (x - (x + ROUNDER - ROUNDER)))
}

/// The finest step at which `round_stage` would not have to move this vector.
pub fn stage_step(values: &[f32]) -> f32 {
    let pairs = values.as_chunks().0.iter().map(|[x, y]| (x.abs() + y.abs()) / PAIR);
    pairs.fold(sum(values, |x| x * x).sqrt() / LENGTH, f32::max)
}

/// The same for `round_tail`.
pub fn tail_step(values: &[f32]) -> f32 {
    values.iter().fold(0.0, |step, x| step.max(x.abs() / PAIR))
}

kernel! {
    /// Rounds `values` times `factor`, and returns the squared error. `values` is overwritten.
    pub fn round_stage(values: &mut [f32], factor: f32, bytes: &mut [i8]) -> f32 {
        // The pairs with |x| + |y| <= PAIR form a square, whose sides lie along x + y and x - y.
        for [x, y] in values.as_chunks_mut().0 {
            let (sum, difference) = (clamped((*x + *y) * factor), clamped((*x - *y) * factor));
            (*x, *y) = (0.5 * (sum + difference), 0.5 * (sum - difference));
        }
        let length = sum(values, |x| x * x).sqrt();
        if length > LENGTH {
            values.iter_mut().for_each(|x| *x *= LENGTH / length);
        }
        round(values, bytes)
    }
}

kernel! {
    /// As `round_stage`, with no limit but that of a byte.
    pub fn round_tail(values: &mut [f32], factor: f32, bytes: &mut [i8]) -> f32 {
        values.iter_mut().for_each(|x| *x = clamped(*x * factor));
        round(values, bytes)
    }
}
