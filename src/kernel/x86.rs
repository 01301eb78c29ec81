//! The AVX2 and AVX-512 back ends.

use std::arch::asm;
use std::arch::x86_64::*;

use bytemuck::{Pod, Zeroable, cast, pod_read_unaligned};

use super::simd::{CodeLine, Lookups, Simd};

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Avx2(__m256i);

/// Makes the compiler work out `sum` here, with no instruction. In a release build it would otherwise
/// do all the products of a long loop first, and spill them: there are only 16 registers.
#[inline]
#[target_feature(enable = "avx2")]
fn opaque(mut sum: __m256i) -> __m256i {
    // SAFETY: there is no instruction.
    unsafe { asm!("/* {} */", inout(ymm_reg) sum, options(nomem, nostack, preserves_flags)) };
    sum
}

/// For each set of eight lanes, their numbers in order.
static SET_LANES: [[u8; 8]; 256] = {
    let (mut table, mut at) = ([[0; 8]; 256], 0usize);
    while at < 256 * 8 {
        let (bits, lane) = (at / 8, at % 8);
        table[bits][(bits % (1 << lane)).count_ones() as usize] = lane as u8;
        at += 1;
    }
    table
};

const NIBBLE_ONES: [u8; 16] = [0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4];

impl Lookups for Avx2 {
    intrinsics! {
        fn look_up(self, table: &[u8; 16]) -> Self {
            Self(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(cast(*table)), self.0))
        }
        fn shift_halves<const BITS: i32>(self) -> Self { Self(_mm256_srli_epi16::<BITS>(self.0)) }
        fn byte_totals(self, odd: Self) -> [Self; 4] {
            let (even, low) = (_mm256_sub_epi32(self.0, _mm256_slli_epi32::<8>(odd.0)), _mm256_set1_epi32(0xffff));
            cast([
                _mm256_cvtepi32_ps(_mm256_and_si256(even, low)),
                _mm256_cvtepi32_ps(_mm256_and_si256(odd.0, low)),
                _mm256_cvtepi32_ps(_mm256_srli_epi32::<16>(even)),
                _mm256_cvtepi32_ps(_mm256_srli_epi32::<16>(odd.0)),
            ])
        }
    }
}

impl Simd for Avx2 {
    type Narrow = Self;

    intrinsics! {
        fn splat(lane: u32) -> Self { Self(_mm256_set1_epi32(lane as i32)) }
        fn any(self) -> bool { _mm256_testz_si256(self.0, self.0) == 0 }
        fn and(self, other: Self) -> Self { Self(_mm256_and_si256(self.0, other.0)) }
        fn xor(self, other: Self) -> Self { Self(_mm256_xor_si256(self.0, other.0)) }
        fn count_ones(self) -> Self {
            let nibble = Self::splat(0x0f0f_0f0f);
            let low = self.and(nibble).look_up(&NIBBLE_ONES);
            let high = self.shift_halves::<4>().and(nibble).look_up(&NIBBLE_ONES);
            let halves = _mm256_maddubs_epi16(_mm256_add_epi8(low.0, high.0), _mm256_set1_epi8(1));
            Self(_mm256_madd_epi16(halves, _mm256_set1_epi16(1)))
        }
        fn dot_step(self, query: Self, row: Self) -> Self {
            Self(opaque(_mm256_add_epi16(self.0, _mm256_maddubs_epi16(query.0, row.0))))
        }
        fn dot_wrapped(self, start: Self, weight: Self) -> Self {
            let sums = _mm256_madd_epi16(_mm256_add_epi16(self.0, start.0), _mm256_set1_epi16(1));
            Self(_mm256_madd_epi16(sums, weight.0))
        }
        fn wrapping_add(self, other: Self) -> Self { Self(_mm256_add_epi32(self.0, other.0)) }
        fn max(self, other: Self) -> Self { Self(_mm256_max_epi32(self.0, other.0)) }
        fn above(self, other: Self) -> u32 {
            _mm256_movemask_ps(cast(_mm256_cmpgt_epi32(self.0, other.0))) as u32
        }
        fn add(self, other: Self) -> Self { cast(_mm256_add_ps(cast(self), cast(other))) }
        fn wide_step(self, bytes: &[u8], words: Self) -> Self {
            let widened = _mm256_cvtepi8_epi16(pod_read_unaligned(&bytes[..16]));
            Self(_mm256_add_epi32(self.0, _mm256_madd_epi16(widened, words.0)))
        }
        fn word_step(self, a: Self, b: Self) -> Self {
            Self(_mm256_add_epi32(self.0, _mm256_madd_epi16(a.0, b.0)))
        }
        fn add_squared_gaps(self, a: Self, b: Self) -> Self {
            let gaps = _mm256_or_si256(_mm256_subs_epu8(a.0, b.0), _mm256_subs_epu8(b.0, a.0));
            let even = _mm256_and_si256(gaps, _mm256_set1_epi16(255));
            let odd = _mm256_srli_epi16::<8>(gaps);
            let squares = _mm256_add_epi32(_mm256_madd_epi16(even, even), _mm256_madd_epi16(odd, odd));
            Self(_mm256_add_epi32(self.0, squares))
        }
        fn nonzero(self) -> u32 {
            255 ^ _mm256_movemask_ps(cast(_mm256_cmpeq_epi32(self.0, _mm256_setzero_si256()))) as u32
        }
        fn compress(self, bits: u32) -> Self {
            let lanes = _mm256_cvtepu8_epi32(cast([SET_LANES[bits as usize % 256], [0; 8]]));
            Self(_mm256_permutevar8x32_epi32(self.0, lanes))
        }
        fn mul(self, other: Self) -> Self { cast(_mm256_mul_ps(cast(self), cast(other))) }
        fn at_most(self, other: Self) -> u32 {
            _mm256_movemask_ps(_mm256_cmp_ps::<_CMP_LE_OQ>(cast(self), cast(other))) as u32
        }
    }
}

/// `FULL` adds VPOPCNTDQ and VNNI.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Avx512<const FULL: bool>(__m512i);

impl<const FULL: bool> Avx512<FULL> {
    intrinsics! {
        fn word_popcounts(self) -> __m512i {
            if FULL {
                return _mm512_popcnt_epi64(self.0);
            }
            _mm512_sad_epu8(self.byte_popcounts(), _mm512_setzero_si512())
        }
        fn byte_popcounts(self) -> __m512i {
            let (counts, nibble) = (_mm512_broadcast_i32x4(cast(NIBBLE_ONES)), _mm512_set1_epi8(15));
            let low = _mm512_and_si512(self.0, nibble);
            let high = _mm512_and_si512(_mm512_srli_epi16::<4>(self.0), nibble);
            _mm512_add_epi8(_mm512_shuffle_epi8(counts, low), _mm512_shuffle_epi8(counts, high))
        }
    }
}

impl<const FULL: bool> Simd for Avx512<FULL> {
    const COUNTS_BITS: bool = true;
    const SPARE_REGISTERS: usize = 20;
    type Narrow = Avx2;

    intrinsics! {
        fn splat(lane: u32) -> Self { Self(_mm512_set1_epi32(lane as i32)) }
        fn any(self) -> bool { _mm512_test_epi32_mask(self.0, self.0) != 0 }
        fn and(self, other: Self) -> Self { Self(_mm512_and_si512(self.0, other.0)) }
        fn xor(self, other: Self) -> Self { Self(_mm512_xor_si512(self.0, other.0)) }
        fn count_ones(self) -> Self {
            if FULL {
                return Self(_mm512_popcnt_epi32(self.0));
            }
            let halves = _mm512_maddubs_epi16(self.byte_popcounts(), _mm512_set1_epi8(1));
            Self(_mm512_madd_epi16(halves, _mm512_set1_epi16(1)))
        }
        fn full_add(self, b: Self, c: Self) -> (Self, Self) {
            // The carry comes from the sum, so that each instruction may overwrite an input.
            let sum = _mm512_ternarylogic_epi32::<0x96>(self.0, b.0, c.0);
            (Self(sum), Self(_mm512_ternarylogic_epi32::<0xd4>(b.0, c.0, sum)))
        }
        fn near_mask<const WORDS: usize>(line: &CodeLine, query: &CodeLine, limit: u32) -> u32 {
            let mut sums = cast::<_, Self>(*line).xor(cast(*query)).word_popcounts();
            if WORDS >= 2 {
                sums = _mm512_add_epi64(sums, _mm512_shuffle_epi32::<_MM_PERM_BADC>(sums));
            }
            if WORDS >= 4 {
                sums = _mm512_add_epi64(sums, _mm512_shuffle_i64x2::<0b10_11_00_01>(sums, sums));
            }
            if WORDS >= 8 {
                sums = _mm512_add_epi64(sums, _mm512_shuffle_i64x2::<0b01_00_11_10>(sums, sums));
            }
            // One bit for the first word of each code.
            let firsts = (255 / ((1u32 << WORDS) - 1)) as u8;
            _mm512_mask_cmple_epu64_mask(firsts, sums, _mm512_set1_epi64(limit.into())).into()
        }
        fn dot_step(self, query: Self, row: Self) -> Self {
            Self(if FULL {
                _mm512_dpbusd_epi32(self.0, query.0, row.0)
            } else {
                _mm512_add_epi16(self.0, _mm512_maddubs_epi16(query.0, row.0))
            })
        }
        fn dot_wrapped(self, start: Self, weight: Self) -> Self {
            let ones = _mm512_set1_epi16(1);
            let sums = if FULL {
                _mm512_dpwssd_epi32(self.0, start.0, ones)
            } else {
                _mm512_madd_epi16(_mm512_add_epi16(self.0, start.0), ones)
            };
            Self(_mm512_madd_epi16(sums, weight.0))
        }
        fn wrapping_add(self, other: Self) -> Self { Self(_mm512_add_epi32(self.0, other.0)) }
        fn max(self, other: Self) -> Self { Self(_mm512_max_epi32(self.0, other.0)) }
        fn above(self, other: Self) -> u32 { _mm512_cmpgt_epi32_mask(self.0, other.0).into() }
        fn add(self, other: Self) -> Self { cast(_mm512_add_ps(cast(self), cast(other))) }
        fn wide_step(self, bytes: &[u8], words: Self) -> Self {
            let widened = _mm512_cvtepi8_epi16(pod_read_unaligned(&bytes[..32]));
            Self(_mm512_add_epi32(self.0, _mm512_madd_epi16(widened, words.0)))
        }
        fn word_step(self, a: Self, b: Self) -> Self {
            Self(_mm512_add_epi32(self.0, _mm512_madd_epi16(a.0, b.0)))
        }
        fn add_squared_gaps(self, a: Self, b: Self) -> Self {
            let gaps = _mm512_or_si512(_mm512_subs_epu8(a.0, b.0), _mm512_subs_epu8(b.0, a.0));
            let even = _mm512_and_si512(gaps, _mm512_set1_epi16(255));
            let odd = _mm512_srli_epi16::<8>(gaps);
            let squares = _mm512_add_epi32(_mm512_madd_epi16(even, even), _mm512_madd_epi16(odd, odd));
            Self(_mm512_add_epi32(self.0, squares))
        }
        fn nonzero(self) -> u32 { _mm512_test_epi32_mask(self.0, self.0).into() }
        // The form that zeroes the other lanes waits for its target register on Zen 4 and 5.
        fn compress(self, bits: u32) -> Self { Self(_mm512_mask_compress_epi32(self.0, bits as u16, self.0)) }
        fn mul(self, other: Self) -> Self { cast(_mm512_mul_ps(cast(self), cast(other))) }
        fn at_most(self, other: Self) -> u32 {
            _mm512_cmp_ps_mask::<_CMP_LE_OQ>(cast(self), cast(other)).into()
        }
    }
}
