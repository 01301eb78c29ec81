//! Placing vectors in a Euclidean space, in which every metric's ball lies within a ball.
//!
//! For distances that is `Frame` and `Metric::euclidean_reach`. Inner products are *lifted* by one
//! dimension (Neyshabur and Srebro), in groups of rows of like length (Yan and others):
//!
//! ```text
//! row x    ->  u = (x / M, sqrt(1 - |x / M|^2)),  where no row of the group is longer than M
//! query q  ->  v = (q / |q|, 0)
//! ```
//!
//! **Claim.** If x has a computed distance of at most R from q, then |u - v|^2 is at most
//! 2 - 2 t / (|q| M) + `LIFT_ERROR`, where t = 1 - R - `SLACK` (1 + |R|).
//!
//! Proof. Rounding is monotone and moves R by at most 2^-53 |R|, so the computed dot is at least t,
//! with room for the rounding of t and for products that underflow. That dot is off by under
//! `ROUNDING` |q| |x|, and each length by a relative `ROUNDING`. So u.v is at least t / (|q| M) less
//! 4 `ROUNDING`, and |u|^2 and |v|^2 are at most 1 plus that. If |q| or |q| M underflows, any t but 0
//! is at least 1e-32 in size, far above the dot, and the quotient is huge with the sign of t.

use super::members::Members;
use crate::base::{BlobReader, Buffer, CallContext, Result, try_vec};
use crate::space::{Frame, Metric, ROUNDING, Row};

const SLACK: f64 = 1e-15;
const LIFT_ERROR: f64 = 32.0 * ROUNDING;
/// Shorter rows are divided by this, which is still precise.
const LEAST_LONGEST: f64 = 1e-290;
/// A group's lengths span this ratio, or more if it would otherwise have too few rows. Each group
/// also has a sixteenth of the rows before it, so that there are never many.
const GROUP_RATIO: f64 = 1.25;
const GROUP_ROWS: usize = 48;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role {
    Row,
    Query,
}

/// Where a vector lies.
#[derive(Clone, Copy)]
pub(super) struct Place {
    /// Its distance from the frame's centre, in the frame. It may be infinite.
    pub length: f64,
    /// Its own length, if it was lifted.
    pub norm: f64,
}

#[derive(Clone)]
pub(super) struct Embedding {
    pub frame: Frame,
    /// M, under the inner product.
    pub longest: Option<f64>,
}

/// Room for one vector.
pub(super) struct Placed {
    pub coordinates: Vec<f64>,
    lifted: Vec<f64>,
}

impl Embedding {
    /// Under the inner product, the frame has the lifted dimension too, and `grouped` must follow.
    pub fn new(metric: Metric, frame: Frame) -> Self {
        let frame = Frame { unit: metric.is_angular(), ..frame };
        Self { frame, longest: metric.is_product().then_some(1.0) }
    }

    pub fn is_lifted(&self) -> bool {
        self.longest.is_some()
    }

    pub fn dim(&self) -> usize {
        self.frame.dim()
    }

    pub fn row_dim(&self) -> usize {
        self.dim() - usize::from(self.is_lifted())
    }

    /// The members in groups that are not empty, each with its `longest`.
    pub fn grouped<'a>(
        &self,
        members: Members<'a>,
        context: &CallContext,
    ) -> Result<Vec<(Option<f64>, Members<'a>)>> {
        if !self.is_lifted() && members.len() > 0 {
            return Ok(vec![(None, members)]);
        }
        let (mut lengths, mut sorted) = (try_vec(members.len())?, try_vec(members.len())?);
        for member in 0..members.len() {
            if member % 4096 == 0 {
                context.check()?;
            }
            lengths.push(members.row(member).length().max(LEAST_LONGEST));
        }
        sorted.extend(&lengths);
        sorted.sort_unstable_by(|a: &f64, b| b.total_cmp(a));
        let (mut groups, mut start) = (Vec::new(), 0);
        while let Some(&longest) = sorted.get(start) {
            let last = start + GROUP_ROWS.max(start / 16);
            let shortest = sorted.get(last).map_or(0.0, |length| length.min(longest / GROUP_RATIO));
            let group = members.only(|member| (shortest..=longest).contains(&lengths[member]))?;
            start += group.len();
            groups.push((Some(longest), group));
        }
        Ok(groups)
    }

    /// Moves the frame's centre to the mean of some rows.
    pub fn centre_on(&mut self, sample: &[Row]) -> Result<()> {
        let (mut mean, mut placed) = (Buffer::<f64>::zeroed(self.dim())?, self.room());
        for &row in sample {
            self.orient(row, Role::Row, &mut placed);
            let coordinates = mean.iter_mut().zip(&placed.coordinates);
            coordinates.for_each(|(sum, x)| *sum += x / sample.len() as f64);
        }
        self.frame.centre = mean.freeze();
        Ok(())
    }

    pub fn room(&self) -> Placed {
        let lifted = vec![0.0; if self.is_lifted() { self.dim() } else { 0 }];
        Placed { coordinates: vec![0.0; self.dim()], lifted }
    }

    /// The vector, lifted into `room` if it has to be, and `Place::norm`.
    fn lift<'a>(&self, vector: Row<'a>, role: Role, room: &'a mut [f64]) -> (Row<'a>, f64) {
        let (Some(longest), Some((last, others))) = (self.longest, room.split_last_mut()) else {
            return (vector, 0.0);
        };
        let norm = vector.length();
        let divisor = if role == Role::Row { longest } else { norm.max(f64::MIN_POSITIVE) };
        vector.write_to(others, |x| x / divisor);
        *last = match role {
            Role::Row => (1.0 - (norm / longest).powi(2)).max(0.0).sqrt(),
            Role::Query => 0.0,
        };
        (Row::Double(room), norm)
    }

    /// Writes a vector's coordinates in the frame, pulled straight in if they lie outside the `ball`.
    pub fn place(&self, vector: Row, role: Role, ball: f64, out: &mut Placed) -> Place {
        let (vector, norm) = self.lift(vector, role, &mut out.lifted);
        Place { length: self.frame.place_in_ball(vector, ball, &mut out.coordinates), norm }
    }

    /// The part of `place` that depends on neither the centre nor the scale, and so is the same for a
    /// query in all regions. Returns `Place::norm`.
    pub fn orient(&self, vector: Row, role: Role, out: &mut Placed) -> f64 {
        let (vector, norm) = self.lift(vector, role, &mut out.lifted);
        self.frame.orient(vector, &mut out.coordinates);
        norm
    }

    /// How far in the frame a row within `radius` of a query can be from it. Negative if none can.
    #[inline]
    pub fn reach(&self, metric: Metric, radius: f64, query: Place) -> f64 {
        let Some(longest) = self.longest else {
            return metric.euclidean_reach(radius, self.dim()) * self.frame.scale;
        };
        let cosine = (1.0 - radius - SLACK * (1.0 + radius.abs())) / (query.norm * longest);
        match 2.0 - 2.0 * cosine + LIFT_ERROR {
            square if square < 0.0 => -1.0,
            square if square < 4.0 => square.sqrt() * self.frame.scale,
            // The NaN of 0 / 0 gets here too.
            _ => f64::INFINITY,
        }
    }

    /// A distance in the frame, on a scale on which one query's regions compare. Less is nearer.
    pub fn comparable(&self, distance: f64) -> f64 {
        let distance = distance / self.frame.scale;
        self.longest.map_or(distance, |longest| longest * (distance * distance / 2.0 - 1.0))
    }

    pub fn read(from: &mut BlobReader, row_dim: usize, longest: Option<f64>) -> Result<Self> {
        Ok(Self { frame: Frame::read(from, row_dim + usize::from(longest.is_some()))?, longest })
    }
}
