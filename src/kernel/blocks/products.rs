//! The byte products of one stage of one block.

use std::ops::Range;

use super::{BLOCK_ROWS, Line};
use crate::kernel::simd::Simd;

/// The most registers that a line fills: no back end has fewer than four lanes.
const MAX_REGISTERS: usize = BLOCK_ROWS / 4;

type Registers<S> = [S; MAX_REGISTERS];

/// A block's lines. As many as fit are held in registers, so that they are read once for all its
/// queries; the compiler drops the rest of `held`.
pub(super) struct Block<'a, S, const GROUPS: usize> {
    lines: &'a [Line],
    held: [Registers<S>; GROUPS],
    starts: Registers<S>,
}

impl<'a, S: Simd, const GROUPS: usize> Block<'a, S, GROUPS> {
    const REGISTERS: usize = BLOCK_ROWS / S::LANES;
    const HELD_GROUPS: usize = S::SPARE_REGISTERS / Self::REGISTERS;

    /// The block at the start of `lines`.
    #[inline(always)]
    pub fn read(lines: &'a [Line]) -> Self {
        let (lines, empty) = (&lines[..GROUPS + 1], [S::zeroed(); MAX_REGISTERS]);
        let (mut held, mut starts) = ([empty; GROUPS], empty);
        for i in 0..Self::REGISTERS {
            for group in 0..Self::HELD_GROUPS.min(GROUPS) {
                held[group][i] = lines[group].register(i);
            }
            starts[i] = lines[GROUPS].register(i);
        }
        Self { lines, held, starts }
    }

    #[inline(always)]
    fn add_groups<const QUERIES: usize>(
        &self,
        sums: &mut [Registers<S>; QUERIES],
        queries: [&[u32]; QUERIES],
        groups: Range<usize>,
    ) {
        for group in groups {
            for (sums, query) in sums.iter_mut().zip(queries) {
                for (i, sum) in sums[..Self::REGISTERS].iter_mut().enumerate() {
                    let is_held = group < Self::HELD_GROUPS;
                    let rows =
                        if is_held { self.held[group][i] } else { self.lines[group].register(i) };
                    *sum = sum.dot_step(S::splat(query[group]), rows);
                }
            }
        }
    }

    /// What the stage adds to the block's scores, for each of a few queries.
    #[inline(always)]
    pub fn scores<const QUERIES: usize>(
        &self,
        queries: [&[u32]; QUERIES],
        weight: S,
    ) -> [Registers<S>; QUERIES] {
        let mut sums = [[S::zeroed(); MAX_REGISTERS]; QUERIES];
        // The compiler unrolls a loop of eight groups, but not one of sixteen.
        self.add_groups(&mut sums, queries, 0..GROUPS / 2);
        self.add_groups(&mut sums, queries, GROUPS / 2..GROUPS);
        for sums in &mut sums {
            for (i, sum) in sums[..Self::REGISTERS].iter_mut().enumerate() {
                let is_held = Self::HELD_GROUPS > 0;
                let start = if is_held { self.starts[i] } else { self.lines[GROUPS].register(i) };
                *sum = sum.dot_wrapped(start, weight);
            }
        }
        sums
    }
}
