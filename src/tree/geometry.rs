//! Rows as points of a Euclidean space: vectors as they are, or scaled to length 1 under cosine,
//! and codes as corners of the unit cube, where r differing bits are a distance of sqrt(r).

use crate::base::{Array, BlobReader, BlobWriter, Result, intact, require};
use crate::space::{Frame, Metric, Row, RowKind, Rows};

/// Covers the rounding of a few distances (`space::ROUNDING` each), and of scaling to length 1.
pub const MARGIN: f64 = 1e-9;
/// Keeps every length that is divided by, or compared with, clear of underflow.
const LEAST_REACH: f64 = 1e-270;

#[derive(Clone)]
pub struct Geometry {
    frame: Frame,
    codes: bool,
    /// The computed points of a row and a query within the radius are truly at most this far apart.
    pub reach: f64,
}

impl Geometry {
    pub fn new(metric: Metric, like: &Rows, radius: f64) -> Result<Self> {
        metric.check(like)?;
        let (dim, unit) = (like.dim().unwrap_or(0), metric.is_angular());
        let reach = match metric.counts_bits() {
            true => radius.floor().sqrt() * (1.0 + MARGIN),
            false => metric.euclidean_reach(radius, dim) + if unit { MARGIN } else { 0.0 },
        };
        let geometry = Self::of(like, unit, reach.max(LEAST_REACH))?;
        require(geometry.suits(like) && reach.is_finite(), "this metric has no tree")?;
        Ok(geometry)
    }

    fn of(rows: &Rows, unit: bool, reach: f64) -> Result<Self> {
        let codes = rows.kind() == RowKind::Codes;
        let dim = rows.dim().filter(|_| codes || rows.is_vectors()).unwrap_or(0);
        let frame = Frame { centre: Array::from_fn(dim, |_| 0.0)?, scale: 1.0, unit };
        Ok(Self { frame, codes, reach })
    }

    pub fn suits(&self, rows: &Rows) -> bool {
        let kind = if self.codes { RowKind::Codes } else { RowKind::Vectors };
        rows.kind() == kind && rows.dim() == Some(self.dim())
    }

    pub fn dim(&self) -> usize {
        self.frame.dim()
    }

    pub fn place(&self, row: Row, point: &mut [f64]) {
        let Row::Bits(code) = row else { return self.frame.place(row, point) };
        // A code's first bit is the highest of its first byte.
        for (coordinates, &word) in point.chunks_mut(64).zip(code) {
            coordinates
                .iter_mut()
                .zip(0..)
                .for_each(|(x, i)| *x = f64::from((word >> (i ^ 7)) as u8 & 1));
        }
    }

    /// A bound on the angle at `centre` between a row and a query within reach of it, whose computed
    /// distances from `centre` are at least `row` and `query`.
    ///
    /// Let the true ones be R and D. If R > reach, the query is inside the cone that touches the
    /// row's ball, whose half-angle is asin(reach / R). And by the law of cosines,
    /// 4 R D sin^2(angle / 2) <= reach^2.
    pub fn worst_angle(&self, centre: &[f64], row: f64, query: f64) -> f64 {
        let [row, query] =
            [row, query].map(|x| if x > LEAST_REACH { x * (1.0 - MARGIN) } else { 0.0 });
        let asin = |x: f64| if x < 1.0 { libm::asin(x) } else { f64::INFINITY };
        let by_cosines =
            self.reach / 2.0 / (row.sqrt() * query.max(self.nearest_query(centre)).sqrt());
        asin(self.reach / row).min(2.0 * asin(by_cosines)) + MARGIN
    }

    /// No query's point is nearer to `centre`.
    fn nearest_query(&self, centre: &[f64]) -> f64 {
        let length =
            |gap: fn(f64) -> f64| centre.iter().map(|&x| gap(x) * gap(x)).sum::<f64>().sqrt();
        match (self.codes, self.frame.unit) {
            (true, _) => length(|x| x.abs().min((1.0 - x).abs())) * (1.0 - MARGIN),
            (_, true) => (1.0 - length(|x| x) - MARGIN).max(0.0),
            _ => 0.0,
        }
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        out.floats(&[self.reach, u8::from(self.frame.unit).into()])
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        let [reach, unit] = from.floats()?;
        let geometry = Self::of(of, unit != 0.0, reach)?;
        intact(geometry.suits(of) && reach >= LEAST_REACH, "geometry of the trees")?;
        Ok(geometry)
    }
}

pub fn distance(point: &[f64], centre: &[f64]) -> f64 {
    Metric::Euclidean.distance(Row::Double(point), Row::Double(centre))
}

/// Replaces `point`, at `distance` from `centre`, with its direction. That is within `MARGIN` of the
/// true one, since a difference of floats is right to a relative 2^-53 however far out they lie.
pub fn to_direction(point: &mut [f64], centre: &[f64], distance: f64) {
    let factor = distance.recip();
    point.iter_mut().zip(centre).for_each(|(x, c)| *x = (*x - c) * factor);
}
