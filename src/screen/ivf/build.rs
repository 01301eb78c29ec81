//! Building a region: encode the rows, cluster them, and lay them out cell by cell.
//!
//! Every large array is written from start to end and read in a few passes, so it can be in a file.

use std::path::Path;

use bytemuck::cast_slice;

use super::blocks::{BlockSink, Blocks};
use super::centroids::{Centroids, Membership, Points};
use super::clusters;
use super::embedding::Role;
use super::members::Members;
use super::quantizer::{Errors, Quantizer, tail_byte};
use super::region::{Extent, NO_ROW, Region};
use super::voronoi::Voronoi;
use crate::base::{Array, Buffer, CallContext, Result, Sink, try_vec};
use crate::kernel::blocks::BLOCK_ROWS;

/// The shares of a build's progress that encoding stands for, and each of the two steps after it.
const ENCODING: f64 = 0.4;
const LATER_STEP: f64 = 0.3;
/// The rows' bytes are worked on in parts of this size, or in so many parts if that is fewer.
const PART_BYTES: usize = 4 << 20;
const MOST_PARTS: usize = 32;
/// The cell of a member that has been taken out.
const NO_CELL: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct Recipe<'a> {
    /// Searches for the nearest repay better centroids.
    pub for_nearest: bool,
    /// As in `Blueprint`.
    pub folder: Option<&'a Path>,
    /// How many more times tight clusters may be taken out of the rows.
    pub splits: usize,
}

/// What a region must know of its rows, beside their bytes.
#[derive(Default)]
struct Summary {
    errors: Errors,
    extent: Extent,
    outside: Vec<u32>,
    /// One for each member.
    shortfalls: Vec<u8>,
}

impl Summary {
    fn include(&mut self, errors: &Errors, extent: Extent) {
        self.errors.iter_mut().zip(errors).for_each(|(own, other)| *own = own.max(*other));
        self.extent.length = self.extent.length.max(extent.length);
        self.extent.residual = self.extent.residual.max(extent.residual);
    }
}

/// The members' bytes, one after another.
fn encode(
    quantizer: &Quantizer,
    members: &Members,
    folder: Option<&Path>,
    context: &CallContext,
) -> Result<(Array<i8>, Summary)> {
    let (len, width) = (members.len(), quantizer.shape.axes());
    let piece = ((1 << 28) / (quantizer.embedding.dim() * width)).clamp(8, 2048);
    let (mut all, mut summary) = (Sink::new(len * width, folder)?, Summary::default());
    summary.shortfalls = try_vec(len)?;
    let firsts: Vec<_> = (0..len).step_by(piece).collect();
    for firsts in firsts.chunks((PART_BYTES / (piece * width)).max(4 * context.threads())) {
        let pieces = context.map(firsts.to_vec(), |first| {
            let own = first..len.min(first + piece);
            let (mut bytes, mut summary) = (try_vec(own.len() * width)?, Summary::default());
            let rows = own.clone().map(|member| members.row(member));
            quantizer.encode(rows, Role::Row, |own, row| {
                if quantizer.is_outside(row.place) {
                    summary.outside.push(members.number(first + bytes.len() / width));
                }
                bytes.extend_from_slice(own);
                summary.shortfalls.push(quantizer.shortfall(row.place));
                let extent = Extent { length: row.place.length, residual: row.residual[1] };
                summary.include(&row.errors, extent);
            });
            context.advance(ENCODING * own.len() as f64 / members.rows.len() as f64);
            Ok((bytes, summary))
        })?;
        for (bytes, own) in pieces {
            all.push(&bytes)?;
            summary.include(&own.errors, own.extent);
            summary.outside.extend(own.outside);
            summary.shortfalls.extend(own.shortfalls);
        }
    }
    Ok((all.finish()?, summary))
}

/// Where each row goes. The first three fields are as in `Region`.
struct Arrangement {
    starts: Array<u32>,
    order: Array<u32>,
    ranges: Array<[u16; 2]>,
    /// Each member's place in `order`, or one beyond any if it has been taken out.
    positions: Buffer<u64>,
}

fn arrange(members: &Members, homes: Buffer<Membership>, cells: usize) -> Result<Arrangement> {
    let mut sizes = vec![0usize; cells];
    let kept = || homes.iter().zip(0..).filter(|(home, _)| home.cell != NO_CELL);
    kept().for_each(|(home, _)| sizes[home.cell as usize] += 1);
    let mut starts = vec![0];
    for size in sizes {
        starts.push(starts[starts.len() - 1] + size.div_ceil(BLOCK_ROWS) as u32);
    }
    let blocks = starts[cells] as usize;
    let mut keys = Buffer::<u64>::zeroed(blocks * BLOCK_ROWS)?;
    keys.fill(u64::MAX);
    let mut ends: Vec<_> = starts.iter().map(|&start| start as usize * BLOCK_ROWS).collect();
    for (home, member) in kept() {
        keys[ends[home.cell as usize]] = (home.square as u64) << 32 | member;
        ends[home.cell as usize] += 1;
    }
    drop(homes);
    for (&start, end) in starts.iter().zip(ends) {
        keys[start as usize * BLOCK_ROWS..end].sort_unstable();
    }
    let member = |at: usize| (keys[at] != u64::MAX).then_some(keys[at] as u32 as usize);
    let range = |block: usize| {
        let filled =
            (block * BLOCK_ROWS..(block + 1) * BLOCK_ROWS).filter(|&at| member(at).is_some());
        let distances = filled.map(|at| ((keys[at] >> 32) as f64).sqrt() as u16);
        distances.fold([u16::MAX, 0], |[low, high], x| [low.min(x), high.max(x + 1)])
    };
    let mut positions = Buffer::zeroed(members.len())?;
    positions.fill(u64::MAX);
    (0..keys.len())
        .for_each(|at| member(at).into_iter().for_each(|own| positions[own] = at as u64));
    Ok(Arrangement {
        starts: Array::copy_of(&starts)?,
        order: Array::from_fn(keys.len(), |at| {
            member(at).map_or(NO_ROW, |own| members.number(own))
        })?,
        ranges: Array::from_fn(blocks, range)?,
        positions,
    })
}

/// The blocks and the tails. Each part of them is gathered in one pass over the `rows`.
fn lay_out(
    quantizer: &Quantizer,
    rows: Points,
    Arrangement { order, positions, .. }: &Arrangement,
    folder: Option<&Path>,
    context: &CallContext,
) -> Result<(Blocks, Array<u8>)> {
    let (shape, width) = (&quantizer.shape, rows.width);
    let mut blocks = BlockSink::new(shape, shape.stages.len(), order.len() / BLOCK_ROWS, folder)?;
    let mut tails = Sink::new(order.len() * shape.tail, folder)?;
    let part = (PART_BYTES / width).max(order.len() / MOST_PARTS).next_multiple_of(BLOCK_ROWS);
    let mut gathered = Buffer::<i8>::zeroed(part.min(order.len()) * width)?;
    let mut part_tails = try_vec(part.min(order.len()) * shape.tail)?;
    for (first, order) in (0..).step_by(part).zip(order.chunks(part)) {
        gathered.fill(0);
        for (member, &position) in positions.iter().enumerate() {
            let at = (position as usize).wrapping_sub(first);
            if at < order.len() {
                gathered[at * width..][..width].copy_from_slice(rows.get(member));
            }
        }
        let gathered = Points { bytes: &gathered, width };
        let (len, row) = (order.len(), |at: usize| (order[at] != NO_ROW).then(|| gathered.get(at)));
        blocks.push(shape, len / BLOCK_ROWS, row, context)?;
        part_tails.clear();
        for at in 0..len {
            part_tails.extend(gathered.get(at)[shape.head()..].iter().map(|&byte| tail_byte(byte)));
        }
        tails.push(&part_tails)?;
    }
    Ok((blocks.finish(quantizer)?, tails.finish()?))
}

/// A region whose rows have their bytes and their cells, but have not been laid out.
pub(super) struct Draft<'a> {
    quantizer: Quantizer,
    members: &'a Members<'a>,
    bytes: Array<i8>,
    summary: Summary,
    centroids: Centroids,
    voronoi: Voronoi,
    homes: Buffer<Membership>,
}

impl<'a> Draft<'a> {
    /// The result depends on the quantizer and the rows alone. No bound relies on the centroids that
    /// `train` picks.
    pub fn new(
        quantizer: Quantizer,
        members: &'a Members,
        Recipe { for_nearest, folder, .. }: Recipe,
        train: impl FnOnce(&Quantizer, Points, bool, &CallContext) -> Result<Vec<i8>>,
        context: &CallContext,
    ) -> Result<Self> {
        let step = LATER_STEP * members.len() as f64 / members.rows.len() as f64;
        let (bytes, summary) = encode(&quantizer, members, folder, context)?;
        let rows = Points { bytes: cast_slice(&bytes), width: quantizer.shape.axes() };

        let mut points = train(&quantizer, rows, for_nearest, context)?;
        context.advance(step);
        let centroids = Centroids::new(&quantizer, &mut points, context)?;
        let points = Points { bytes: &points, width: quantizer.shape.centroid_axes() };
        let (voronoi, homes) =
            Voronoi::new(&quantizer, (&centroids, points), rows, folder, context)?;
        context.advance(step);
        Ok(Self { quantizer, members, bytes, summary, centroids, voronoi, homes })
    }

    /// Takes out the tight clusters that the bytes blur, and returns the members of each. The region's
    /// bounds still hold, since each is of all its rows or all those of a cell.
    pub fn take_clusters(&mut self, context: &CallContext) -> Result<Vec<Members<'a>>> {
        let Self { quantizer, members, homes, summary, .. } = self;
        let error = summary.errors[quantizer.shape.stages.len()];
        let clusters = clusters::find(quantizer, members, homes, error, context)?;
        clusters.iter().flatten().for_each(|&member| homes[member as usize].cell = NO_CELL);
        summary.outside.retain(|&row| homes[members.member(row)].cell != NO_CELL);
        Ok(clusters.into_iter().map(|cluster| members.some(cluster)).collect())
    }

    /// The members that have not been taken out.
    pub fn rest(&self) -> Result<Members<'a>> {
        self.members.only(|member| self.homes[member].cell != NO_CELL)
    }

    pub fn finish(self, folder: Option<&Path>, context: &CallContext) -> Result<Region> {
        let Self { quantizer, members, bytes, summary, centroids, voronoi, homes } = self;
        let rows = Points { bytes: cast_slice(&bytes), width: quantizer.shape.axes() };
        let arrangement = arrange(members, homes, centroids.count)?;
        let (blocks, tails) = lay_out(&quantizer, rows, &arrangement, folder, context)?;
        let Arrangement { starts, order, ranges, positions } = arrangement;
        let mut shortfalls = Buffer::zeroed(order.len())?;
        for (&position, &own) in positions.iter().zip(&summary.shortfalls) {
            shortfalls.get_mut(position as usize).into_iter().for_each(|slot| *slot = own);
        }
        Ok(Region {
            shortfalls: shortfalls.freeze(),
            outside: Array::copy_of(&summary.outside)?,
            shares: [1.0; _],
            extent: summary.extent,
            errors: summary.errors,
            quantizer,
            centroids,
            voronoi,
            starts,
            order,
            ranges,
            blocks,
            tails,
        })
    }
}
