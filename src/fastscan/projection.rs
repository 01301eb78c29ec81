//! Vectors on the leading PCA axes, in float32.

use super::bytes::FACTOR_BYTES;
use crate::base::{Array, BlobReader, BlobWriter, Buffer, Result, intact, require};
use crate::kernel::{AXIS_BLOCK, AxisLine, level, project};
use crate::screen::Axes;
use crate::space::{Frame, Metric, Row};

/// In units of the usual row's length. Anything longer is pulled in, so no float32 overflows.
const LONGEST: f64 = 1e6;
/// Vectors that are projected together.
const AT_ONCE: usize = 32;
const MAX_WIDTH: usize = 4096;

#[derive(Clone)]
pub(super) struct Projection {
    /// The usual row has length 1 in it.
    frame: Frame,
    /// `[block of axes][coordinate]`. The last `FACTOR_BYTES` axes, at least, are zero.
    lines: Array<AxisLine>,
    /// Whether rows are ranked by their product with the query, and not by their distance.
    pub is_product: bool,
}

/// Projected vectors.
#[derive(Default)]
pub(super) struct Points {
    /// `width` for each.
    pub along: Vec<f32>,
    /// The square of what the axes leave out of each.
    pub rests: Vec<f32>,
}

impl Projection {
    pub fn new<'a>(
        metric: Metric,
        axes: &Axes,
        sample: impl Iterator<Item = Row<'a>>,
    ) -> Result<Self> {
        let (dim, width) = (axes.dim(), Self::width_for(axes.directions().count()));
        let mut lines = Buffer::<AxisLine>::zeroed(width / AXIS_BLOCK * dim)?;
        for (axis, direction) in axes.directions().enumerate() {
            for (line, &x) in lines[axis / AXIS_BLOCK * dim..].iter_mut().zip(direction) {
                line[axis % AXIS_BLOCK] = x as f32;
            }
        }
        let mut frame = Frame { unit: metric.is_angular(), ..axes.frame().clone() };
        let mut placed = vec![0.0; dim];
        let mut lengths: Vec<_> =
            sample.map(|row| frame.place_in_ball(row, LONGEST, &mut placed)).collect();
        require(!lengths.is_empty(), "there are no rows")?;
        lengths.sort_unstable_by(f64::total_cmp);
        let scale = frame.scale / lengths[lengths.len() / 2];
        frame.scale = if scale.is_normal() { scale } else { frame.scale };
        Ok(Self { frame, lines: lines.freeze(), is_product: metric.is_product() })
    }

    pub fn width_for(axes: usize) -> usize {
        (axes + FACTOR_BYTES).next_multiple_of(AXIS_BLOCK)
    }

    /// The floats of a projected vector, and the bytes of a row of `ByteRows`.
    pub fn width(&self) -> usize {
        self.lines.len() / self.frame.dim() * AXIS_BLOCK
    }

    pub fn axes(&self) -> usize {
        self.width() - FACTOR_BYTES
    }

    pub fn dim(&self) -> usize {
        self.frame.dim()
    }

    pub fn of_rows<'a>(&self, rows: impl ExactSizeIterator<Item = Row<'a>>, out: &mut Points) {
        self.project(rows, out, |row, placed| {
            self.frame.place_in_ball(row, LONGEST, placed).min(LONGEST)
        });
    }

    /// The order of a query's products depends neither on its length nor on the rows' centre, so it
    /// is scaled to length 1 and not centred.
    pub fn of_queries<'a>(
        &self,
        queries: impl ExactSizeIterator<Item = Row<'a>>,
        out: &mut Points,
    ) {
        if !self.is_product {
            return self.of_rows(queries, out);
        }
        self.project(queries, out, |query, placed| {
            query.write_to(placed, |x| x);
            let largest = placed.iter().fold(f64::MIN_POSITIVE, |most, x| most.max(x.abs()));
            placed.iter_mut().for_each(|x| *x /= largest);
            let factor = placed.iter().map(|x| x * x).sum::<f64>().max(1e-30).sqrt().recip();
            placed.iter_mut().for_each(|x| *x *= factor);
            1.0
        });
    }

    /// `place` writes a vector's coordinates and returns its length.
    fn project<'a>(
        &self,
        mut rows: impl ExactSizeIterator<Item = Row<'a>>,
        out: &mut Points,
        place: impl Fn(Row, &mut [f64]) -> f64,
    ) {
        let (dim, width) = (self.dim(), self.width());
        let (mut placed, mut singles) =
            (vec![0.0; dim], Vec::with_capacity(rows.len().min(AT_ONCE) * dim));
        out.along.resize(rows.len() * width, 0.0);
        out.rests.clear();
        for along in out.along.chunks_mut(AT_ONCE * width) {
            singles.clear();
            for row in rows.by_ref().take(AT_ONCE) {
                out.rests.push(place(row, &mut placed).powi(2) as f32);
                singles.extend(placed.iter().map(|&x| x as f32));
            }
            project(level(), &self.lines, dim, &singles, bytemuck::cast_slice_mut(along));
        }
        for (rest, along) in out.rests.iter_mut().zip(out.along.chunks_exact(width)) {
            *rest = (*rest - dot(along, along)).max(0.0);
        }
    }

    /// The squared distance in the frame that `radius` stands for; infinite for products.
    pub fn square_of(&self, metric: Metric, radius: f64) -> f32 {
        (metric.euclidean_reach(radius, self.dim()) * self.frame.scale).powi(2) as f32
    }

    pub fn bytes(&self) -> usize {
        self.lines.bytes() + self.frame.centre.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.frame.write(out)?;
        out.counts(&[self.width(), self.is_product.into()])?;
        out.array(&self.lines);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, dim: usize) -> Result<Self> {
        let (frame, [width, is_product]) = (Frame::read(from, dim)?, from.counts()?);
        intact(
            dim > 0 && (1..=MAX_WIDTH).contains(&width) && width.is_multiple_of(AXIS_BLOCK),
            "axes",
        )?;
        Ok(Self {
            frame,
            lines: from.shaped(&[width / AXIS_BLOCK, dim])?,
            is_product: is_product != 0,
        })
    }
}

/// Of a multiple of 8 numbers, summed in one fixed order.
#[inline]
pub(super) fn dot(a: &[f32], b: &[f32]) -> f32 {
    let mut sums = [0.0; 8];
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        (0..8).for_each(|i| sums[i] += a[i] * b[i]);
    }
    sums.iter().sum()
}
