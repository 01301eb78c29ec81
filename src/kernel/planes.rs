//! Counting shared bits for 512 rows at once, on bit-sliced codes.
//!
//! Plane `b` of a block holds bit `b` of each of its rows. The rows' counters are bit-sliced too:
//! one register holds bit 0 of all of them, the next bit 1, and so on.
//!
//! ```text
//! counter[row] = 2^width - need
//! for each bit b that is set in the query:
//!     counter[row] += plane[b][row]        # all the rows of a register at once
//! found[row] = whether counter[row] overflowed
//! ```
//!
//! Sixteen planes at a time go through a tree of carry-save adders (the Harley-Seal method). That
//! takes one full adder per plane, and no population count: two `vpternlog` on AVX-512, or two
//! `eor` and a `bsl` on NEON.

use bytemuck::{Pod, Zeroable, bytes_of, bytes_of_mut};

use super::simd::Simd;

pub const BLOCK_ROWS: usize = 512;
/// Planes that one round of the adder takes.
pub const ROUND: usize = 16;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Plane(pub [u64; BLOCK_ROWS / 64]);

/// The places of a code's ones within its words, ascending.
pub fn ones(code: &[u64]) -> impl Iterator<Item = usize> {
    let (mut words, mut rest) = (0, 0u64);
    std::iter::from_fn(move || {
        while rest == 0 {
            (rest, words) = (*code.get(words)?, words + 1);
        }
        let place = (words - 1) * 64 + rest.trailing_zeros() as usize;
        rest &= rest - 1;
        Some(place)
    })
}

/// The planes of a query's ones, as byte offsets into a block.
pub struct PlaneList {
    rounds: Vec<[u32; ROUND]>,
    ones: usize,
    bits: usize,
}

impl PlaneList {
    /// A block for this code has a plane for each bit and then one of zeros, used as padding.
    pub fn new(code: &[u64]) -> Self {
        let count = code.iter().map(|word| word.count_ones() as usize).sum();
        Self::in_order(code.len() * 64, count, ones(code))
    }

    /// The first `ones` of `planes`, of a block that has `bits` and then one of zeros.
    pub fn in_order(bits: usize, ones: usize, planes: impl Iterator<Item = usize>) -> Self {
        assert!(bits <= 1 << 16 && ones <= bits);
        let offset = |plane: usize| (plane.min(bits) * size_of::<Plane>()) as u32;
        let mut rounds = vec![[offset(bits); ROUND]; ones.div_ceil(ROUND)];
        let slots = &mut rounds.as_flattened_mut()[..ones];
        planes.enumerate().take(ones).for_each(|(i, plane)| slots[i] = offset(plane));
        Self { rounds, ones, bits }
    }

    pub fn ones(&self) -> usize {
        self.ones
    }
}

/// Each row's counter has 4 + `HIGH` bits and starts `need` short of overflowing. It can overflow
/// only once, since there are no more planes than it has values.
#[inline(always)]
fn overflows<S: Simd, const HIGH: usize>(
    block: &[Plane],
    (list, first): (&PlaneList, usize),
    need: usize,
    found: &mut Plane,
) -> bool {
    assert!(block.len() > list.bits);
    let start = (ROUND << HIGH) - need;
    let start_bit = |bit: usize| S::splat([0, u32::MAX][start >> bit & 1]);
    let mut any = false;
    for (part, out) in bytes_of_mut(found).chunks_exact_mut(S::BYTES).enumerate() {
        let base = block.as_ptr().cast::<u8>().wrapping_add(part * S::BYTES);
        let mut low = [start_bit(0), start_bit(1), start_bit(2), start_bit(3)];
        let mut high = [S::zeroed(); HIGH];
        for (bit, counter) in high.iter_mut().enumerate() {
            *counter = start_bit(4 + bit);
        }
        let mut overflow = S::zeroed();
        for round in &list.rounds[..first.div_ceil(ROUND)] {
            // Adds two registers into bit `$bit` of the counters, and gives the carry to the next bit.
            macro_rules! carry {
                ($bit:literal, $a:expr, $b:expr) => {{
                    let (a, b) = ($a, $b);
                    let (sum, carry) = low[$bit].full_add(a, b);
                    low[$bit] = sum;
                    carry
                }};
            }
            macro_rules! plane {
                ($i:expr) => {
                    // SAFETY: the list holds only offsets of planes up to `list.bits`, which the
                    // block has, and `base` is at most one register short of a plane's end.
                    unsafe { base.add(round[$i] as usize).cast::<S>().read_unaligned() }
                };
            }
            macro_rules! four {
                ($i:expr) => {
                    carry!(
                        1,
                        carry!(0, plane!($i), plane!($i + 1)),
                        carry!(0, plane!($i + 2), plane!($i + 3))
                    )
                };
            }
            let mut carry =
                carry!(3, carry!(2, four!(0), four!(4)), carry!(2, four!(8), four!(12)));
            for counter in &mut high {
                (*counter, carry) = (counter.xor(carry), counter.and(carry));
            }
            overflow = overflow.xor(carry);
        }
        out.copy_from_slice(bytes_of(&overflow));
        any |= overflow.any();
    }
    any
}

kernel! {
    /// Whether any row of the block has at least `need` of the `first` listed bits, which are all
    /// of them or whole rounds; if so, `found` has those rows.
    pub fn count_at_least(block: &[Plane], list: &PlaneList, first: usize, need: usize, found: &mut Plane) -> bool {
        let list = (list, first);
        match first {
            _ if need == 0 => {
                found.0.fill(u64::MAX);
                true
            }
            ones if need > ones => false,
            ..=128 => overflows::<S, 3>(block, list, need, found),
            129..=256 => overflows::<S, 4>(block, list, need, found),
            257..=1024 => overflows::<S, 6>(block, list, need, found),
            _ => overflows::<S, 12>(block, list, need, found),
        }
    }
}

kernel! {
    /// Swaps bit `j` of word `i` with bit `i` of word `j`, by exchanging ever smaller squares.
    pub fn transpose(square: &mut [u64; 64]) {
        let mut mask = u64::MAX;
        for side in [32, 16, 8, 4, 2, 1] {
            mask ^= mask << side;
            for pair in square.chunks_exact_mut(2 * side) {
                let (upper, lower) = pair.split_at_mut(side);
                for (a, b) in upper.iter_mut().zip(lower) {
                    let differ = (*a >> side ^ *b) & mask;
                    *a ^= differ << side;
                    *b ^= differ;
                }
            }
        }
    }
}
