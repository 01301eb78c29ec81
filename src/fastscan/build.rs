//! Building the fast path: bytes for each row, k-means, and the codes of the residuals.

use rand::RngExt;

use super::bytes::{self, ByteRows, Words};
use super::centroids::{Centroids, Ranks};
use super::projection::{Points, Projection, dot};
use super::quantizer::Quantizer;
use super::{FastScan, NO_ROW};
use crate::base::{Array, Buffer, CallContext, Result, Rng, require, rng_stream, try_vec};
use crate::kernel::fastscan::{BLOCK_ROWS, FACTOR_LINES, Line, store_row};
use crate::screen::Axes;
use crate::space::{Metric, Rows};

/// Rows that the steps and the quantizer are fitted to.
const SAMPLE: usize = 4096;
/// Rows that a thread takes at once.
const JOB: usize = 1024;
/// The rows drawn for each centroid, round by round. Early rounds only need to be roughly right.
const DRAWS: [usize; 10] = [12, 12, 16, 16, 24, 24, 32, 48, 64, 96];
/// The centroids, best by their estimates, among which a row's cells are chosen.
const CHOICES: usize = 24;
/// The same while training, where a row needs one cell, and a near miss does no harm.
const TRAINING_CHOICES: usize = 6;
/// The relative error of a product with a residual's code. Less takes longer codes, and more takes
/// more reranking.
const RESIDUAL_ERROR: f32 = 0.031;
/// How much a second cell is penalised for a residual that points the way of the first...
const SPILL_ANGLE: f32 = 1.5;
/// ...and how many times the first cell's loss it may have.
const SPILL_LIMIT: f32 = 2.5;
/// How much the spread of a cell's rows counts in its rank. Widely spread rows are farther from a
/// query, but some have a larger product with it.
const SPREAD_WEIGHT: f32 = 0.3;
/// The shares of the progress bar: bytes, k-means, assigning and coding.
const SHARES: [f64; 4] = [0.2, 0.3, 0.3, 0.2];

fn cell_count(rows: usize) -> usize {
    (rows / 64).min(4 * rows.isqrt()).max(1)
}

/// The size of a fast path, if a code has at most two bits for each axis, as it nearly always does.
pub fn bytes_at_most(rows: usize, dim: usize, axes: usize) -> usize {
    let (width, cells) = (Projection::width_for(axes), cell_count(rows));
    let lanes = 2 * rows + BLOCK_ROWS * cells;
    (rows + 2 * cells + 2 * (dim + 32)) * width + lanes * (width / 4 + FACTOR_LINES + 4) + 8 * dim
}

/// The cells that list a row.
#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Homes {
    nearest: u32,
    /// The same as `nearest` if there is no second one.
    second: u32,
    /// The squared distance from the nearest centroid.
    square: f32,
}

impl FastScan {
    /// The result depends on the axes and the rows alone, and not on the CPU.
    pub fn build(metric: Metric, rows: &Rows, axes: &Axes, context: &CallContext) -> Result<Self> {
        let fits = rows.dense().is_some() && rows.dim() == Some(axes.dim()) && !rows.is_empty();
        require(fits, "the axes do not fit the rows")?;
        let (len, mut rng) = (rows.len(), rng_stream(&[0; 32], 0));
        let sample = draw(SAMPLE, len, &mut rng);
        let sampled = || sample.iter().map(|&row| rows.row(row));
        let (projection, mut points) =
            (Projection::new(metric, axes, sampled())?, Points::default());
        projection.of_rows(sampled(), &mut points);
        let width = projection.width();
        let bytes = encode(&projection, rows, bytes::steps_for(&points, width)?, context)?;

        let means = kmeans(&bytes, &mut rng, context)?;
        let centroids = Centroids::new(&means, &bytes.steps, |_, square| square, context)?;
        let homes = assign(&bytes, &centroids, len, |row| row, Some(SHARES[2]), context)?;
        let centroids = ranked(&means, &bytes, &homes, projection.is_product, context)?;

        let mut centroid = vec![0.0; width];
        for (&row, residual) in sample.iter().zip(points.along.chunks_exact_mut(width)) {
            centroids.bytes.decode(homes[row].nearest as usize, &mut centroid);
            residual.iter_mut().zip(&centroid).for_each(|(x, centre)| *x -= centre);
        }
        let quantizer =
            Quantizer::train(&points.along, (projection.axes(), width), RESIDUAL_ERROR, context)?;
        let (starts, rows) = list(&homes, centroids.len())?;
        let unfilled = Self {
            projection,
            byte_noise: bytes.noise(),
            bytes,
            centroids,
            quantizer,
            starts,
            rows,
            blocks: Array::empty(),
        };
        Ok(Self { blocks: unfilled.coded(context)?, ..unfilled })
    }

    /// With the residual r of a row from its centroid c, and its code u and scale s,
    /// |q - c - r|^2 is about |q - c|^2 + (|r|^2 + 2s u.c) - 2s u.q. The bracket is the row's bias.
    fn coded(&self, context: &CallContext) -> Result<Array<Line>> {
        let (width, lines) = (self.projection.width(), self.quantizer.block_lines());
        let mut blocks = Buffer::<Line>::zeroed(self.rows.len() / BLOCK_ROWS * lines)?;
        let jobs =
            blocks.chunks_mut(JOB / BLOCK_ROWS * lines).zip(self.rows.chunks(JOB)).enumerate();
        context.map(jobs.collect(), |(job, (blocks, rows)): (usize, (&mut [Line], &[u32]))| {
            let [mut centroid, mut residual, mut decoded] = [(); 3].map(|()| vec![0.0; width]);
            let mut codes = vec![0; self.quantizer.subspaces()];
            let numbers = job * JOB / BLOCK_ROWS..;
            for ((block, rows), number) in
                blocks.chunks_exact_mut(lines).zip(rows.chunks(BLOCK_ROWS)).zip(numbers)
            {
                let cell = self.starts.partition_point(|&start| start as usize <= number) - 1;
                self.centroids.bytes.decode(cell, &mut centroid);
                rows.iter()
                    .filter(|&&row| row != NO_ROW)
                    .for_each(|&row| self.bytes.prefetch(row as usize));
                for (lane, &row) in rows.iter().enumerate() {
                    if row == NO_ROW {
                        store_row(block, lane, [f32::INFINITY, 0.0], &[]);
                        continue;
                    }
                    self.bytes.decode(row as usize, &mut residual);
                    let rest = self.bytes.factors(row as usize)[1] - dot(&residual, &residual);
                    residual.iter_mut().zip(&centroid).for_each(|(x, centre)| *x -= centre);
                    let scale = self.quantizer.encode(&residual, &mut codes, &mut decoded);
                    let bias =
                        dot(&residual, &residual) + rest + 2.0 * scale * dot(&decoded, &centroid);
                    let bias = if self.projection.is_product { 0.0 } else { bias };
                    store_row(block, lane, [bias, -2.0 * scale], &codes);
                }
            }
            context.advance(SHARES[3] * rows.len() as f64 / self.rows.len() as f64);
            Ok(())
        })?;
        Ok(blocks.freeze())
    }
}

fn draw(count: usize, len: usize, rng: &mut Rng) -> Vec<usize> {
    (0..count).map(|_| rng.random_range(0..len as u64) as usize).collect()
}

fn encode(
    projection: &Projection,
    rows: &Rows,
    steps: Array<f32>,
    context: &CallContext,
) -> Result<ByteRows> {
    let width = projection.width();
    let piece = ((1 << 28) / (projection.dim() * width)).clamp(8, JOB);
    let mut encoded = Buffer::zeroed(rows.len() * width)?;
    context.map(
        encoded.chunks_mut(piece * width).enumerate().collect(),
        |(job, out): (usize, &mut [u8])| {
            let (count, mut points) = (out.len() / width, Points::default());
            projection.of_rows((0..count).map(|i| rows.row(job * piece + i)), &mut points);
            for ((along, &rest), out) in
                points.along.chunks_exact(width).zip(&points.rests).zip(out.chunks_exact_mut(width))
            {
                bytes::encode(along, rest, &steps, out);
            }
            context.advance(SHARES[0] * count as f64 / rows.len() as f64);
            Ok(())
        },
    )?;
    Ok(ByteRows { steps, rows: encoded.freeze() })
}

/// Lloyd's algorithm on fresh samples. Returns the means, one after another.
fn kmeans(bytes: &ByteRows, rng: &mut Rng, context: &CallContext) -> Result<Vec<f32>> {
    let (width, count) = (bytes.steps.len(), cell_count(bytes.len()));
    let (mut means, mut along) = (try_vec(count * width)?, vec![0.0; width]);
    means.resize(count * width, 0.0);
    for (row, mean) in draw(count, bytes.len(), rng).into_iter().zip(means.chunks_exact_mut(width))
    {
        bytes.decode(row, mean);
    }
    for (round, draws) in DRAWS.into_iter().enumerate() {
        let sample = draw(draws * count, bytes.len(), rng);
        let centroids = Centroids::new(&means, &bytes.steps, |_, square| square, context)?;
        let homes = assign(bytes, &centroids, sample.len(), |i| sample[i], None, context)?;
        let mut sizes = vec![0; count];
        for (home, &row) in homes.iter().zip(&sample) {
            let cell = home.nearest as usize;
            sizes[cell] += 1;
            let weight = (sizes[cell] as f32).recip();
            bytes.decode(row, &mut along);
            means[cell * width..]
                .iter_mut()
                .zip(&along)
                .for_each(|(mean, x)| *mean += (x - *mean) * weight);
        }
        // A centroid with few rows starts again from a random one, which is likely in a large cell.
        for (mean, size) in means.chunks_exact_mut(width).zip(sizes) {
            if size <= draws / 5 && round + 2 < DRAWS.len() {
                bytes.decode(draw(1, bytes.len(), rng)[0], mean);
            }
        }
        context.advance(SHARES[1] * draws as f64 / DRAWS.iter().sum::<usize>() as f64);
    }
    Ok(means)
}

/// The homes of `len` rows. Only the last assignment has a `share` of the progress, and second homes.
///
/// A query misses a row's nearest cell when it lies along the row's residual r. So the second cell
/// is a near one whose residual is also nearly at right angles to r (SOAR, by Sun and others).
fn assign(
    bytes: &ByteRows,
    centroids: &Centroids,
    len: usize,
    row: impl Fn(usize) -> usize + Sync,
    share: Option<f64>,
    context: &CallContext,
) -> Result<Buffer<Homes>> {
    let mut homes = Buffer::<Homes>::zeroed(len)?;
    context.map(
        homes.chunks_mut(JOB).enumerate().collect(),
        |(job, homes): (usize, &mut [Homes])| {
            let (mut along, mut residual) =
                (vec![0.0; bytes.steps.len()], vec![0.0; bytes.steps.len()]);
            let (mut words, mut ranks, mut cells) =
                (Words::default(), Ranks::default(), Vec::new());
            for (i, home) in homes.iter_mut().enumerate() {
                bytes.decode(row(job * JOB + i), &mut along);
                bytes.prefetch(row((job * JOB + i + 1).min(len - 1)));
                words.set(&along, &bytes.steps);
                centroids.estimate(&along, &mut ranks);
                let choices = if share.is_some() { CHOICES } else { TRAINING_CHOICES };
                ranks.list(f32::NEG_INFINITY, ranks.bar_for(choices), &mut cells);
                // Copies of one centroid all tie.
                cells.truncate(4 * CHOICES);
                centroids.rerank(&words, &mut cells);
                let (own, (rank, nearest)) =
                    (dot(&along, &along), cells.first().copied().unwrap_or_default());
                *home = Homes { nearest, second: nearest, square: (own + rank).max(1e-12) };
                if share.is_none() {
                    continue;
                }
                centroids.bytes.decode(nearest as usize, &mut residual);
                residual.iter_mut().zip(&along).for_each(|(centre, x)| *centre = x - *centre);
                words.set(&residual, &bytes.steps);
                let (with_row, mut least) = (dot(&along, &residual), SPILL_LIMIT * home.square);
                for &(rank, cell) in cells.iter().skip(1) {
                    let shared = with_row - centroids.bytes.product(cell as usize, &words);
                    let loss = own + rank + SPILL_ANGLE * shared * shared / home.square;
                    if loss < least {
                        (least, home.second) = (loss, cell);
                    }
                }
            }
            context.advance(share.unwrap_or(0.0) * homes.len() as f64 / len as f64);
            Ok(())
        },
    )?;
    Ok(homes)
}

/// The centroids as queries rank them, which also depends on how widely each cell's rows spread.
fn ranked(
    means: &[f32],
    bytes: &ByteRows,
    homes: &[Homes],
    is_product: bool,
    context: &CallContext,
) -> Result<Centroids> {
    let mut totals = vec![(0.0, 0.0f32); means.len() / bytes.steps.len()];
    for home in homes {
        let (sum, count) = &mut totals[home.nearest as usize];
        (*sum, *count) = (*sum + home.square, *count + 1.0);
    }
    let bias = |cell: usize, square: f32| {
        let spread: f32 = totals[cell].0 / totals[cell].1.max(1.0);
        if is_product { -SPREAD_WEIGHT * spread.sqrt() } else { square + SPREAD_WEIGHT * spread }
    };
    Centroids::new(means, &bytes.steps, bias, context)
}

/// `FastScan::starts` and `FastScan::rows`.
fn list(homes: &[Homes], cells: usize) -> Result<(Array<u32>, Array<u32>)> {
    let listings = || {
        homes.iter().zip(0..).flat_map(|(home, row)| {
            let count = 1 + usize::from(home.second != home.nearest);
            [home.nearest, home.second]
                .into_iter()
                .take(count)
                .map(move |cell| (cell as usize, row))
        })
    };
    let mut sizes = vec![0usize; cells];
    listings().for_each(|(cell, _)| sizes[cell] += 1);
    let mut starts = vec![0];
    sizes
        .iter()
        .for_each(|size| starts.push(starts[starts.len() - 1] + size.div_ceil(BLOCK_ROWS) as u32));
    let mut rows = Buffer::zeroed(starts[cells] as usize * BLOCK_ROWS)?;
    rows.fill(NO_ROW);
    let mut ends: Vec<_> = starts.iter().map(|&start| start as usize * BLOCK_ROWS).collect();
    for (cell, row) in listings() {
        rows[ends[cell]] = row;
        ends[cell] += 1;
    }
    Ok((Array::copy_of(&starts)?, rows.freeze()))
}
