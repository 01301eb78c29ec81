//! The fair sampler's one step: a try of rejection sampling.

use rand::RngExt;

use super::Hit;
use crate::base::Rng;
use crate::space::{Metric, Row};
use crate::store::Segment;

struct Part<'a> {
    segment: &'a Segment,
    /// Or `None`, for every row of the segment.
    bucket: Option<&'a [u32]>,
    /// The first part of the same segment.
    first: usize,
    /// Entries in the pool up to the end of this part.
    end: usize,
}

/// The entries from which one query samples, over any number of segments.
///
/// **Claim.** On each try, every live row within the radius that is in the pool at all is accepted
/// with probability exactly 1 / `len()`. Proof: the try draws one entry uniformly, and of a row's
/// entries it accepts exactly one, the first. So an accepted row is uniform over the ball, and
/// independent of how many tries came before. That is why a caller may stop between tries, by any
/// rule, but never within one.
#[derive(Default)]
pub struct Pool<'a> {
    parts: Vec<Part<'a>>,
}

impl<'a> Pool<'a> {
    pub fn len(&self) -> usize {
        self.parts.last().map_or(0, |part| part.end)
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A segment is added once, by this or by `add_buckets`.
    pub fn add_rows(&mut self, segment: &'a Segment) {
        let (first, end) = (self.parts.len(), self.len() + segment.len());
        self.parts.push(Part { segment, bucket: None, first, end });
    }

    /// The rows of each bucket must ascend.
    pub fn add_buckets(&mut self, segment: &'a Segment, buckets: impl Iterator<Item = &'a [u32]>) {
        let first = self.parts.len();
        for bucket in buckets {
            let end = self.len() + bucket.len();
            self.parts.push(Part { segment, bucket: Some(bucket), first, end });
        }
    }

    /// One whole try. The pool must not be empty.
    pub fn try_once(&self, metric: Metric, query: Row, radius: f64, rng: &mut Rng) -> Option<Hit> {
        let entry = rng.random_range(0..self.len() as u64) as usize;
        let at = self.parts.partition_point(|part| part.end <= entry);
        let Part { segment, bucket, first, end } = self.parts[at];
        let from_end = end - 1 - entry;
        let row = bucket.map_or(from_end, |rows| rows[from_end] as usize);
        let distance = metric.distance(segment.rows.row(row), query);
        // Looking the row up, in place of hashing it again, is right whatever the rounding was.
        let holds =
            |part: &Part| part.bucket.is_some_and(|b| b.binary_search(&(row as u32)).is_ok());
        (distance <= radius && segment.is_live(row) && !self.parts[first..at].iter().any(holds))
            .then(|| Hit { distance, id: segment.ids[row] })
    }
}
