//! Chains: 32 bits beside each entry that rule out nearly all of a bucket's far rows. This is the
//! pigeonring principle of Qin and Xiao.
//!
//! Let m tables be keyed on disjoint blocks of a code's bits, and put them in a ring. A row's *chain*
//! in a table is its keys in the next few tables.
//!
//! **Claim.** If a row and a query differ in at most r bits, there is a table from which, for every
//! l up to m, the first l blocks of the ring together differ in at most l r / m bits.
//!
//! Proof. Take r / m from each block's count of differing bits, so that the whole ring sums to at
//! most 0. Start where the running sum from block 0 is greatest. No sum from there on is above 0,
//! and going round the end only adds the whole ring's sum.
//!
//! With l = 1, the query probes that row's bucket, if it flips up to r / m bits. With a larger l, the
//! flipped bits and the chain keep to the limit, also if the chain's last key is cut short. In any
//! other table the row may be passed over.

use std::collections::HashSet;

use crate::family::Family;

const BITS: usize = u32::BITS as usize;

#[derive(Clone, Copy)]
pub(super) struct Ring {
    tables: usize,
    width: usize,
    /// The keys in a chain. Another would raise the limit by more than its few bits repay.
    keys: usize,
}

impl Ring {
    /// `None` unless the family's tables meet the claim, and are probed deeply enough for `radius`.
    pub fn of(family: &Family, radius: f64) -> Option<Self> {
        let (shape, positions) = (family.shape, family.bit_positions()?);
        let (tables, width) = (shape.tables, shape.width);
        let is_disjoint = positions.iter().collect::<HashSet<_>>().len() == positions.len();
        let covers = radius as usize / tables <= shape.flips;
        (is_disjoint && covers && tables > 1 && width > 0 && width == shape.slot_bits)
            .then(|| Self { tables, width, keys: chain_keys(tables, width) })
    }

    /// The chain for `table`, of a code whose slot in each table is `slot`. A slot is the key itself.
    #[inline]
    pub fn chain(&self, table: usize, slot: impl Fn(usize) -> u32) -> u32 {
        let key = |step: usize| {
            let next = table + 1 + step;
            slot(if next < self.tables { next } else { next - self.tables }) << (step * self.width)
        };
        (0..self.keys).map(key).fold(0, |chain, key| chain | key)
    }

    /// The most bits in which the first `blocks` blocks differ, in the table of the claim.
    fn limit(&self, blocks: usize, radius: f64) -> u32 {
        (blocks as u64 * u64::from(radius as u32) / self.tables as u64) as u32
    }

    /// The most bits that differ in the key, and in the key and the chain together.
    pub fn limits(&self, radius: f64) -> [u32; 2] {
        [self.limit(1, radius), self.limit(1 + self.keys, radius)]
    }
}

/// As many keys as fill a chain best. The last one starts within it.
pub fn chain_keys(tables: usize, width: usize) -> usize {
    ((BITS + width / 2) / width.max(1)).max(1).min(tables.saturating_sub(1))
}
