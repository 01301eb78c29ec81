//! Vectors on the leading PCA axes. Both are rounded to 16 bits, so that the axes stay in the cache.

use crate::base::{Array, BlobReader, BlobWriter, Buffer, Result, intact, require};
use crate::kernel::{level, round_to_unit, word_products};
use crate::screen::Axes;
use crate::space::{Frame, Metric, Row};

/// In units of the usual row's length. Anything longer is pulled in, so no float32 overflows.
const LONGEST: f64 = 1e6;
/// Vectors that are projected together.
const AT_ONCE: usize = 8;
/// The length of an axis or a vector, in 16-bit numbers.
const UNIT: f64 = i16::MAX as f64;
/// Axes and coordinates are padded with zeros to a multiple of this, the widest register.
const PADDING: usize = 32;
/// The places at the end of a projected vector that `bytes` keeps for its factors.
pub(super) const FACTOR_BYTES: usize = 8;
const MAX_WIDTH: usize = 4096;

#[derive(Clone)]
pub(super) struct Projection {
    /// The usual row has length 1 in it.
    frame: Frame,
    /// `[axis][coordinate]`
    words: Array<i16>,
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
        let stride = dim.next_multiple_of(PADDING);
        let mut words = Buffer::zeroed((width - FACTOR_BYTES) * stride)?;
        for (words, direction) in words.chunks_exact_mut(stride).zip(axes.directions()) {
            round_to_unit(level(), direction, UNIT, words);
        }
        let mut frame = Frame { unit: metric.is_angular(), ..axes.frame().clone() };
        let mut placed = vec![0.0; dim];
        let mut lengths: Vec<_> =
            sample.map(|row| frame.place_in_ball(row, LONGEST, &mut placed)).collect();
        require(!lengths.is_empty(), "there are no rows")?;
        lengths.sort_unstable_by(f64::total_cmp);
        let scale = frame.scale / lengths[lengths.len() / 2];
        frame.scale = if scale.is_normal() { scale } else { frame.scale };
        Ok(Self { frame, words: words.freeze(), is_product: metric.is_product() })
    }

    pub fn width_for(axes: usize) -> usize {
        (axes + FACTOR_BYTES).next_multiple_of(PADDING)
    }

    /// The floats of a projected vector, and the bytes of a row of `ByteRows`.
    pub fn width(&self) -> usize {
        self.axes() + FACTOR_BYTES
    }

    pub fn axes(&self) -> usize {
        self.words.len() / self.dim().next_multiple_of(PADDING)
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
        let (stride, width) = (self.dim().next_multiple_of(PADDING), self.width());
        let (mut placed, mut words) =
            (vec![0.0; self.dim()], vec![0; rows.len().min(AT_ONCE) * stride]);
        out.along.clear();
        out.along.resize(rows.len() * width, 0.0);
        out.rests.clear();
        for along in out.along.chunks_mut(AT_ONCE * width) {
            let mut lengths = [0.0; AT_ONCE];
            for ((words, length), row) in
                words.chunks_exact_mut(stride).zip(&mut lengths).zip(rows.by_ref())
            {
                *length = place(row, &mut placed).max(1e-15);
                round_to_unit(level(), &placed, UNIT / *length, words);
            }
            word_products(level(), &self.words, &words, stride, along, width);
            for (along, length) in along.chunks_exact_mut(width).zip(lengths) {
                let factor = (length / UNIT / UNIT) as f32;
                along.iter_mut().for_each(|x| *x *= factor);
                out.rests.push(((length * length) as f32 - dot(along, along)).max(0.0));
            }
        }
    }

    /// The squared distance in the frame that `radius` stands for; infinite for products.
    pub fn square_of(&self, metric: Metric, radius: f64) -> f32 {
        (metric.euclidean_reach(radius, self.dim()) * self.frame.scale).powi(2) as f32
    }

    pub fn bytes(&self) -> usize {
        self.words.bytes() + self.frame.centre.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.frame.write(out)?;
        out.counts(&[self.width(), self.is_product.into()])?;
        out.array(&self.words);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, dim: usize) -> Result<Self> {
        let (frame, [width, is_product]) = (Frame::read(from, dim)?, from.counts()?);
        intact(
            dim > 0 && (1..=MAX_WIDTH).contains(&width) && width.is_multiple_of(PADDING),
            "axes",
        )?;
        Ok(Self {
            frame,
            words: from.shaped(&[width - FACTOR_BYTES, dim.next_multiple_of(PADDING)])?,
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
