//! One query's candidates: the rows in the buckets that it probes, less those that what is stored
//! beside them rules out.

use bytemuck::cast_slice;

use super::{Bucket, Tables};
use crate::kernel::{CHAINS_IN_LINE, ChainTest, level, near_chains, near_codes, prefetch};
use crate::space::Row;

/// Buckets longer than this are cut at a first row; shorter ones are cheaper read whole.
const LONG_BUCKET: usize = 32;
const LONG_CHAINED_BUCKET: usize = 512;

/// It serves one query after another, to reuse its memory.
pub struct Buckets<'a> {
    tables: &'a Tables,
    /// No row before this one is wanted.
    first_row: usize,
    radius: f64,
    /// The buckets are in `tests` if the tables have chains, and otherwise in `buckets`.
    buckets: Vec<Bucket>,
    tests: Vec<ChainTest>,
}

impl<'a> Buckets<'a> {
    pub fn new(tables: &'a Tables, first_row: usize) -> Self {
        Self { tables, first_row, radius: 0.0, buckets: Vec::new(), tests: Vec::new() }
    }

    /// Finds the buckets of a query with these slots, and returns how many entries they hold.
    /// `radius` must not be above the tables' own.
    pub fn probe(&mut self, slots: &[u32], radius: f64) -> usize {
        let Self { tables, first_row, .. } = *self;
        let wanted = |mut bucket: Bucket, long: usize| {
            if first_row > 0 && bucket.len() > long {
                let rows = tables.bucket(&bucket);
                bucket.start += rows.partition_point(|&row| (row as usize) < first_row);
            }
            bucket
        };
        self.radius = radius;
        self.buckets.clear();
        self.tests.clear();
        let Some((ring, _)) = &tables.chains else {
            let note = |_, _, bucket| self.buckets.push(wanted(bucket, LONG_BUCKET));
            return tables.for_each_bucket(0, slots, note);
        };
        let ([in_key, in_all], mut last) = (ring.limits(radius), (usize::MAX, 0));
        tables.for_each_bucket(0, slots, |table, flips, bucket| {
            if last.0 != table {
                last = (table, ring.chain(table, |table| slots[table]));
            }
            if flips <= in_key {
                // The other entries of a bucket's lines only add a few candidates.
                let Bucket { start, end } = wanted(bucket, LONG_CHAINED_BUCKET);
                let lines = start / CHAINS_IN_LINE..end.div_ceil(CHAINS_IN_LINE);
                self.tests.push(ChainTest { lines, chain: last.1, limit: in_all - flips });
            }
        })
    }

    /// Replaces `rows` with some that include every wanted row that the tables hold within the radius.
    /// Rows may repeat. It gives up, and returns false, if chains let through more than `most`.
    pub fn candidates(&self, query: Row, most: usize, rows: &mut Vec<usize>) -> bool {
        let (tables, entries) = (self.tables, &*self.tables.entries);
        rows.clear();
        if let Some(chains) = tables.chains() {
            near_chains(level(), cast_slice(chains), &self.tests, most, rows);
            if rows.len() > most {
                return false;
            }
            // The last line of chains is padded.
            rows.retain(|&entry| entry < entries.len());
        } else if tables.prefix_words > 0 {
            let prefix = &query.words()[..tables.prefix_words];
            near_codes(level(), &tables.prefixes, &self.buckets, prefix, self.radius as u32, rows);
        } else {
            for (i, bucket) in self.buckets.iter().enumerate() {
                if let Some(ahead) = self.buckets.get(i + 8) {
                    prefetch(&entries[ahead.clone()], 2);
                }
                rows.extend(entries[bucket.clone()].iter().map(|&row| row as usize));
            }
            return true;
        }
        rows.iter_mut().for_each(|entry| *entry = entries[*entry] as usize);
        true
    }
}
