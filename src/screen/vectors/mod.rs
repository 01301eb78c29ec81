//! The screen for vectors, in three stages: a box round each tile of 128 rows, a coarse code for
//! each row, read tile by tile and only as deep as needed, and a longer fine code for the rows that
//! pass. `axes` has the proof.

mod axes;
mod depth_tuner;
mod fine;
mod shells;
mod sweep;
mod tiles;
mod visits;

use std::iter::repeat_with;

use bytemuck::cast;

use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result, intact, require};
use crate::kernel::{Bounds, TILE_ROWS, Tile, TileBounds, half_sums};
use crate::space::{Metric, Rows};
pub use axes::Axes;
use axes::{FLOAT_ERROR, Limit, MAX_AXES, Projected};
use fine::{FineCodes, FineQuery};
use shells::{Lengths, Shells};
pub(super) use sweep::scan;
pub use tiles::ORDER_AXES;
pub use tiles::{Point, order_points};

/// The leading axes that a tile's box bounds. Saved files depend on this number.
pub const BOX_AXES: usize = 16;

/// What the planner chose; the fields are as in `TileScreen`.
#[derive(Clone, Copy)]
pub struct Stages<'a> {
    pub depths: &'a [u32],
    pub first_depth: usize,
    pub fine: bool,
}

impl Stages<'_> {
    /// The size of a screen of `rows` vectors of `dim` coordinates, on this many `axes`.
    pub fn bytes(&self, rows: usize, dim: usize, axes: usize) -> usize {
        let groups = self.depths.last().map_or(0, |&last| last as usize);
        let tile = (groups + 1) * size_of::<[u32; TILE_ROWS]>()
            + self.depths.len() * size_of::<TileBounds>()
            + size_of::<([[f32; 2]; BOX_AXES], [f64; ORDER_AXES])>();
        let row = size_of::<u32>() + if self.fine { FineCodes::stride(axes) } else { 0 };
        size_of::<f64>() * dim * (axes + 1) + rows * row + rows.div_ceil(TILE_ROWS) * tile
    }
}

#[derive(Clone)]
pub struct TileScreen {
    axes: Axes,
    /// The fours of axes after which a coarse code can be tested, ascending...
    depths: Array<u32>,
    /// ...and which of them a query tries first.
    first_depth: usize,
    /// The rows, tile after tile.
    pub(super) order: Array<u32>,
    /// `[tile][group]`
    coarse: Array<[u32; TILE_ROWS]>,
    scales: Array<[f32; TILE_ROWS]>,
    /// `[tile][depth]`
    bounds: Array<TileBounds>,
    boxes: Array<[[f32; 2]; BOX_AXES]>,
    centres: Array<[f64; ORDER_AXES]>,
    /// Left out where a row costs little more to measure than its fine code would.
    fine: Option<FineCodes>,
    /// For inner products: the lengths in each tile's shell. The codes are then of directions.
    shells: Option<Array<Lengths>>,
}

fn leading(projected: &Projected) -> Point {
    std::array::from_fn(|i| if projected.is_bounded() { projected.along[i] as f32 } else { 0.0 })
}

/// The groups in a whole coarse code, if these are usable depths.
fn groups(depths: &[u32]) -> Option<usize> {
    let ascend = depths.first() > Some(&0) && depths.is_sorted_by(|a, b| a < b);
    depths.last().map(|&last| last as usize).filter(|&last| ascend && last <= MAX_AXES / 4)
}

/// The rows as first rounded, by row number, before they are dealt into tiles.
struct Loose<'a> {
    depths: &'a [u32],
    groups: usize,
    points: Buffer<Point>,
    /// `[row][depth]`
    bounds: Buffer<Bounds>,
    codes: Buffer<u32>,
    fine: Option<FineCodes>,
}

impl<'a> Loose<'a> {
    fn new(
        rows: &Rows,
        axes: &Axes,
        stages: Stages<'a>,
        groups: usize,
        context: &CallContext,
    ) -> Result<Self> {
        let (len, depths) = (rows.len(), stages.depths);
        let stride = if stages.fine { FineCodes::stride(axes.count()) } else { 0 };
        let (mut points, mut bounds) = (Buffer::zeroed(len)?, Buffer::zeroed(len * depths.len())?);
        let (mut codes, mut fine) = (Buffer::zeroed(len * groups)?, Buffer::zeroed(len * stride)?);
        let piece = ((1 << 28) / (axes.dim() * axes.count())).clamp(8, 2048);
        let fine_pieces =
            fine.chunks_mut((piece * stride).max(1)).chain(repeat_with(Default::default));
        let jobs = (points.chunks_mut(piece).zip(bounds.chunks_mut(piece * depths.len())))
            .zip(codes.chunks_mut(piece * groups).zip(fine_pieces));
        context.map(jobs.enumerate().collect(), |(job, ((points, bounds), (codes, fine)))| {
            let (mut integers, mut i) = (vec![0; 4 * groups], 0);
            axes.project((0..points.len()).map(|i| rows.row(job * piece + i)), |projected| {
                points[i] = leading(&projected);
                if stages.fine {
                    FineCodes::encode(&projected, &mut fine[i * stride..][..stride]);
                }
                let bounds = &mut bounds[i * depths.len()..][..depths.len()];
                projected.round(Limit::TileRow, &mut integers, depths, bounds);
                for (code, four) in codes[i * groups..].iter_mut().zip(integers.as_chunks().0) {
                    *code = cast::<[u8; 4], _>(four.map(|integer| integer as u8));
                }
                i += 1;
            });
            context.advance(points.len() as f64 / len as f64);
            Ok(())
        })?;
        let fine = stages.fine.then(|| FineCodes { bytes: fine.freeze(), stride });
        Ok(Self { depths, groups, points, bounds, codes, fine })
    }

    fn bounds(&self, row: u32) -> &[Bounds] {
        &self.bounds[row as usize * self.depths.len()..][..self.depths.len()]
    }

    fn deal(&self, members: &[u32], codes: &mut [[u32; TILE_ROWS]], bounds: &mut [TileBounds]) {
        // Empty lanes are as far away as can be.
        bounds.iter_mut().for_each(|tile| tile.square.fill(f32::MAX));
        for (lane, &row) in members.iter().enumerate() {
            let own = &self.codes[row as usize * self.groups..][..self.groups];
            codes.iter_mut().zip(own).for_each(|(group, &code)| group[lane] = code);
            let (mut done, mut start) = (0, [0, 0]);
            for ((tile, cut), &depth) in bounds.iter_mut().zip(self.bounds(row)).zip(self.depths) {
                let more = half_sums(&own[done..depth as usize]);
                (done, start) = (depth as usize, [start[0] + more[0], start[1] + more[1]]);
                (tile.rest[lane], tile.square[lane], tile.start[lane]) =
                    (cut.rest, cut.square, start);
                tile.error = tile.error.max(cut.error);
            }
        }
    }

    /// A box that holds the true projections, since it is widened by their float error.
    fn tile_box(&self, members: &[u32]) -> [[f32; 2]; BOX_AXES] {
        let mut sides = [[f32::INFINITY, f32::NEG_INFINITY]; BOX_AXES];
        for &row in members {
            let Bounds { square, error, .. } = self.bounds(row)[0];
            let slack = FLOAT_ERROR as f32 * (square.sqrt() + error);
            for (side, x) in sides.iter_mut().zip(self.points[row as usize]) {
                *side = [side[0].min(x - slack), side[1].max(x + slack)];
            }
        }
        sides
    }
}

impl TileScreen {
    pub fn build(rows: &Rows, axes: Axes, stages: Stages, context: &CallContext) -> Result<Self> {
        Self::built(rows, axes, stages, None, context)
    }

    /// A screen for inner products. The axes must be those of the rows scaled to length 1.
    pub fn in_shells(
        rows: &Rows,
        axes: Axes,
        stages: Stages,
        context: &CallContext,
    ) -> Result<Self> {
        require(axes.frame().unit, "shells need the axes of directions")?;
        Self::built(rows, axes, stages, Some(Shells::new(rows, context)?), context)
    }

    fn built(
        rows: &Rows,
        axes: Axes,
        stages: Stages,
        shells: Option<Shells>,
        context: &CallContext,
    ) -> Result<Self> {
        let Stages { depths, first_depth, .. } = stages;
        require(
            rows.is_vectors() && rows.dim() == Some(axes.dim()),
            "the axes do not fit the rows",
        )?;
        let groups = groups(depths).unwrap_or(0);
        require(groups > 0 && first_depth < depths.len(), "the depths are not usable")?;
        let loose = Loose::new(rows, &axes, stages, groups, context)?;
        let order = match &shells {
            Some(shells) => tiles::order_in_shells(&loose.points, shells, context)?,
            None => tiles::order(&loose.points, |row| loose.bounds(row)[0].error, context)?,
        };
        let count = rows.len().div_ceil(TILE_ROWS);
        let mut coarse = Buffer::zeroed(count * groups)?;
        let mut scales = Buffer::<[f32; TILE_ROWS]>::zeroed(count)?;
        let mut bounds = Buffer::zeroed(count * depths.len())?;
        let (mut boxes, mut centres) = (Buffer::zeroed(count)?, Buffer::zeroed(count)?);
        for (tile, members) in order.chunks(TILE_ROWS).enumerate() {
            context.check()?;
            let codes = &mut coarse[tile * groups..][..groups];
            loose.deal(members, codes, &mut bounds[tile * depths.len()..][..depths.len()]);
            scales[tile]
                .iter_mut()
                .zip(members)
                .for_each(|(s, &row)| *s = loose.bounds(row)[0].scale);
            boxes[tile] = loose.tile_box(members);
            let points = members.iter().map(|&row| &loose.points[row as usize]);
            centres[tile] = tiles::mean(points).map(f64::from);
        }
        Ok(Self {
            axes,
            depths: Array::copy_of(depths)?,
            first_depth,
            order,
            coarse: coarse.freeze(),
            scales: scales.freeze(),
            bounds: bounds.freeze(),
            boxes: boxes.freeze(),
            centres: centres.freeze(),
            fine: loose.fine,
            shells: shells.map(|shells| shells.lengths),
        })
    }

    fn groups(&self) -> usize {
        self.depths[self.depths.len() - 1] as usize
    }

    fn tile(&self, tile: usize) -> Tile<'_> {
        let (groups, depths) = (self.groups(), self.depths.len());
        Tile {
            codes: &self.coarse[tile * groups..][..groups],
            scales: &self.scales[tile],
            bounds: &self.bounds[tile * depths..][..depths],
        }
    }

    /// What `sift` needs of each query; nothing if there are no fine codes.
    pub fn fine_queries(&self, queries: &Rows) -> Vec<FineQuery> {
        let mut prepared = Vec::new();
        if let Some(codes) = &self.fine {
            let rows = (0..queries.len()).map(|i| queries.row(i));
            self.axes.project(rows, |projected| prepared.push(codes.query(&projected)));
        }
        prepared
    }

    /// Drops the `rows` that the fine codes show to be beyond `radius`.
    pub fn sift(
        &self,
        metric: Metric,
        query: Option<&FineQuery>,
        radius: f64,
        rows: &mut Vec<usize>,
    ) {
        let Some((codes, query)) = self.fine.as_ref().zip(query) else { return };
        let (reach, mut kept) = (self.axes.reach(metric, radius), 0);
        for i in 0..rows.len() {
            if let Some(&ahead) = rows.get(i + 4) {
                codes.prefetch(ahead);
            }
            rows[kept] = rows[i];
            kept += usize::from(codes.estimate(query, rows[i]).allows(reach));
        }
        rows.truncate(kept);
    }

    pub(super) fn like(
        &self,
        rows: &Rows,
        memory: usize,
        context: &CallContext,
    ) -> Result<Option<Self>> {
        let build = if self.shells.is_some() { Self::in_shells } else { Self::build };
        let build = || build(rows, self.axes.clone(), self.stages(), context);
        (self.bytes_for(rows.len()) <= memory).then(build).transpose()
    }

    fn stages(&self) -> Stages<'_> {
        Stages { depths: &self.depths, first_depth: self.first_depth, fine: self.fine.is_some() }
    }

    fn bytes_for(&self, rows: usize) -> usize {
        self.stages().bytes(rows, self.axes.dim(), self.axes.count())
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes_for(self.order.len())
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.axes.write(out)?;
        out.counts(&[self.first_depth, self.fine.is_some().into()])?;
        out.array(&self.depths);
        out.array(&self.order);
        out.array(&self.coarse);
        out.array(&self.scales);
        out.array(&self.bounds);
        out.array(&self.boxes);
        out.array(&self.centres);
        self.fine.iter().for_each(|fine| out.array(&fine.bytes));
        Ok(())
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        intact(of.is_vectors(), "screen")?;
        let (rows, dim) = (of.len(), of.dim().unwrap_or(0));
        let (axes, [first_depth, fine], depths) =
            (Axes::read(from, dim)?, from.counts()?, from.array()?);
        let groups = groups(&depths).unwrap_or(0);
        intact(groups > 0 && first_depth < depths.len(), "depths")?;
        let (tiles, stride) = (rows.div_ceil(TILE_ROWS), FineCodes::stride(axes.count()));
        Ok(Self {
            order: from.row_numbers(&[rows], rows)?,
            coarse: from.shaped(&[tiles, groups])?,
            scales: from.shaped(&[tiles])?,
            bounds: from.shaped(&[tiles, depths.len()])?,
            boxes: from.shaped(&[tiles])?,
            centres: from.shaped(&[tiles])?,
            fine: (fine > 0)
                .then(|| from.shaped(&[rows, stride]).map(|bytes| FineCodes { bytes, stride }))
                .transpose()?,
            axes,
            depths,
            first_depth,
            shells: None,
        })
    }

    pub fn shells(&self) -> Option<&Array<Lengths>> {
        self.shells.as_ref()
    }

    pub fn read_shells(&mut self, from: &mut BlobReader) -> Result<()> {
        self.shells = Some(from.shaped(&[self.boxes.len()])?);
        Ok(())
    }
}
