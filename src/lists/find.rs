//! Finding the lists of one query.
//!
//! Each step of a binary search in a long list waits for memory. So all the searches of a query take
//! their steps in turn, and prefetch the next, which lets the waits overlap.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::Lists;
use crate::kernel::prefetch;

/// Entries in a cache line.
const SHORT: u32 = 16;

/// A search among `len` entries from `start` on, for the first that is at least `target`.
struct Cut {
    start: u32,
    len: u32,
    target: u32,
}

#[derive(Default)]
pub struct Found {
    /// For each key, a range of the entries.
    pub lists: Vec<Range<usize>>,
    /// Where each list starts, and then where it ends.
    cuts: Vec<Cut>,
    /// The cuts that still have far to go.
    long: Vec<usize>,
}

impl Found {
    /// Finds each key's list, cut to the positions that `wanted` gives for the key's number.
    pub fn find(
        &mut self,
        lists: &Lists,
        keys: impl Iterator<Item = u32> + Clone,
        mut wanted: impl FnMut(usize) -> Range<usize>,
    ) {
        let (packing, starts, entries) = (lists.packing, &*lists.starts, &*lists.entries);
        let Self { lists: found, cuts, long } = self;
        let bounds = |key| &starts[packing.slot(key)..][..2];
        // A short range is wanted whole, and a long one in the middle.
        let fetch = |cut: &Cut| match &entries[cut.start as usize..][..cut.len as usize] {
            _ if cut.len <= SHORT => prefetch(&entries[cut.start as usize..], 2),
            all => prefetch(&all[all.len() / 2..], 1),
        };
        keys.clone().for_each(|key| prefetch(bounds(key), 1));
        cuts.clear();
        for (i, key) in keys.enumerate() {
            let (start, end, positions) = (bounds(key)[0], bounds(key)[1], wanted(i));
            let cut =
                |position| Cut { start, len: end - start, target: packing.entry(key, position) };
            fetch(&cut(0));
            if end - start > SHORT {
                long.extend([2 * i, 2 * i + 1]);
            }
            cuts.extend([cut(positions.start), cut(positions.end)]);
        }
        while !long.is_empty() {
            long.retain(|&i| {
                let cut = &mut cuts[i];
                let half = cut.len / 2;
                let is_later = entries[(cut.start + half) as usize] < cut.target;
                cut.start += select_unpredictable(is_later, half, 0);
                cut.len -= half;
                fetch(cut);
                cut.len > SHORT
            });
        }
        let place = |cut: &Cut| {
            let (start, rest) = (cut.start as usize, &entries[cut.start as usize..]);
            let below = |some: &[u32]| {
                let is_below = |(&entry, i)| u32::from((entry < cut.target) & (i < cut.len));
                some.iter().zip(0..SHORT).map(is_below).sum::<u32>() as usize
            };
            // With a fixed length the loop has no branch to mispredict.
            start
                + rest.first_chunk::<{ SHORT as usize }>().map_or_else(|| below(rest), |x| below(x))
        };
        found.clear();
        found.extend(cuts.as_chunks().0.iter().map(|[start, end]| {
            let start = place(start);
            start..place(end).max(start)
        }));
    }
}
