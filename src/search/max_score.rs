//! Queries on whole posting lists, one list at a time, with MaxScore pruning (Turtle and Flood).
//!
//! ```text
//! for each list of the query, shortest first:
//!     add to the score of each row in it
//!     now and then: measure the k best rows, and stop if the unread lists can matter to few
//! measure the scored rows in order of their bound, until it passes the k-th distance
//! fill up with rows that share nothing, in order of id
//! ```
//!
//! **Claim.** No wanted row is left out. A `Scoring` promises that `least_distance(score + unread)`
//! is at most a row's computed distance, and a row is dropped only if that bound, with its id,
//! comes after the radius or after k rows that were measured. Reading stops early only if the bound
//! for a score of 0 does so. Otherwise a row without a score is in none of the query's lists, so it
//! shares nothing and is at exactly 1; of those, only the k with the lowest ids can be wanted.

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::scores::Scores;
use super::scoring::{Angle, Product, Scoring, Shared};
use crate::base::{CallContext, Result, try_vec};
use crate::kernel::prefetch;
use crate::lists::{Found, Lists, keys};
use crate::space::{Metric, Row, Sparse};
use crate::store::Segment;

/// The score of a row that needs no more thought. Adding to it changes nothing.
const SETTLED: f32 = f32::NEG_INFINITY;
/// What it costs to fetch a row and to compare one of its items, in entries read.
const FETCH_COST: usize = 60;
const ITEM_COST: usize = 4;
/// Lists that are prefetched before they are read.
const AHEAD: usize = 4;

/// A distance, as `ordered` gives it, an id and a row.
type Ranked = (i64, i64, u32);

/// Flipping the low bits of a negative float makes the integers order as the floats do.
fn flipped(bits: i64) -> i64 {
    bits ^ (bits >> 63 & i64::MAX)
}

fn ordered(distance: f64) -> i64 {
    flipped(distance.to_bits() as i64)
}

fn distance_of(ordered: i64) -> f64 {
    f64::from_bits(flipped(ordered) as u64)
}

/// The rows that one query has kept so far.
struct Best {
    /// `None` keeps every row within the radius, and leaves it to the caller to measure them.
    k: Option<usize>,
    radius: f64,
    kept: BinaryHeap<Ranked>,
}

impl Best {
    /// No row after this distance and id is wanted.
    fn last(&self) -> (f64, i64) {
        match self.kept.peek() {
            Some(&(bits, id, _)) if Some(self.kept.len()) == self.k => (distance_of(bits), id),
            _ => (self.radius, i64::MAX),
        }
    }
}

/// The state of one batch of queries.
pub(super) struct MaxScore<'a> {
    metric: Metric,
    segment: &'a Segment,
    lists: &'a Lists,
    scores: Scores<'a>,
    /// Room for the rows that a bound lets through.
    hopeful: Vec<Reverse<Ranked>>,
    keys: Vec<u32>,
    found: Found,
}

impl<'a> MaxScore<'a> {
    pub fn new(metric: Metric, segment: &'a Segment, lists: &'a Lists) -> Result<Self> {
        let scores = Scores::new(lists)?;
        let (hopeful, keys, found) = (try_vec(segment.len())?, vec![], Found::default());
        Ok(Self { metric, segment, lists, scores, hopeful, keys, found })
    }

    /// Replaces `rows` with distinct rows that include those within `radius`, from the position
    /// `first` on, or else the `k` nearest of them. Returns false if a scan must find them.
    pub fn candidates(
        &mut self,
        query: Row,
        radius: f64,
        k: Option<usize>,
        first: usize,
        rows: &mut Vec<usize>,
        context: &CallContext,
    ) -> Result<bool> {
        let len = self.segment.len();
        if k.map_or(radius >= 1.0, |k| k >= self.segment.live()) {
            return Ok(false);
        }
        keys(query, &mut self.keys, |key| key);
        self.found.find(self.lists, self.keys.iter().copied(), |_| first.min(len)..len);
        // Items whose keys collide read one list many times, which can cost far more than a scan.
        if self.found.lists.iter().map(|list| list.len()).sum::<usize>() > self.lists.entries() {
            return Ok(false);
        }
        let mut best = Best { k, radius, kept: BinaryHeap::from(try_vec(k.map_or(0, |k| k + 1))?) };
        rows.clear();
        if let Row::Set(_) = query {
            self.run(&Shared(query.size(), self.metric), query, &mut best, rows, context)?;
        } else {
            let values: Vec<_> = Sparse::of(query).unit_values().map(|x| x as f32).collect();
            let slack = (values.len() + 16) as f64 * f64::from(f32::EPSILON);
            let angle = Angle { values, slack };
            if self.metric.is_product() {
                let unit = query.length() * self.lists.relative_lengths().0;
                self.run(&Product { angle, unit }, query, &mut best, rows, context)?;
            } else {
                self.run(&angle, query, &mut best, rows, context)?;
            }
        }
        rows.extend(best.kept.into_iter().map(|(_, _, row)| row as usize));
        Ok(true)
    }

    fn run(
        &mut self,
        scoring: &impl Scoring,
        query: Row,
        best: &mut Best,
        rows: &mut Vec<usize>,
        context: &CallContext,
    ) -> Result<()> {
        let unread = self.score(scoring, query, best, context)?;
        let (segment, order) = (self.segment, self.lists.order());
        let mut hopeful = std::mem::take(&mut self.hopeful);
        hopeful.clear();
        if best.k.is_none() {
            rows.extend(self.survivors(scoring, unread, best).map(|(_, row)| row as usize));
        } else {
            let ranked =
                |(bound, row): (f64, u32)| (ordered(bound), segment.ids[row as usize], row);
            hopeful.extend(self.survivors(scoring, unread, best).map(ranked).map(Reverse));
        }
        let mut hopeful = BinaryHeap::from(hopeful);
        while let Some(Reverse((bound, id, row))) = hopeful.pop() {
            if (distance_of(bound), id) > best.last() {
                break;
            } else if let Some(Reverse((_, _, next))) = hopeful.peek() {
                prefetch(segment.rows.row(*next as usize).bytes(), 8);
            }
            if hopeful.len() % 64 == 63 {
                context.check()?;
            }
            self.measure(query, row, best);
        }
        self.hopeful = hopeful.into_vec();
        if let Some(k) = best.k.filter(|_| best.last().0 >= 1.0) {
            let mut scored = try_vec(self.scores.entries().min(order.len()))?;
            scored.extend(self.scores.scored().map(|position| order[position]));
            scored.sort_unstable();
            let unscored = |row: &usize| scored.binary_search(&(*row as u32)).is_err();
            rows.extend(segment.live_rows_by_id().filter(unscored).take(k));
        }
        self.scores.clear();
        Ok(())
    }

    /// Reads lists while that is cheaper than measuring. Returns what the rest could add to a score.
    fn score(
        &mut self,
        scoring: &impl Scoring,
        query: Row,
        best: &mut Best,
        context: &CallContext,
    ) -> Result<f64> {
        let found = &self.found.lists;
        let mut items: Vec<_> = (0..found.len()).filter(|&i| !found[i].is_empty()).collect();
        items.sort_unstable_by_key(|&item| found[item].len());
        let mut left: usize = found.iter().map(Range::len).sum();
        let row_cost = FETCH_COST + ITEM_COST * query.size();
        let mut last_pause = 0;
        items.iter().take(AHEAD).for_each(|&item| self.lists.prefetch(&found[item]));
        for (done, &item) in items.iter().enumerate() {
            let list = self.found.lists[item].clone();
            items
                .get(done + AHEAD)
                .inspect(|&&ahead| self.lists.prefetch(&self.found.lists[ahead]));
            // Pauses must have much to gain, and grow rarer, so that together they cost little.
            let read = self.scores.entries();
            let pause_cost = self.scores.look_cost() + best.k.unwrap_or(1).saturating_mul(row_cost);
            if read + list.len() - last_pause > 2 * last_pause.max(pause_cost)
                && left > 4 * pause_cost
            {
                last_pause = read;
                context.check()?;
                self.measure_leaders(query, best, context)?;
                let unread = scoring.unread(items[done..].iter().copied());
                if unread < scoring.least_score(best.last().0, 0)
                    && self.survivors(scoring, unread, best).nth(left / row_cost).is_none()
                {
                    return Ok(unread);
                }
            }
            let scores = self.scores.for_reading(&list);
            scoring.read(self.lists, item, &list, |position, amount| scores[position] += amount);
            left -= list.len();
        }
        self.measure_leaders(query, best, context)?;
        Ok(0.0)
    }

    /// Prepares the scores, and measures the k live rows with the highest, so that the k-th distance
    /// falls early.
    fn measure_leaders(
        &mut self,
        query: Row,
        best: &mut Best,
        context: &CallContext,
    ) -> Result<()> {
        self.scores.prepare();
        let Some(k) = best.k else { return Ok(()) };
        let (segment, order) = (self.segment, self.lists.order());
        // Which rows lead decides only the speed. Twice the dead rows are allowed for.
        let spread = (2 * segment.len() - segment.live()).div_ceil(segment.live().max(1));
        let floor = Cell::new(self.scores.reached_by(k.saturating_mul(spread)));
        let row = |scores: &Scores, place: usize| order[scores.position(place)];
        let mut leaders = BinaryHeap::from(try_vec(k.min(self.scores.entries()) + 1)?);
        for (place, score) in self.scores.reaching(|_| floor.get()) {
            if score >= floor.get() && segment.is_live(row(&self.scores, place) as usize) {
                leaders.push(Reverse((score.to_bits(), place)));
                if leaders.len() > k
                    && let Some(Reverse((bits, _))) = leaders.pop()
                {
                    floor.set(f32::from_bits(bits).next_up());
                }
            }
        }
        for Reverse((_, place)) in leaders.iter().take(16) {
            prefetch(segment.rows.row(row(&self.scores, *place) as usize).bytes(), 8);
        }
        for (turn, Reverse((_, place))) in leaders.into_iter().enumerate() {
            if turn % 64 == 63 {
                context.check()?;
            }
            self.scores.lower(place, SETTLED);
            self.measure(query, row(&self.scores, place), best);
        }
        Ok(())
    }

    /// The live rows with a score that are not settled and may be wanted, each after its bound.
    fn survivors(
        &self,
        scoring: &impl Scoring,
        unread: f64,
        best: &Best,
    ) -> impl Iterator<Item = (f64, u32)> {
        let (order, sizes, limit) = (self.lists.order(), self.lists.sizes(), best.last().0);
        // Rounded down, so that no score is lost.
        let floor = move |size| ((scoring.least_score(limit, size) - unread) as f32).next_down();
        self.scores.reaching(floor).filter_map(move |(place, score)| {
            let (position, score) = (self.scores.position(place), f64::from(score));
            let bound = scoring.least_distance(score + unread, sizes[position] as usize);
            (bound <= limit && self.segment.is_live(order[position] as usize))
                .then(|| (bound, order[position]))
        })
    }

    fn measure(&self, query: Row, row: u32, best: &mut Best) {
        let (stored, last) = (self.segment.rows.row(row as usize), best.last());
        let distance = self.metric.distance_up_to(stored, query, last.0);
        if distance <= last.0 {
            best.kept.push((ordered(distance), self.segment.ids[row as usize], row));
            if best.k.is_some_and(|k| best.kept.len() > k) {
                best.kept.pop();
            }
        }
    }
}
