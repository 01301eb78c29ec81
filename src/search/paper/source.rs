//! Where candidates come from: the buckets of hash tables, or the leaves of trees.

use std::ops::{ControlFlow, Range};

use super::copies::{check_now_and_then, within};
use crate::base::{Allowance, CallContext, Error, Result};
use crate::search::{Hit, Request};
use crate::space::{Metric, Row, Rows};
use crate::store::Segment;
use crate::table::Tables;
use crate::tree::Forest;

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
        for (read, row) in buckets.iter().copied().flatten().map(|&row| row as usize).enumerate() {
            check_now_and_then(read, context)?;
            let new = seen[row / 64] >> (row % 64) & 1 == 0;
            seen[row / 64] |= 1 << (row % 64);
            if new && let Some(hit) = within(self.metric, self.segment, row, query, radius) {
                allowance.push(&mut hits, hit)?;
            }
        }
        hits.sort_unstable_by(Hit::order);
        Ok(hits)
    }
}
