//! The screen for vectors, in three stages: a box round each tile of 128 rows, a coarse code for each
//! row, scanned tile by tile, and a longer fine code for the rows that pass. `axes` has the proof.

use bytemuck::{Zeroable, bytes_of, cast, pod_read_unaligned};

use super::axes::{Axes, FLOAT_ERROR, Limit, MAX_AXES, Projected};
use super::tiles::{self, ORDER_AXES, Point};
use crate::base::{Array, BlobReader, BlobWriter, Buffer, Result, Run, intact, require};
use crate::kernel::{Bounds, TILE_ROWS, TileBounds, half_sums, level, prefetch, wide_dot};
use crate::space::{Metric, Rows};

pub(super) const BOX_AXES: usize = 16;
/// With 512 axes, sums of 127 times this stay within 32 bits.
const FINE_QUERY_LIMIT: f64 = 16383.0;
const HEAD: usize = size_of::<Bounds>();

#[derive(Clone)]
pub struct Rounded {
    pub(super) axes: Axes,
    /// Fours of axes in a coarse code.
    pub(super) groups: usize,
    /// The rows, tile after tile.
    pub(super) order: Array<u32>,
    /// `[tile][group]`
    pub(super) coarse: Array<[u32; TILE_ROWS]>,
    pub(super) bounds: Array<TileBounds>,
    pub(super) boxes: Array<[[f32; 2]; BOX_AXES]>,
    pub(super) centres: Array<[f64; ORDER_AXES]>,
    /// By row number: `Bounds`, then the integers of all axes, padded to a multiple of 32.
    fine: Array<u8>,
}

pub struct FineQuery {
    integers: Vec<i16>,
    bounds: Bounds,
}

#[derive(Clone, Copy)]
pub(super) struct FineCodes<'a> {
    bytes: &'a [u8],
    stride: usize,
}

impl FineCodes<'_> {
    #[inline]
    fn code(&self, row: usize) -> &[u8] {
        &self.bytes[row * self.stride..][..self.stride]
    }

    #[inline]
    pub fn expect(&self, row: usize) {
        prefetch(self.code(row), 16);
    }

    /// False only if the row is beyond `reach`, a radius in the units of the axes.
    #[inline]
    pub fn admits(&self, query: &FineQuery, row: usize, reach: f32) -> bool {
        let (head, integers) = self.code(row).split_at(HEAD);
        let bounds: Bounds = pod_read_unaligned(head);
        let estimate = query.bounds.estimate(&bounds, wide_dot(level(), integers, &query.integers));
        let limit = reach + query.bounds.error + bounds.error;
        let beyond = estimate > limit * limit;
        !beyond
    }
}

impl FineQuery {
    #[inline]
    pub(super) fn expect(&self) {
        prefetch(&self.integers, 16);
    }
}

fn fine_stride(axes: &Axes) -> usize {
    HEAD + axes.count().next_multiple_of(32)
}

pub(super) fn leading(projected: &Projected) -> Point {
    let along = if projected.is_bounded() { projected.along } else { &[] };
    std::array::from_fn(|i| along.get(i).map_or(0.0, |&x| x as f32))
}

/// The rows as first rounded, by row number, before they are dealt into tiles.
struct Loose {
    groups: usize,
    points: Buffer<Point>,
    bounds: Buffer<Bounds>,
    codes: Buffer<u32>,
    fine: Buffer<u8>,
}

impl Loose {
    fn new(rows: &Rows, axes: &Axes, groups: usize, run: &Run) -> Result<Self> {
        let (len, stride) = (rows.len(), fine_stride(axes));
        let mut loose = Self {
            groups,
            points: Buffer::zeroed(len)?,
            bounds: Buffer::zeroed(len)?,
            codes: Buffer::zeroed(len * groups)?,
            fine: Buffer::zeroed(len * stride)?,
        };
        let piece = ((1 << 28) / (axes.dim() * axes.count())).clamp(8, 2048);
        let jobs = (loose.points.chunks_mut(piece).zip(loose.bounds.chunks_mut(piece)))
            .zip(loose.codes.chunks_mut(piece * groups).zip(loose.fine.chunks_mut(piece * stride)));
        run.map(jobs.enumerate().collect(), |(job, ((points, bounds), (codes, fine)))| {
            let (mut integers, mut i) = (vec![0; stride - HEAD], 0);
            axes.project((0..points.len()).map(|i| rows.row(job * piece + i)), |projected| {
                points[i] = leading(&projected);
                let (head, tail) = fine[i * stride..][..stride].split_at_mut(HEAD);
                head.copy_from_slice(bytes_of(&projected.round(Limit::Each(127.0), &mut integers)));
                tail.iter_mut().zip(&integers).for_each(|(byte, &integer)| *byte = integer as u8);
                bounds[i] = projected.round(Limit::TileRow, &mut integers[..4 * groups]);
                for (code, four) in
                    codes[i * groups..][..groups].iter_mut().zip(integers.as_chunks().0)
                {
                    *code = cast::<[u8; 4], _>(four.map(|integer| integer as u8));
                }
                i += 1;
            });
            run.advance(points.len() as f64 / len as f64);
            Ok(())
        })?;
        Ok(loose)
    }

    fn tile_codes(&self, members: &[u32], out: &mut [[u32; TILE_ROWS]]) {
        for (lane, &row) in members.iter().enumerate() {
            let codes = &self.codes[row as usize * self.groups..];
            out.iter_mut().zip(codes).for_each(|(group, &code)| group[lane] = code);
        }
    }

    fn tile_bounds(&self, members: &[u32]) -> TileBounds {
        // Empty lanes are as far away as can be.
        let mut tile = TileBounds { square: [f32::MAX; TILE_ROWS], ..TileBounds::zeroed() };
        for (lane, &row) in members.iter().enumerate() {
            let Bounds { scale, rest, square, error } = self.bounds[row as usize];
            (tile.scale[lane], tile.rest[lane]) = (scale, rest);
            (tile.square[lane], tile.error[lane]) = (square, error);
            tile.start[lane] = half_sums(&self.codes[row as usize * self.groups..][..self.groups]);
        }
        tile
    }

    /// A box that holds the true projections, since it is widened by their float error.
    fn tile_box(&self, members: &[u32]) -> [[f32; 2]; BOX_AXES] {
        let mut sides = [[f32::INFINITY, f32::NEG_INFINITY]; BOX_AXES];
        for &row in members {
            let Bounds { square, error, .. } = self.bounds[row as usize];
            let slack = FLOAT_ERROR as f32 * (square.sqrt() + error);
            for (side, x) in sides.iter_mut().zip(self.points[row as usize]) {
                *side = [side[0].min(x - slack), side[1].max(x + slack)];
            }
        }
        sides
    }
}

impl Rounded {
    /// The coarse codes take the first `coarse_axes` axes, rounded up to a multiple of four.
    pub fn build(rows: &Rows, axes: Axes, coarse_axes: usize, run: &Run) -> Result<Self> {
        require(
            rows.is_vectors() && rows.dim() == Some(axes.dim()),
            "the axes do not fit the rows",
        )?;
        require((1..=axes.count()).contains(&coarse_axes), "there are not that many axes")?;
        let groups = coarse_axes.div_ceil(4);
        let loose = Loose::new(rows, &axes, groups, run)?;
        let order = tiles::order(&loose.points, run)?;
        let count = rows.len().div_ceil(TILE_ROWS);
        let (mut coarse, mut bounds) = (Buffer::zeroed(count * groups)?, Buffer::zeroed(count)?);
        let (mut boxes, mut centres) = (Buffer::zeroed(count)?, Buffer::zeroed(count)?);
        for (tile, members) in order.chunks(TILE_ROWS).enumerate() {
            run.check()?;
            loose.tile_codes(members, &mut coarse[tile * groups..][..groups]);
            bounds[tile] = loose.tile_bounds(members);
            boxes[tile] = loose.tile_box(members);
            let points = members.iter().map(|&row| &loose.points[row as usize]);
            centres[tile] = tiles::mean(points).map(f64::from);
        }
        Ok(Self {
            axes,
            groups,
            order,
            coarse: coarse.freeze(),
            bounds: bounds.freeze(),
            boxes: boxes.freeze(),
            centres: centres.freeze(),
            fine: loose.fine.freeze(),
        })
    }

    pub(super) fn fine_query(&self, projected: &Projected) -> FineQuery {
        let mut integers = vec![0; fine_stride(&self.axes) - HEAD];
        let bounds = projected.round(Limit::Each(FINE_QUERY_LIMIT), &mut integers);
        FineQuery { integers, bounds }
    }

    pub fn fine_queries(&self, queries: &Rows) -> Vec<FineQuery> {
        let mut prepared = Vec::new();
        let rows = (0..queries.len()).map(|i| queries.row(i));
        self.axes.project(rows, |projected| prepared.push(self.fine_query(&projected)));
        prepared
    }

    pub(super) fn fine_codes(&self) -> FineCodes<'_> {
        FineCodes { bytes: &self.fine, stride: fine_stride(&self.axes) }
    }

    /// Drops the `rows` that the fine codes show to be beyond `radius`.
    pub fn sift(&self, metric: Metric, query: &FineQuery, radius: f64, rows: &mut Vec<usize>) {
        let (codes, reach, mut kept) = (self.fine_codes(), self.axes.reach(metric, radius), 0);
        for i in 0..rows.len() {
            if let Some(&ahead) = rows.get(i + 4) {
                codes.expect(ahead);
            }
            rows[kept] = rows[i];
            kept += usize::from(codes.admits(query, rows[i], reach));
        }
        rows.truncate(kept);
    }

    pub(super) fn bytes(&self) -> usize {
        let tiles = self.coarse.bytes() + self.bounds.bytes() + self.boxes.bytes();
        self.axes.bytes() + self.order.bytes() + tiles + self.centres.bytes() + self.fine.bytes()
    }

    pub(super) fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.axes.write(out)?;
        out.counts(&[self.groups])?;
        out.array(&self.order);
        out.array(&self.coarse);
        out.array(&self.bounds);
        out.array(&self.boxes);
        out.array(&self.centres);
        out.array(&self.fine);
        Ok(())
    }

    pub(super) fn read(from: &mut BlobReader, rows: usize, dim: usize) -> Result<Self> {
        let (axes, [groups]) = (Axes::read(from, dim)?, from.counts()?);
        intact((1..=MAX_AXES / 4).contains(&groups), "coarse code length")?;
        let tiles = rows.div_ceil(TILE_ROWS);
        Ok(Self {
            order: from.row_numbers(&[rows], rows)?,
            coarse: from.shaped(&[tiles, groups])?,
            bounds: from.shaped(&[tiles])?,
            boxes: from.shaped(&[tiles])?,
            centres: from.shaped(&[tiles])?,
            fine: from.shaped(&[rows, fine_stride(&axes)])?,
            axes,
            groups,
        })
    }
}
