//! Building cells: encode the rows, cluster them, and lay them out cell by cell.

use std::iter::repeat_with;

use bytemuck::cast_slice;
use rand::RngExt;

use super::centres::{Centres, Membership, Points};
use super::codes::Strips;
use super::grid::{Errors, Grid};
use super::{CellScreen, NO_ROW, tail_byte};
use crate::base::{Array, Buffer, CallContext, Result, Rng, require, rng_stream, try_vec};
use crate::kernel::strips::STRIP_ROWS;
use crate::space::Rows;

/// Rows that the grid is fitted to.
const SAMPLE: usize = 4096;
/// The share of a build's progress that encoding stands for.
const ENCODING: f64 = 0.4;

/// The rows' bytes, by row number.
struct Encoding {
    heads: Buffer<i8>,
    tails: Buffer<u8>,
    errors: Errors,
    outside: Vec<u32>,
}

fn encode(grid: &Grid, rows: &Rows, context: &CallContext) -> Result<Encoding> {
    let (len, head, tail) = (rows.len(), grid.shape.head(), grid.shape.tail);
    let (mut heads, mut tails) = (Buffer::zeroed(len * head)?, Buffer::zeroed(len * tail)?);
    let piece = ((1 << 28) / (grid.dim() * grid.shape.axes())).clamp(8, 2048);
    let tail_pieces = tails.chunks_mut((piece * tail).max(1)).chain(repeat_with(Default::default));
    let jobs = heads.chunks_mut(piece * head).zip(tail_pieces).enumerate().collect();
    let raise = |errors: &mut Errors, to: &Errors| {
        errors.iter_mut().zip(to).for_each(|(a, b)| *a = a.max(*b))
    };
    let pieces = context.map(jobs, |(job, (heads, tails)): (usize, (&mut [i8], &mut [u8]))| {
        let (first, count) = (job * piece, heads.len() / head);
        let (mut errors, mut outside, mut i) = (Errors::default(), Vec::new(), 0);
        grid.encode((first..first + count).map(|row| rows.row(row)), |encoded| {
            heads[i * head..][..head].copy_from_slice(&encoded.bytes[..head]);
            tails[i * tail..]
                .iter_mut()
                .zip(&encoded.bytes[head..])
                .for_each(|(to, &byte)| *to = tail_byte(byte));
            raise(&mut errors, &encoded.errors);
            outside.extend(grid.is_outside(encoded.length).then_some((first + i) as u32));
            i += 1;
        });
        context.advance(ENCODING * count as f64 / len as f64);
        Ok((errors, outside))
    })?;
    let mut errors = Errors::default();
    pieces.iter().for_each(|(own, _)| raise(&mut errors, own));
    let outside = pieces.into_iter().flat_map(|(_, outside)| outside).collect();
    Ok(Encoding { heads, tails, errors, outside })
}

/// Where each row goes. The fields are as in `CellScreen`.
struct Arrangement {
    starts: Array<u32>,
    order: Array<u32>,
    rings: Array<[u16; 2]>,
}

fn arrange(members: &[Membership], cells: usize) -> Result<Arrangement> {
    let mut sizes = vec![0usize; cells];
    members.iter().for_each(|member| sizes[member.cell as usize] += 1);
    let mut starts = vec![0];
    sizes
        .iter()
        .for_each(|size| starts.push(starts[starts.len() - 1] + size.div_ceil(STRIP_ROWS) as u32));
    let strips = starts[cells] as usize;
    let mut keys = try_vec(strips * STRIP_ROWS)?;
    keys.resize(strips * STRIP_ROWS, u64::MAX);
    let mut ends: Vec<_> = starts.iter().map(|&start| start as usize * STRIP_ROWS).collect();
    for (member, row) in members.iter().zip(0..) {
        keys[ends[member.cell as usize]] = (member.square as u64) << 32 | row;
        ends[member.cell as usize] += 1;
    }
    starts
        .iter()
        .zip(ends)
        .for_each(|(&start, end)| keys[start as usize * STRIP_ROWS..end].sort_unstable());
    let ring = |strip: usize| {
        let keys =
            keys[strip * STRIP_ROWS..][..STRIP_ROWS].iter().filter(|&&key| key as u32 != NO_ROW);
        let distances = keys.map(|key| ((key >> 32) as f64).sqrt() as u16);
        distances.fold([u16::MAX, 0], |[low, high], x| [low.min(x), high.max(x + 1)])
    };
    let order = Array::from_fn(keys.len(), |at| keys[at] as u32)?;
    Ok(Arrangement {
        starts: Array::copy_of(&starts)?,
        order,
        rings: Array::from_fn(strips, ring)?,
    })
}

/// Moves items of `width` bytes from their row numbers to their places in `order`.
fn in_order(
    items: Buffer<u8>,
    width: usize,
    order: &[u32],
    context: &CallContext,
) -> Result<Array<u8>> {
    const AT_ONCE: usize = 1 << 14;
    let mut moved = Buffer::zeroed(order.len() * width)?;
    let jobs = moved.chunks_mut((AT_ONCE * width).max(1)).zip(order.chunks(AT_ONCE)).collect();
    context.map(jobs, |(moved, rows): (&mut [u8], &[u32])| {
        for (to, &row) in moved.chunks_exact_mut(width).zip(rows).filter(|(_, row)| **row != NO_ROW)
        {
            to.copy_from_slice(&items[row as usize * width..][..width]);
        }
        Ok(())
    })?;
    Ok(moved.freeze())
}

impl CellScreen {
    /// Only the axes of `model` are kept. The result depends on them and the rows alone.
    /// No bound relies on the centres that `train` picks.
    pub(super) fn on_grid(
        model: &Grid,
        rows: &Rows,
        train: impl FnOnce(&Grid, Points, &mut Rng) -> Result<Vec<i8>>,
        context: &CallContext,
    ) -> Result<Self> {
        let fits = rows.is_vectors() && rows.dim() == Some(model.dim()) && !rows.is_empty();
        require(fits, "the axes do not fit the rows")?;
        let (len, mut rng) = (rows.len(), rng_stream(&[0; 32], 0));
        let sampled = |i| if len <= SAMPLE { i } else { rng.random_range(0..len as u64) as usize };
        let grid = model.fitted((0..len.min(SAMPLE)).map(sampled).map(|row| rows.row(row)))?;
        let Encoding { heads, tails, errors, outside } = encode(&grid, rows, context)?;
        let heads = Points { bytes: cast_slice(&heads), width: grid.shape.head() };

        let mut points = train(&grid, heads, &mut rng)?;
        context.advance((1.0 - ENCODING) / 2.0);
        let centres = Centres::new(&grid, &mut points, context)?;
        let points = Points { bytes: &points, width: grid.shape.centre_axes() };
        let members = centres.assign(&grid, len, |row| heads.get(row), context)?;
        context.advance((1.0 - ENCODING) / 2.0);

        let Arrangement { starts, order, rings } = arrange(&members, centres.count)?;
        let tails = in_order(tails, grid.shape.tail, &order, context)?;
        let row = |at: usize| (order[at] != NO_ROW).then(|| heads.get(order[at] as usize));
        Ok(Self {
            strips: Strips::new(&grid, grid.shape.stages.len(), rings.len(), row, context)?,
            separations: centres.separations(&grid, points, context)?,
            outside: Array::copy_of(&outside)?,
            calibration: Default::default(),
            grid,
            errors,
            centres,
            starts,
            order,
            rings,
            tails,
        })
    }
}
