//! The NEON back ends, for 64-bit Arm.

use std::arch::aarch64::*;
use std::arch::asm;

use bytemuck::{Pod, Zeroable, cast, pod_read_unaligned};

use super::simd::{CodeLine, Lookups, Simd};

/// Wraps a dot-product instruction, whose intrinsic is not in stable Rust.
macro_rules! dot_instruction {
    ($name:ident) => {
        /// Adds to each lane of `sums` the four products of the bytes of `a` and `b` in that lane.
        #[inline]
        #[target_feature(enable = "dotprod")]
        fn $name(mut sums: uint32x4_t, a: uint32x4_t, b: uint32x4_t) -> uint32x4_t {
            // SAFETY: the instruction touches only these registers, and its feature is enabled.
            unsafe {
                asm!(
                    concat!(stringify!($name), " {:v}.4s, {:v}.16b, {:v}.16b"),
                    inout(vreg) sums, in(vreg) a, in(vreg) b,
                    options(pure, nomem, nostack, preserves_flags),
                );
            }
            sums
        }
    };
}
dot_instruction!(sdot);
dot_instruction!(udot);

/// `DOT` adds `sdot` and `udot`. With or without them, a dot product is kept as one i32 a lane.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Neon<const DOT: bool>(uint32x4_t);

impl<const DOT: bool> Neon<DOT> {
    intrinsics! {
        // NEON has no `movemask`, so each lane of a comparison keeps one bit and the lanes are added.
        fn lane_bits(comparison: uint32x4_t) -> u32 {
            vaddvq_u32(vandq_u32(comparison, cast([1u32, 2, 4, 8])))
        }
    }
}

impl<const DOT: bool> Lookups for Neon<DOT> {
    intrinsics! {
        fn look_up(self, table: &[u8; 16]) -> Self { cast(vqtbl1q_u8(cast(*table), cast(self))) }
        fn shift_halves<const BITS: i32>(self) -> Self { cast(vshrq_n_u16::<BITS>(cast(self))) }
        fn byte_totals(self, odd: Self) -> [Self; 4] {
            let (even, low) = (vsubq_u32(self.0, vshlq_n_u32::<8>(odd.0)), vdupq_n_u32(0xffff));
            cast([
                vcvtq_f32_u32(vandq_u32(even, low)),
                vcvtq_f32_u32(vandq_u32(odd.0, low)),
                vcvtq_f32_u32(vshrq_n_u32::<16>(even)),
                vcvtq_f32_u32(vshrq_n_u32::<16>(odd.0)),
            ])
        }
    }
}

impl<const DOT: bool> Simd for Neon<DOT> {
    const COUNTS_BITS: bool = true;
    const QUERY_BIAS: u32 = 0;
    type Narrow = Self;

    intrinsics! {
        fn splat(lane: u32) -> Self { Self(vdupq_n_u32(lane)) }
        fn any(self) -> bool { vmaxvq_u32(self.0) != 0 }
        fn and(self, other: Self) -> Self { Self(vandq_u32(self.0, other.0)) }
        fn xor(self, other: Self) -> Self { Self(veorq_u32(self.0, other.0)) }
        fn count_ones(self) -> Self { Self(vpaddlq_u16(vpaddlq_u8(vcntq_u8(cast(self))))) }
        fn full_add(self, b: Self, c: Self) -> (Self, Self) {
            // Where `b` and `c` differ the carry is `self`, and elsewhere it is either of them.
            let differ = veorq_u32(b.0, c.0);
            (Self(veorq_u32(self.0, differ)), Self(vbslq_u32(differ, self.0, b.0)))
        }
        fn near_mask<const WORDS: usize>(line: &CodeLine, query: &CodeLine, limit: u32) -> u32 {
            let [line, query]: [[uint8x16_t; 4]; 2] = [cast(*line), cast(*query)];
            let ones = |i: usize| vcntq_u8(veorq_u8(line[i], query[i]));
            // Three rounds of pairwise sums turn the counts of 64 bytes into those of 8 words.
            let mut sums = vpaddlq_u8(vpaddq_u8(vpaddq_u8(ones(0), ones(1)), vpaddq_u8(ones(2), ones(3))));
            if WORDS >= 2 {
                sums = vaddq_u16(sums, vrev32q_u16(sums));
            }
            if WORDS >= 4 {
                sums = vaddq_u16(sums, cast(vrev64q_u32(cast(sums))));
            }
            if WORDS >= 8 {
                sums = vaddq_u16(sums, vextq_u16::<4>(sums, sums));
            }
            let near = vcleq_u16(sums, vdupq_n_u16(limit.try_into().unwrap_or(u16::MAX)));
            let firsts: [u16; 8] = std::array::from_fn(|word| u16::from(word % WORDS == 0) << word);
            vaddvq_u16(vandq_u16(near, cast(firsts))).into()
        }
        fn dot_step(self, query: Self, row: Self) -> Self {
            if DOT {
                return Self(sdot(self.0, query.0, row.0));
            }
            // `PAIR_LIMIT` keeps the sum of two neighbouring products within an i16.
            let low = vmull_s8(vget_low_s8(cast(query)), vget_low_s8(cast(row)));
            cast(vpadalq_s16(cast(self), vpaddq_s16(low, vmull_high_s8(cast(query), cast(row)))))
        }
        fn dot_wrapped(self, start: Self, weight: Self) -> Self {
            // Narrowing drops the second half of the start, which an unbiased query has no use for.
            let wrapped = vmovn_s32(cast(vaddq_u32(self.0, start.0)));
            cast(vmull_s16(wrapped, vmovn_s32(cast(weight))))
        }
        fn wrapping_add(self, other: Self) -> Self { Self(vaddq_u32(self.0, other.0)) }
        fn max(self, other: Self) -> Self { cast(vmaxq_s32(cast(self), cast(other))) }
        fn above(self, other: Self) -> u32 { Self::lane_bits(vcgtq_s32(cast(self), cast(other))) }
        fn add(self, other: Self) -> Self { cast(vaddq_f32(cast(self), cast(other))) }
        fn wide_step(self, bytes: &[u8], words: Self) -> Self {
            let (widened, words) = (vmovl_s8(pod_read_unaligned(&bytes[..8])), cast(words));
            // Only the last addition waits for the step before.
            let low = vmull_s16(vget_low_s16(widened), vget_low_s16(words));
            cast(vaddq_s32(cast(self), vmlal_high_s16(low, widened, words)))
        }
        fn word_step(self, a: Self, b: Self) -> Self {
            let low = vmull_s16(vget_low_s16(cast(a)), vget_low_s16(cast(b)));
            cast(vaddq_s32(cast(self), vpaddq_s32(low, vmull_high_s16(cast(a), cast(b)))))
        }
        fn add_squared_gaps(self, a: Self, b: Self) -> Self {
            let gaps = vabdq_u8(cast(a), cast(b));
            if DOT {
                return Self(udot(self.0, cast(gaps), cast(gaps)));
            }
            let low = vpaddlq_u16(vmull_u8(vget_low_u8(gaps), vget_low_u8(gaps)));
            Self(vaddq_u32(self.0, vpadalq_u16(low, vmull_high_u8(gaps, gaps))))
        }
        fn total(self) -> u32 { vaddvq_u32(self.0) }
        fn nonzero(self) -> u32 { Self::lane_bits(vtstq_u32(self.0, self.0)) }
        fn mul(self, other: Self) -> Self { cast(vmulq_f32(cast(self), cast(other))) }
        fn at_most(self, other: Self) -> u32 { Self::lane_bits(vcleq_f32(cast(self), cast(other))) }
    }
}
