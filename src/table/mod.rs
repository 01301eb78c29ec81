//! Hash tables as flat arrays: for each table, its rows sorted by slot and where each slot starts.

mod buckets;
mod build;
mod chains;
#[cfg(test)]
mod tests;

use std::ops::Range;

use crate::base::{Array, BlobReader, BlobWriter, Result, intact};
use crate::family::Family;
use crate::kernel::{CHAINS_IN_LINE, prefetch};
use crate::space::Rows;
pub use buckets::Buckets;
use chains::Ring;
pub use chains::chain_keys;

/// A bucket, as a range of the entries of all tables. Its rows ascend.
pub type Bucket = Range<usize>;

/// What is stored beside each entry of a code, so that a bucket is checked without a jump a row.
#[derive(Clone, Copy)]
pub enum Check {
    /// So many of its leading words, which may be none.
    Prefix(usize),
    /// Its keys in the next tables. Only multi-index hashing that cannot miss has chains.
    Chain,
}

#[derive(Clone)]
pub struct Tables {
    pub family: Family,
    /// The largest radius for which the planner bounded the chance of a miss.
    pub radius: f64,
    rows: usize,
    /// `[table][slots + 1]`
    starts: Array<u32>,
    /// `[table][rows]`
    entries: Array<u32>,
    /// `[table][rows][prefix_words]`
    prefix_words: usize,
    prefixes: Array<u64>,
    /// `[table][rows]`, padded to whole lines.
    chains: Option<(Ring, Array<u32>)>,
}

impl Tables {
    /// What tables of this shape take, or a few bytes more, if one hash function takes `function`
    /// bytes and an entry's `check` that many. In floats, since the planner also prices shapes that no machine could hold.
    pub fn bytes_for(
        tables: f64,
        width: f64,
        slots: f64,
        function: f64,
        rows: f64,
        check: f64,
    ) -> f64 {
        let functions = width * (function + 8.0) + 8.0;
        let buckets = 4.0 * (slots + 1.0) + rows * (4.0 + check);
        tables * (functions + buckets) + function + 16.0 + check * CHAINS_IN_LINE as f64
    }

    pub fn count(&self) -> usize {
        self.family.shape.tables
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// Each query's slot in each of `tables`, query after query.
    pub fn slots(&self, queries: &Rows, tables: Range<usize>) -> Vec<u32> {
        let mut slots = vec![0; queries.len() * tables.len()];
        self.family.slots(queries, tables.clone(), |query, table, slot| {
            slots[query * tables.len() + table - tables.start] = slot;
        });
        slots
    }

    /// Appends the non-empty buckets that one query probes, table by table from `first_table`,
    /// given its slots there. No bucket comes twice. Returns how many entries they hold.
    pub fn probe(&self, first_table: usize, slots: &[u32], buckets: &mut Vec<Bucket>) -> usize {
        self.for_each_bucket(first_table, slots, |_, _, bucket| buckets.push(bucket))
    }

    /// The same, but `each` is given a bucket's table and how many bits were flipped too.
    #[inline]
    fn for_each_bucket(
        &self,
        first_table: usize,
        slots: &[u32],
        mut each: impl FnMut(usize, u32, Bucket),
    ) -> usize {
        let (stride, starts) = ((1 << self.family.shape.slot_bits) + 1, &*self.starts);
        let masks = self.family.flip_masks();
        let bounds = |i: usize, mask: u32| {
            &starts[(first_table + i) * stride + (slots[i] ^ mask) as usize..][..2]
        };
        let fetch = |i: usize| masks.iter().for_each(|&mask| prefetch(bounds(i, mask), 1));
        let ahead = (24 / masks.len()).max(1);
        (0..ahead.min(slots.len())).for_each(fetch);
        let mut entries = 0;
        for i in 0..slots.len() {
            if i + ahead < slots.len() {
                fetch(i + ahead);
            }
            let base = (first_table + i) * self.rows;
            for (&mask, &flips) in masks.iter().zip(self.family.flip_counts()) {
                let bounds = bounds(i, mask);
                // Clamped here so that loading a file need not read every bound.
                let (start, end) = (bounds[0] as usize, (bounds[1] as usize).min(self.rows));
                if start < end {
                    entries += end - start;
                    each(first_table + i, flips.into(), base + start..base + end);
                }
            }
        }
        entries
    }

    /// The row numbers in a bucket.
    #[inline]
    pub fn bucket(&self, bucket: &Bucket) -> &[u32] {
        &self.entries[bucket.clone()]
    }

    pub fn bytes(&self) -> usize {
        let checks = self.prefixes.bytes() + self.chains().map_or(0, Array::bytes);
        self.family.bytes() + self.starts.bytes() + self.entries.bytes() + checks
    }

    /// The section `table-chains`, if it has one.
    pub fn chains(&self) -> Option<&Array<u32>> {
        self.chains.as_ref().map(|(_, chains)| chains)
    }

    pub fn read_chains(&mut self, from: &mut BlobReader) -> Result<()> {
        let chains = from.shaped(&[self.entries.len().next_multiple_of(CHAINS_IN_LINE)])?;
        self.chains = Ring::of(&self.family, self.radius).map(|ring| (ring, chains));
        intact(self.chains.is_some(), "chains")
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.family.write(out)?;
        out.floats(&[self.radius])?;
        out.counts(&[self.prefix_words])?;
        out.array(&self.starts);
        out.array(&self.entries);
        out.array(&self.prefixes);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, of: &Rows, minhash: bool) -> Result<Self> {
        let family = Family::read(from, of, minhash)?;
        let ([radius], [prefix_words]) = (from.floats()?, from.counts()?);
        intact(prefix_words <= code_words(of), "prefix length")?;
        let (tables, rows) = (family.shape.tables, of.len());
        Ok(Self {
            starts: from.shaped(&[tables, (1 << family.shape.slot_bits) + 1])?,
            entries: from.row_numbers(&[tables, rows], rows)?,
            prefixes: from.shaped(&[tables, rows, prefix_words])?,
            family,
            radius,
            rows,
            prefix_words,
            chains: None,
        })
    }
}

fn code_words(rows: &Rows) -> usize {
    if let Rows::Bits(bits, _) = rows { bits.div_ceil(64) } else { 0 }
}
