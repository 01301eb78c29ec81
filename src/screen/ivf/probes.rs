//! The probes that a batch of queries has to make: listed query by query, and made cell by cell.

use crate::base::{Result, try_vec};
use crate::kernel::blocks::{BLOCK_ROWS, WIDEST, list_with_bit, ones};
use crate::kernel::level;

#[derive(Default)]
pub(super) struct ProbeList {
    /// `[block of centroids][query]`, with a bit for each cell that the query probes.
    open: Vec<u32>,
    stride: usize,
}

impl ProbeList {
    pub fn new(queries: usize, blocks: usize) -> Result<Self> {
        assert!(queries <= 1 << 16, "a pair has 16 bits for its query");
        // An odd number of cache lines keeps a query's words in different sets of the cache.
        let stride = (queries.div_ceil(WIDEST) | 1) * WIDEST;
        let mut open = try_vec(blocks * stride)?;
        open.resize(blocks * stride, 0);
        Ok(Self { open, stride })
    }

    /// Replaces a query's cells in the last blocks of centroids, of which `open` has a word for each.
    pub fn set(&mut self, query: usize, open: &[u32]) {
        let blocks = self.open.chunks_exact_mut(self.stride).rev();
        blocks.zip(open.iter().rev()).for_each(|(words, &own)| words[query] = own);
    }

    /// Calls `probe` on each cell that has any queries. Cells and queries ascend.
    pub fn run(&self, mut probe: impl FnMut(usize, &[u32]) -> Result<()>) -> Result<()> {
        let mut queries = vec![0; self.stride];
        for (block, words) in self.open.chunks_exact(self.stride).enumerate() {
            for lane in ones(words.iter().fold(0, |any, word| any | word).into()) {
                let count = list_with_bit(level(), words, 1 << lane, &mut queries);
                probe(block * BLOCK_ROWS + lane, &queries[..count])?;
            }
        }
        Ok(())
    }
}
