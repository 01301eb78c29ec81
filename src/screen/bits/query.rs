//! One query's test of a block.
//!
//! A row that passes lacks at most some number of the query's bits, and so lacks at most that many
//! of any part of them. A few rare bits thus rule out most blocks, as in a prefix filter. Which bits
//! are rare, and how many to try, is a guess that decides only the speed.

use crate::kernel::{BLOCK_ROWS, Plane, PlaneList, ROUND, count_at_least, hamming, level, ones};

/// The bits that a row has by chance are about Poisson. Few blocks hold a row that exceeds their
/// mean by so many standard deviations, and then by so many bits.
const DEVIATIONS: f32 = 3.5;
const MARGIN: f32 = 2.0;

pub(super) struct Query {
    pub size: usize,
    /// Rarest first, if they were ranked.
    pub planes: PlaneList,
    /// For 1, 2, ... rounds of planes: how many a row can have by chance, for each item that it has.
    chance: Vec<f32>,
}

impl Query {
    /// `usual` is a block, with the size of its rows, by which to rank the bits.
    pub fn new(size: usize, signature: &[u64], usual: Option<(&[Plane], u32)>) -> Self {
        let Some((block, row_size)) = usual else {
            return Self { size, planes: PlaneList::new(signature), chance: Vec::new() };
        };
        let holders = |bit: usize| hamming(level(), &block[bit].0, &[0; BLOCK_ROWS / 64]);
        let mut ranked: Vec<_> =
            ones(signature).map(|bit| holders(bit) << 16 | bit as u32).collect();
        ranked.sort_unstable();
        let chance = ranked[..ranked.len().saturating_sub(1)].chunks_exact(ROUND).scan(
            0.0,
            |mean, round| {
                *mean += round.iter().map(|bit| bit >> 16).sum::<u32>() as f32 / BLOCK_ROWS as f32;
                Some((*mean + DEVIATIONS * mean.sqrt()) / row_size.max(1) as f32)
            },
        );
        let bits = ranked.iter().map(|&bit| bit as u16 as usize);
        let planes = PlaneList::in_order(64 * signature.len(), ranked.len(), bits);
        Self { size, planes, chance: chance.collect() }
    }

    /// Whether a row of the block, whose rows have up to `row_size` items, may share `overlap` of
    /// them with the query; if so, `found` has those rows.
    #[inline]
    pub fn passes(
        &self,
        block: &[Plane],
        row_size: u32,
        overlap: usize,
        found: &mut Plane,
    ) -> bool {
        let lacking = self.size - overlap;
        let mut has_enough = |first: usize| {
            count_at_least(
                level(),
                block,
                &self.planes,
                first,
                first.saturating_sub(lacking),
                found,
            )
        };
        let telling = |&(chance, first): &(&f32, usize)| {
            first as i32 as f32 >= lacking as i32 as f32 + MARGIN + chance * row_size as f32
        };
        let rare = self.chance.iter().zip((ROUND..).step_by(ROUND)).find(telling);
        rare.is_none_or(|(_, first)| has_enough(first)) && has_enough(self.planes.ones())
    }
}
