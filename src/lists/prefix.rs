//! The prefix filter for radius queries on sets (Bayardo, Ma and Srikant), with the positional
//! filter (Xiao, Wang, Lin and Yu) and lengthened prefixes (Wang, Li and Feng).
//!
//! Items are ranked by how common a sample says they are, rarest first, then by key, then by the
//! item itself. Every order is correct, as long as rows and queries use the same one. Items that
//! tie on the key share a list, so the code need not break that last tie.
//!
//! **Claim.** Let a row of size s and a query of size q share o > 0 items and lie within the radius.
//! Then `candidates` counts the row at least min(o, spare(s), spare(q)) times.
//!
//! Proof. In a set of size n, the m-th of the shared items has o - m more after it, so its index is
//! at most n - o + m - 1. Take any m up to that minimum.
//! - In the row: o >= `least_shared(s)` at the lists' radius, which is no smaller than the query's.
//!   So the index is below s - `least_shared(s)` + spare(s), and the item is listed.
//! - In the query: its index i is below q - `least_shared(q)` + spare(q) in the same way, so its list
//!   is read. Also o <= q - i + spare(q) - 1, which bounds s from above (`largest_size`), and
//!   s >= o >= `least_shared(q)`. So the row is in the part of the list that is read.
//!
//! Each of those items thus adds one to the count. Two empty sets share their one key.
//!
//! The proof holds with any *reach* from 1 to spare(q) in place of spare(q). Texts that share a
//! template take a small one, which ends their prefix before the template's long lists.
//!
//! Under overlap the lists are whole, and only o >= `least_shared(min(s, q))` is known. So a row may
//! be of any size while o can reach `least_shared(q)`, and after that only of a size up to
//! o / similarity: the query's common items are looked up among small rows alone.

use std::ops::Range;

use super::{Found, Lists, keys};
use crate::base::{Array, Buffer, CallContext, Result, try_vec};
use crate::space::{Metric, ROUNDING, Row, Rows};

/// Few enough to stay in the second-level cache.
const MOST_COUNTERS: usize = 1 << 17;
/// How often in a prefix the range of sizes is narrowed.
const NARROWINGS: usize = 12;
/// A smaller reach is tried if reading the lists would cost this many times finding them.
const LONG_READ: f64 = 2.0;

// Nanoseconds: for any query, to rank one of its items, to find a list, to count an entry, and to
// measure a candidate, which for most ends after a fraction of its items.
const QUERY_COST: f64 = 2500.0;
const ITEM_COST: f64 = 8.0;
const LIST_COST: f64 = 60.0;
const ENTRY_COST: f64 = 3.0;
const CANDIDATE_COST: f64 = 50.0;
const CANDIDATE_ITEM_COST: f64 = 0.5;
/// The filter must beat the planner's estimate of a scan by this factor. That estimate is for a scan
/// that reads all of a query's bit planes, and most stop sooner.
pub const PREFIX_GAIN: f64 = 2.0;

/// Less than the true similarity of any two sets whose computed distance is within `radius`. The
/// margin is far above the rounding of the products below.
pub(super) fn similarity(radius: f64) -> f64 {
    (1.0 - radius - ROUNDING).max(0.0)
}

/// The fewest items that a set of `size` shares with any set within `radius`, since their union has
/// at least `size`.
pub(super) fn least_shared(size: usize, radius: f64) -> usize {
    (size as f64 * similarity(radius)).ceil() as usize
}

/// The largest set that can be within `radius` of a query of `size` while sharing at most `shared`
/// items. For Jaccard, shared / (size + its size - shared) >= similarity.
fn largest_size(metric: Metric, size: usize, shared: usize, radius: f64) -> usize {
    let whole = (shared as f64 / similarity(radius)) as usize;
    match metric.finds_excerpts() {
        true if whole >= size => usize::MAX,
        true => whole,
        false => whole.saturating_add(shared).saturating_sub(size),
    }
}

/// How many shared items a prefix is made long enough to show. Asking for one would pass every row
/// that has a rare phrase in common with the query. It never falls as the size grows, it fits a
/// byte, and saved lists depend on it.
fn spare(size: usize) -> usize {
    (1 + (size as f64).sqrt() as usize).min(32)
}

/// How many keys of a set of `size` are listed.
pub(super) fn length(size: usize, radius: f64) -> usize {
    (size + spare(size)).saturating_sub(least_shared(size, radius)).min(size.max(1))
}

pub(super) fn counters(rows: &Rows) -> usize {
    (rows.bytes() / 32).next_power_of_two().min(MOST_COUNTERS)
}

/// Counts the keys of rows taken at even steps, on a scale that is logarithmic from 32 on.
pub fn frequencies(rows: &Rows, context: &CallContext) -> Result<Array<u8>> {
    let mut counts = Buffer::<u32>::zeroed(counters(rows))?;
    let (counts, mut own) = (&mut *counts, Vec::new());
    let shift = 32 - counts.len().ilog2();
    let step = (rows.bytes() / 8 / (8 * counts.len())).max(1);
    for (turn, row) in (0..rows.len()).step_by(step).enumerate() {
        if turn % 64 == 0 {
            context.check()?;
        }
        keys(rows.row(row), &mut own, |key| (u64::from(key) >> shift) as usize);
        own.iter().for_each(|&counter| counts[counter] = counts[counter].saturating_add(1));
    }
    Array::from_fn(counts.len(), |i| {
        let dropped = (counts[i] | 16).ilog2() - 4;
        (16 * dropped + (counts[i] >> dropped)).min(255) as u8
    })
}

/// Replaces `ranked` with the first `count` keys of a set, in any order, each below its rank.
pub(super) fn rarest(frequencies: &[u8], set: Row, count: usize, ranked: &mut Vec<u64>) {
    let shift = 32 - frequencies.len().ilog2();
    keys(set, ranked, |key| {
        u64::from(frequencies[(u64::from(key) >> shift) as usize]) << 32 | u64::from(key)
    });
    if count < ranked.len() {
        ranked.select_nth_unstable(count);
        ranked.truncate(count);
    }
}

impl Lists {
    /// Whether the prefix filter can answer at this radius. At 1, sets that share nothing are hits.
    pub fn covers(&self, radius: f64) -> bool {
        !self.frequencies.is_empty() && radius <= self.radius && similarity(radius) > 0.0
    }
}

/// What a query costs, in nanoseconds.
#[derive(Clone, Copy, Default)]
pub struct Work {
    /// Whatever the other rows are.
    pub fixed: f64,
    /// In proportion to the number of rows.
    pub growing: f64,
}

impl Work {
    /// Ranking the items of a query and finding their lists.
    pub fn of_probing(size: usize, radius: f64) -> Self {
        let fixed = QUERY_COST + size as f64 * ITEM_COST + length(size, radius) as f64 * LIST_COST;
        Self { fixed, growing: 0.0 }
    }
}

/// The state of one batch of queries.
pub struct PrefixFilter<'a> {
    metric: Metric,
    lists: &'a Lists,
    /// For each position; all zero between queries.
    counts: Vec<u8>,
    ranked: Vec<u64>,
    found: Found,
    passed: Vec<u32>,
    /// Of the last query.
    pub work: Work,
}

impl<'a> PrefixFilter<'a> {
    pub fn new(metric: Metric, lists: &'a Lists) -> Result<Self> {
        let mut counts = try_vec(lists.order.len())?;
        counts.resize(lists.order.len(), 0);
        Ok(Self {
            metric,
            lists,
            counts,
            ranked: vec![],
            found: Found::default(),
            passed: vec![],
            work: Work::default(),
        })
    }

    /// Replaces `rows` with distinct rows that include all those within `radius` from the position
    /// `first` on. The lists must cover the radius. Returns false, having given up, if counting or
    /// measuring would cost more than `limit`.
    pub fn candidates(
        &mut self,
        query: Row,
        radius: f64,
        first: usize,
        limit: f64,
        rows: &mut Vec<usize>,
    ) -> Result<bool> {
        let (lists, size, sizes) = (self.lists, query.size(), &*self.lists.sizes);
        let excerpts = self.metric.finds_excerpts();
        let smallest = if excerpts { 0 } else { least_shared(size, radius) };
        let start = sizes.partition_point(|&s| (s as usize) < smallest).max(first).min(sizes.len());
        rows.clear();
        self.work = Work::of_probing(size, radius);
        let Some(&smallest) = sizes.get(start) else { return Ok(true) };
        // No row that is read shares fewer items with the query, if it is within the radius.
        let Some(fewest) = self.metric.least_overlap(size, [smallest, u32::MAX], radius) else {
            return Ok(true);
        };
        let mut reach = spare(size);
        rarest(&lists.frequencies, query, size + reach - fewest, &mut self.ranked);
        self.ranked.sort_unstable();
        let steps = self.ranked.len().div_ceil(NARROWINGS);
        let mut entries = self.find(size, radius, start, reach, steps);
        let candidate_cost = CANDIDATE_COST + size as f64 * CANDIDATE_ITEM_COST;
        if entries as f64 * ENTRY_COST > LONG_READ * self.work.fixed {
            let (usual, cost) =
                (std::mem::take(&mut self.found.lists), entries as f64 * ENTRY_COST);
            let shorter = [reach.div_ceil(4), 1].into_iter().find_map(|reach| {
                let entries = self.find(size, radius, start, reach, 1);
                let at_most = entries as f64 * (ENTRY_COST + candidate_cost / reach as f64);
                (at_most < cost).then_some((reach, entries))
            });
            match shorter {
                Some(shorter) => (reach, entries) = shorter,
                None => self.found.lists = usual,
            }
        }
        self.work.growing = entries as f64 * ENTRY_COST;
        if self.work.growing > limit {
            return Ok(false);
        }

        // The claim's minimum. It grows with the row's size, so the smallest row's holds for all.
        // Whole lists hold all of a row's items, so its prefix sets no limit there.
        let need = |s: usize| {
            let shown = if lists.is_whole() { reach } else { reach.min(spare(s)) };
            shown.min(least_shared(s.min(size), radius).max(fewest)).max(1) as u8
        };
        let least = need(smallest as usize);
        if self.passed.len() <= entries.min(sizes.len()) {
            self.passed = try_vec((2 * entries).min(sizes.len()) + 1)?;
            self.passed.resize(self.passed.capacity(), 0);
        }
        let (counts, passed, mut len) = (&mut *self.counts, &mut *self.passed, 0);
        for (i, list) in self.found.lists.iter().enumerate() {
            self.found.lists.get(i + 2).inspect(|ahead| lists.prefetch(ahead));
            for position in lists.positions(list) {
                let count = counts[position].saturating_add(1);
                counts[position] = count;
                if count == least {
                    passed[len] = position as u32;
                    len += 1;
                }
            }
        }
        for position in passed[..len].iter().map(|&position| position as usize) {
            if counts[position] >= need(sizes[position] as usize) {
                rows.push(lists.order[position] as usize);
            }
        }
        if entries * 64 > counts.len() {
            counts.fill(0);
        } else {
            self.found
                .lists
                .iter()
                .flat_map(|list| lists.positions(list))
                .for_each(|at| counts[at] = 0);
        }
        let measuring = rows.len() as f64 * candidate_cost;
        self.work.growing += measuring;
        Ok(measuring <= limit)
    }

    /// Finds the lists of the ranked keys from the position `start` on, and counts their entries.
    /// The range of sizes is narrowed at every `step` keys.
    fn find(&mut self, size: usize, radius: f64, start: usize, reach: usize, step: usize) -> usize {
        let (metric, sizes) = (self.metric, &*self.lists.sizes);
        let (mut end, mut next) = (sizes.len(), 0);
        let wanted = |i: usize| {
            if i == next {
                let shared = size.min((size + reach - 1).saturating_sub(i));
                let largest = largest_size(metric, size, shared, radius);
                if end > start && sizes[end - 1] as usize > largest {
                    end = start + sizes[start..end].partition_point(|&s| s as usize <= largest);
                }
                next += step;
            }
            start..end
        };
        self.found.find(self.lists, self.ranked.iter().map(|&key| key as u32), wanted);
        self.found.lists.retain(|list| !list.is_empty());
        self.found.lists.iter().map(Range::len).sum()
    }
}
