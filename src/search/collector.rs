//! Keeping the hits of a batch of queries.

use std::cmp::Ordering;

use super::Answer;
use crate::base::{Allowance, CallContext, Result};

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
    /// Those whose id is above the query's own, given here.
    Above(&'a [i64]),
    /// None: only their number.
    Count,
    /// The first k by (distance, id).
    Nearest(usize),
}

pub(super) struct Collector<'a> {
    goal: Goal<'a>,
    allowance: &'a Allowance,
    pub radii: Vec<f64>,
    answers: Vec<Answer>,
}

impl<'a> Collector<'a> {
    pub fn new(goal: Goal<'a>, radii: &[f64], allowance: &'a Allowance) -> Self {
        let answers = radii.iter().map(|_| Answer::default()).collect();
        Self { goal, allowance, radii: radii.to_vec(), answers }
    }

    pub fn nearest(&self) -> Option<usize> {
        if let Goal::Nearest(k) = self.goal { Some(k) } else { None }
    }

    /// Whether a row is worth measuring. Its id is read only if that matters.
    #[inline]
    pub fn wants(&self, query: usize, id: impl FnOnce() -> i64) -> bool {
        !matches!(self.goal, Goal::Above(ids) if id() <= ids[query])
    }

    /// Takes a hit within the query's radius.
    #[inline]
    pub fn keep(&mut self, query: usize, hit: Hit) -> Result<()> {
        let Answer { hits, count } = &mut self.answers[query];
        match self.goal {
            Goal::Count => *count += 1,
            Goal::All | Goal::Above(_) => self.allowance.push(hits, hit)?,
            Goal::Nearest(k) => {
                self.allowance.push(hits, hit)?;
                // The first k give a radius. Cutting back only after every k / 16 more keeps the
                // cost a hit constant for any k.
                if k > 0 && (hits.len() == k || hits.len() >= k + k / 16) {
                    self.radii[query] = hits.select_nth_unstable_by(k - 1, Hit::order).1.distance;
                    hits.truncate(k);
                }
            }
        }
        Ok(())
    }

    pub fn finish(mut self, context: &CallContext) -> Result<Vec<Answer>> {
        for answer in &mut self.answers {
            if answer.hits.len() > 1000 {
                context.check()?;
            }
            answer.hits.sort_unstable_by(Hit::order);
            if let Goal::Nearest(k) = self.goal {
                answer.hits.truncate(k);
            }
        }
        Ok(self.answers)
    }
}
