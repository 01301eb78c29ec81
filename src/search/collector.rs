//! Keeping the hits of a batch of queries.

use std::cmp::Ordering;

use super::Answer;
use super::union_find::UnionFind;
use crate::base::{Allowance, CallContext, Result};
use crate::screen::Nearest;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Hit {
    pub distance: f64,
    pub id: i64,
}

impl Hit {
    pub const NONE: Self = Self { distance: f64::INFINITY, id: -1 };

    pub fn order(&self, other: &Self) -> Ordering {
        self.distance.total_cmp(&other.distance).then(self.id.cmp(&other.id))
    }
}

/// Which of the rows within a query's radius to keep.
#[derive(Clone, Copy)]
pub enum Goal<'a> {
    All,
    /// Those that come after the query in a self-join.
    Later(Later<'a>),
    /// None: only their number.
    Count,
    /// The first k by (distance, id).
    Nearest(Nearest),
}

/// The queries are stored rows, whose ids are their numbers.
#[derive(Clone, Copy)]
pub struct Later<'a> {
    pub(super) numbers: &'a [usize],
    /// Marks the rows that are never queries, and so count as later. Empty if there are none.
    pub(super) unasked: &'a [bool],
    /// Where hits are joined, in place of being kept.
    pub(super) components: Option<&'a UnionFind>,
}

pub(super) struct Collector<'a> {
    goal: Goal<'a>,
    allowance: &'a Allowance,
    pub radii: Vec<f64>,
    /// As in `Request`.
    excluded: &'a [&'a [i64]],
    answers: Vec<Answer>,
}

impl<'a> Collector<'a> {
    pub fn new(
        goal: Goal<'a>,
        radii: &[f64],
        excluded: &'a [&'a [i64]],
        allowance: &'a Allowance,
    ) -> Self {
        let answers = radii.iter().map(|_| Answer::default()).collect();
        Self { goal, allowance, radii: radii.to_vec(), excluded, answers }
    }

    pub fn nearest(&self) -> Option<Nearest> {
        if let Goal::Nearest(wanted) = self.goal { Some(wanted) } else { None }
    }

    /// The length of the longest list of excluded ids.
    pub fn most_excluded(&self) -> usize {
        self.excluded.iter().map(|ids| ids.len()).max().unwrap_or(0)
    }

    /// Whether a row is worth measuring. Its id is read only if that matters.
    #[inline]
    pub fn wants(&self, query: usize, id: impl Fn() -> i64) -> bool {
        let Goal::Later(Later { numbers, unasked, components }) = self.goal else {
            return self.excluded.get(query).is_none_or(|ids| ids.binary_search(&id()).is_err());
        };
        let (own, other) = (numbers[query], id() as usize);
        (other > own || unasked.get(other) == Some(&true))
            && components.is_none_or(|joined| joined.root(own) != joined.root(other))
    }

    /// Takes a hit within the query's radius.
    #[inline]
    pub fn keep(&mut self, query: usize, hit: Hit) -> Result<()> {
        let Answer { hits, count } = &mut self.answers[query];
        match self.goal {
            Goal::Count => *count += 1,
            Goal::Later(Later { numbers, components: Some(components), .. }) => {
                components.join(numbers[query], hit.id as usize)
            }
            Goal::All | Goal::Later(_) => self.allowance.push(hits, hit)?,
            Goal::Nearest(Nearest { k, .. }) => {
                self.allowance.push(hits, hit)?;
                // The first k give a radius. Cutting back only after every k / 16 more keeps the
                // cost per hit constant for any k.
                if hits.len() == k || hits.len() >= k + k / 16 {
                    self.radii[query] = keep_nearest(hits, k);
                }
            }
        }
        Ok(())
    }

    /// Makes each query's radius exactly its k-th distance so far, which `keep` may let lag. It then
    /// no longer depends on the order in which the hits came.
    pub fn tighten(&mut self) {
        let Goal::Nearest(Nearest { k, .. }) = self.goal else { return };
        for (Answer { hits, .. }, radius) in self.answers.iter_mut().zip(&mut self.radii) {
            if hits.len() > k {
                *radius = keep_nearest(hits, k);
            }
        }
    }

    pub fn finish(mut self, context: &CallContext) -> Result<Vec<Answer>> {
        for answer in &mut self.answers {
            if answer.hits.len() > 1000 {
                context.check()?;
            }
            answer.hits.sort_unstable_by(Hit::order);
            if let Goal::Nearest(Nearest { k, .. }) = self.goal {
                answer.hits.truncate(k);
            }
        }
        Ok(self.answers)
    }
}

/// Keeps the first `k` of at least as many hits, and returns the distance of the last.
fn keep_nearest(hits: &mut Vec<Hit>, k: usize) -> f64 {
    let last = hits.select_nth_unstable_by(k - 1, Hit::order).1.distance;
    hits.truncate(k);
    last
}
