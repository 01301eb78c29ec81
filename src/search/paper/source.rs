//! Where candidates come from: the buckets of hash tables, or the leaves of trees.

use std::ops::{ControlFlow, Range};

use super::copies::{check_now_and_then, within};
use crate::base::{Allowance, CallContext, Error, Result, try_vec};
use crate::kernel::prefetch;
use crate::search::{Hit, Request};
use crate::space::{Metric, Row, Rows};
use crate::store::Segment;
use crate::table::Tables;
use crate::tree::Forest;

/// Buckets or rows that are fetched before their turn, since each is likely a cache miss.
const AHEAD: usize = 8;
/// So many bytes of rows stay in the cache anyway.
const CACHED_BYTES: usize = 1 << 18;

#[derive(Clone, Copy)]
pub(super) enum Hashing<'a> {
    Tables(&'a Tables),
    Trees(&'a Forest),
}

/// One set of tables or one forest, and the rows that it holds.
#[derive(Clone, Copy)]
pub(super) struct Source<'a> {
    pub metric: Metric,
    pub segment: &'a Segment,
    pub hashing: Hashing<'a>,
}

/// One query's buckets in a run of tables, and the work of finding them.
#[derive(Default)]
pub(super) struct Probe<'a> {
    pub buckets: Vec<&'a [u32]>,
    pub work: usize,
}

impl<'a> Source<'a> {
    pub fn of(request: &Request<'a>, set: usize) -> Result<Self> {
        let missing = || Error::Invalid("no such tables".into());
        let &[segment] = request.segments else { return Err(missing()) };
        let trees = segment.forests.get(set).map(Hashing::Trees);
        let hashing = trees.or(segment.tables.get(set).map(Hashing::Tables)).ok_or_else(missing)?;
        Ok(Self { metric: request.metric, segment, hashing })
    }

    pub fn tables(&self) -> usize {
        match self.hashing {
            Hashing::Tables(tables) => tables.count(),
            Hashing::Trees(forest) => forest.copies(),
        }
    }

    /// How many queries `probe` should be given at a time.
    pub fn queries_at_once(&self, queries: &Rows) -> usize {
        match self.hashing {
            Hashing::Tables(tables) => tables.family.rows_at_once(queries),
            Hashing::Trees(_) => 128,
        }
    }

    /// Calls `each` with the number of each query, and its probes of `all`, `run` tables to each.
    pub fn probe(
        &self,
        queries: &Rows,
        all: Range<usize>,
        run: usize,
        mut each: impl FnMut(usize, &[Probe<'a>]) -> Result<()>,
    ) -> Result<()> {
        let mut probes: Vec<_> = all.clone().step_by(run).map(|_| Probe::default()).collect();
        let (slots, mut ranges) = match self.hashing {
            Hashing::Tables(tables) => (tables.slots(queries, all.clone()), Vec::new()),
            Hashing::Trees(_) => Default::default(),
        };
        for query in 0..queries.len() {
            for (Probe { buckets, work }, first) in probes.iter_mut().zip(all.clone().step_by(run))
            {
                buckets.clear();
                match self.hashing {
                    Hashing::Tables(tables) => {
                        ranges.clear();
                        let slots = &slots[query * all.len() + first - all.start..][..run];
                        tables.probe(first, slots, &mut ranges);
                        buckets.extend(ranges.iter().map(|range| tables.bucket(range)));
                        *work = run;
                    }
                    Hashing::Trees(forest) => {
                        let point = forest.place(queries.row(query));
                        *work = 0;
                        for copy in first..first + run {
                            let _ = forest.walk::<()>(copy, &point, work, |leaf| {
                                buckets.push(leaf);
                                ControlFlow::Continue(())
                            });
                        }
                    }
                }
            }
            each(query, &probes)?;
        }
        Ok(())
    }

    /// Fetches some buckets and their first rows together, so that the cache misses overlap.
    pub fn prefetch<'b>(&self, buckets: impl Iterator<Item = &'b [u32]> + Clone) {
        buckets.clone().for_each(|bucket| prefetch(bucket, 1));
        if self.segment.rows.bytes() > CACHED_BYTES {
            buckets.flatten().take(4 * AHEAD).for_each(|&row| self.prefetch_row(row));
        }
    }

    #[inline]
    fn prefetch_row(&self, row: u32) {
        prefetch(self.segment.rows.row(row as usize).bytes(), 4);
    }

    /// The live rows of `buckets` within `radius`, once each, sorted by (distance, id).
    pub fn ball(
        &self,
        buckets: &[&[u32]],
        query: Row,
        radius: f64,
        allowance: &Allowance,
        context: &CallContext,
    ) -> Result<Vec<Hit>> {
        let (mut seen, mut hits) = (vec![0u64; self.segment.len().div_ceil(64)], Vec::new());
        let mut rows =
            try_vec(buckets.iter().map(|rows| rows.len()).sum::<usize>().min(self.segment.len()))?;
        for (i, bucket) in buckets.iter().enumerate() {
            check_now_and_then(i, context)?;
            buckets.get(i + AHEAD).inspect(|ahead| prefetch(ahead, 2));
            for &row in *bucket {
                let (word, bit) = (&mut seen[row as usize / 64], 1 << (row % 64));
                if *word & bit == 0 {
                    *word |= bit;
                    rows.push(row);
                }
            }
        }
        for (i, &row) in rows.iter().enumerate() {
            check_now_and_then(i, context)?;
            rows.get(i + AHEAD).inspect(|&&ahead| self.prefetch_row(ahead));
            if let Some(hit) = within(self.metric, self.segment, row as usize, query, radius) {
                allowance.push(&mut hits, hit)?;
            }
        }
        hits.sort_unstable_by(Hit::order);
        Ok(hits)
    }
}
