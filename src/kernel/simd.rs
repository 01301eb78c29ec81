//! The operations that the kernels are written in, and their plain-Rust back end.

use std::array::from_fn;

use bytemuck::{Pod, cast, pod_read_unaligned};

/// 64 bytes of binary codes.
pub type CodeLine = [u64; 8];

/// One register. Back ends are private to `kernel`, whose dispatch uses each only on a CPU that
/// has it; that is why these functions can be safe.
pub trait Simd: Pod {
    const BYTES: usize = size_of::<Self>();
    /// 32-bit lanes.
    const LANES: usize = Self::BYTES / 4;
    /// Whether `near_mask` is faster than a scalar population count of each word.
    const COUNTS_BITS: bool = false;
    /// Registers in which a loop over byte products can keep rows, beside those that it works in.
    const SPARE_REGISTERS: usize = 0;
    /// What to XOR a query's four signed bytes with for `dot_step`. An instruction that multiplies u8
    /// by i8 needs 128 added to each. That bias adds 128 times the sum of the row's bytes to the product.
    const QUERY_BIAS: u32 = 0x8080_8080;
    /// The widest register of this CPU that has at most 32 bytes.
    type Narrow: Lookups;

    #[inline(always)]
    fn load(bytes: &[u8]) -> Self {
        pod_read_unaligned(&bytes[..Self::BYTES])
    }
    #[inline(always)]
    fn splat_float(value: f32) -> Self {
        Self::splat(value.to_bits())
    }
    fn splat(lane: u32) -> Self;

    /// Whether any bit is set.
    fn any(self) -> bool;
    fn and(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    /// A full adder in every bit position: (sum, carry).
    #[inline(always)]
    fn full_add(self, b: Self, c: Self) -> (Self, Self) {
        let odd = self.xor(b);
        (odd.xor(c), self.and(b).xor(odd.and(c)))
    }

    /// The number of ones in each lane.
    fn count_ones(self) -> Self;

    /// Reads both lines as codes of `WORDS` words, and sets bit `i * WORDS` of the result if their
    /// codes `i` differ in at most `limit` bits.
    #[inline(always)]
    fn near_mask<const WORDS: usize>(line: &CodeLine, query: &CodeLine, limit: u32) -> u32 {
        let distance =
            |at: usize| (at..at + WORDS).map(|i| (line[i] ^ query[i]).count_ones()).sum::<u32>();
        (0..line.len()).step_by(WORDS).map(|at| u32::from(distance(at) <= limit) << at).sum()
    }

    // In the `dot_` methods `self` is an accumulator: one running dot product per lane. A back end
    // keeps it either as one i32, or as two wrapping i16 halves, one for bytes 0 and 1 of the lane
    // and one for bytes 2 and 3.

    /// Adds to each lane the four products of its `query` bytes, with their `QUERY_BIAS`, and its
    /// signed `row` bytes.
    fn dot_step(self, query: Self, row: Self) -> Self;
    /// Each lane's dot product plus the first half of its `start`, wrapped to an i16, times its
    /// `weight`, which is below 2^15. The second half of a start must cancel the query's bias.
    fn dot_wrapped(self, start: Self, weight: Self) -> Self;

    /// Adds `BYTES / 2` products of a signed byte and a 16-bit number, spread over the lanes.
    fn wide_step(self, bytes: &[u8], words: Self) -> Self;
    /// Adds to each lane the two products of its own signed 16-bit numbers.
    fn word_step(self, a: Self, b: Self) -> Self;
    /// Adds the squared differences of unsigned bytes, spread over the lanes.
    fn add_squared_gaps(self, a: Self, b: Self) -> Self;
    /// The wrapping sum of the lanes.
    #[inline(always)]
    fn total(self) -> u32 {
        bytemuck::cast_slice::<Self, u32>(&[self])
            .iter()
            .fold(0, |sum, lane| lane.wrapping_add(sum))
    }

    // These read the lanes as i32.

    fn wrapping_add(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    /// Bit `i` is set if lane `i` is greater than that of `other`.
    fn above(self, other: Self) -> u32;
    /// Bit `i` is set if lane `i` is not zero.
    fn nonzero(self) -> u32;
    /// Moves the lanes whose bit is set to the front, in order. The lanes after them may hold anything.
    #[inline(always)]
    fn compress(mut self, bits: u32) -> Self {
        let (lanes, mut kept) =
            (bytemuck::cast_slice_mut::<_, u32>(std::slice::from_mut(&mut self)), 0);
        for lane in 0..Self::LANES {
            lanes[kept % Self::LANES] = lanes[lane];
            kept += (bits >> lane & 1) as usize;
        }
        self
    }

    // These read the lanes as float32.

    fn add(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    /// Bit `i` is set if float `i` is at most that of `other`.
    fn at_most(self, other: Self) -> u32;
}

/// What FastScan needs of a register.
pub trait Lookups: Simd {
    /// The entry of `table` for each byte, which must be below 16.
    fn look_up(self, table: &[u8; 16]) -> Self;
    /// Shifts each 16-bit half of a lane to the right.
    fn shift_halves<const BITS: i32>(self) -> Self;
    /// For each byte of a lane, its total over many registers, as a float. `self` is their wrapping
    /// sum, and `odd` that of their `shift_halves::<8>`. No total may reach 2^16.
    fn byte_totals(self, odd: Self) -> [Self; 4];
}

#[derive(Clone, Copy, Pod, bytemuck::Zeroable)]
#[repr(C)]
pub struct Portable([u32; 4]);

impl Portable {
    #[inline(always)]
    fn floats(self, other: Self, operation: impl Fn(f32, f32) -> f32) -> Self {
        let (a, b): ([f32; 4], [f32; 4]) = (cast(self), cast(other));
        cast::<[f32; 4], _>(from_fn(|i| operation(a[i], b[i])))
    }
}

impl Lookups for Portable {
    #[inline(always)]
    fn look_up(self, table: &[u8; 16]) -> Self {
        cast(cast::<_, [u8; 16]>(self).map(|byte| table[usize::from(byte & 15)]))
    }
    #[inline(always)]
    fn shift_halves<const BITS: i32>(self) -> Self {
        cast(cast::<_, [u16; 8]>(self).map(|half| half >> BITS))
    }
    #[inline(always)]
    fn byte_totals(self, odd: Self) -> [Self; 4] {
        let even: [u32; 4] = from_fn(|i| self.0[i].wrapping_sub(odd.0[i] << 8));
        let floats =
            |lanes: [u32; 4], shift: u32| cast(lanes.map(|x| f32::from((x >> shift) as u16)));
        [floats(even, 0), floats(odd.0, 0), floats(even, 16), floats(odd.0, 16)]
    }
}

impl Simd for Portable {
    type Narrow = Self;

    #[inline(always)]
    fn splat(lane: u32) -> Self {
        Self([lane; 4])
    }
    #[inline(always)]
    fn any(self) -> bool {
        self.0 != [0; 4]
    }
    #[inline(always)]
    fn and(self, other: Self) -> Self {
        Self(from_fn(|i| self.0[i] & other.0[i]))
    }
    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        Self(from_fn(|i| self.0[i] ^ other.0[i]))
    }
    #[inline(always)]
    fn count_ones(self) -> Self {
        Self(self.0.map(u32::count_ones))
    }
    #[inline(always)]
    fn dot_step(self, query: Self, row: Self) -> Self {
        let (sums, a, b): ([i16; 8], [u16; 8], [i16; 8]) = (cast(self), cast(query), cast(row));
        cast::<[i16; 8], _>(from_fn(|i| {
            let low = (a[i] & 255) as i16 * (b[i] << 8 >> 8);
            let high = (a[i] >> 8) as i16 * (b[i] >> 8);
            sums[i].wrapping_add(low).wrapping_add(high)
        }))
    }
    #[inline(always)]
    fn dot_wrapped(self, start: Self, weight: Self) -> Self {
        let both = |lane: u32| lane.wrapping_add(lane >> 16) as i16;
        let sum = |i: usize| both(self.0[i]).wrapping_add(both(start.0[i]));
        cast::<[i32; 4], _>(from_fn(|i| i32::from(sum(i)) * i32::from(weight.0[i] as i16)))
    }
    #[inline(always)]
    fn wrapping_add(self, other: Self) -> Self {
        Self(from_fn(|i| self.0[i].wrapping_add(other.0[i])))
    }
    #[inline(always)]
    fn max(self, other: Self) -> Self {
        cast::<[i32; 4], _>(from_fn(|i| (self.0[i] as i32).max(other.0[i] as i32)))
    }
    #[inline(always)]
    fn above(self, other: Self) -> u32 {
        (0..4).map(|i| u32::from(self.0[i] as i32 > other.0[i] as i32) << i).sum::<u32>()
    }
    #[inline(always)]
    fn add(self, other: Self) -> Self {
        self.floats(other, |a, b| a + b)
    }
    #[inline(always)]
    fn wide_step(self, bytes: &[u8], words: Self) -> Self {
        let (bytes, words): ([i8; 8], [i16; 8]) = (pod_read_unaligned(&bytes[..8]), cast(words));
        let product = |i: usize| i32::from(bytes[i]) * i32::from(words[i]);
        Self(from_fn(|i| self.0[i].wrapping_add_signed(product(2 * i) + product(2 * i + 1))))
    }
    #[inline(always)]
    fn word_step(self, a: Self, b: Self) -> Self {
        let (a, b): ([i16; 8], [i16; 8]) = (cast(a), cast(b));
        let product = |i: usize| i32::from(a[i]) * i32::from(b[i]);
        Self(from_fn(|i| {
            self.0[i].wrapping_add_signed(product(2 * i).wrapping_add(product(2 * i + 1)))
        }))
    }
    #[inline(always)]
    fn add_squared_gaps(self, a: Self, b: Self) -> Self {
        let (a, b): ([u8; 16], [u8; 16]) = (cast(a), cast(b));
        let square = |i: usize| u32::from(u16::from(a[i].abs_diff(b[i])).pow(2));
        Self(from_fn(|i| {
            self.0[i].wrapping_add(square(i) + square(i + 4) + square(i + 8) + square(i + 12))
        }))
    }
    #[inline(always)]
    fn nonzero(self) -> u32 {
        (0..4).map(|i| u32::from(self.0[i] != 0) << i).sum::<u32>()
    }
    #[inline(always)]
    fn mul(self, other: Self) -> Self {
        self.floats(other, |a, b| a * b)
    }
    #[inline(always)]
    fn at_most(self, other: Self) -> u32 {
        let (a, b): ([f32; 4], [f32; 4]) = (cast(self), cast(other));
        (0..4).map(|i| u32::from(a[i] <= b[i]) << i).sum::<u32>()
    }
}
