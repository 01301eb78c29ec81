//! Lloyd's k-means on samples of the rows' bytes. Only speed depends on how well this goes.

use rand::RngExt;

use super::centroids::{Centroids, Points, group};
use super::quantizer::Quantizer;
use super::shape::cell_count;
use crate::base::{CallContext, Result, rng_stream, try_vec};
use crate::kernel::blocks::round_stage;
use crate::kernel::level;
use crate::screen::ordering::{Point, order_points};

/// The rows drawn for each centroid, round by round. Early rounds only need to be roughly right.
const DRAWS: [usize; 8] = [12, 12, 16, 16, 24, 32, 48, 64];
/// Unlike a search for the nearest with a factor c, one within a radius hardly gains from more rounds.
const ROUNDS_FOR_RADIUS: usize = 5;
/// Many centroids are trained in groups, and a row is compared only with those of its own group.
/// Smaller or more groups would save little, and their borders would make the cells worse.
const LEAST_GROUP_SIZE: usize = 512;
const MOST_GROUPS: usize = 4;

/// The bytes of the centroids, for the stages that centroids have.
pub(super) fn train(
    quantizer: &Quantizer,
    rows: Points,
    for_nearest: bool,
    context: &CallContext,
) -> Result<Vec<i8>> {
    let (width, count) = (quantizer.shape.centroid_axes(), cell_count(rows.len(), for_nearest));
    let rounds = if for_nearest { &DRAWS } else { &DRAWS[..ROUNDS_FOR_RADIUS] };
    let centroids = lloyd(quantizer, rows, count, rounds, context)?;
    near_ones_together(quantizer, Points { bytes: &centroids, width }, context)
}

pub(super) fn lloyd(
    quantizer: &Quantizer,
    rows: Points,
    count: usize,
    rounds: &[usize],
    context: &CallContext,
) -> Result<Vec<i8>> {
    let (width, mut rng) = (quantizer.shape.centroid_axes(), rng_stream(&[0; 32], 1));
    let mut draw = || &rows.get(rng.random_range(0..rows.len() as u64) as usize)[..width];
    let centres = match (count / LEAST_GROUP_SIZE).min(MOST_GROUPS) {
        0 | 1 => Vec::new(),
        groups => lloyd(quantizer, rows, groups, &DRAWS.map(|draws| 8 * draws), context)?,
    };
    let mut centroids = try_vec(count * width)?;
    (0..count).for_each(|_| centroids.extend(draw()));
    for (round, draws) in rounds.iter().enumerate().filter(|_| count > 1) {
        let mut sample: Vec<_> = (0..draws * count).map(|_| draw()).collect();
        // The rows may be in a file, which is best read from start to end.
        sample.sort_unstable_by_key(|bytes| bytes.as_ptr());
        let centroid = |cell: usize| &centroids[cell * width..][..width];
        let cells = group(quantizer, &centres, count, centroid, context)?;
        let drawn = group(quantizer, &centres, sample.len(), |i| sample[i], context)?;
        let (mut sums, mut sizes) = (vec![0i32; count * width], vec![0; count]);
        for (cells, drawn) in cells.iter().zip(drawn).filter(|(cells, _)| !cells.is_empty()) {
            let mut own: Vec<_> = cells.iter().flat_map(|&cell| centroid(cell)).copied().collect();
            let (own, row) = (Centroids::new(quantizer, &mut own, context)?, |i| sample[drawn[i]]);
            let homes = own.assign(quantizer, drawn.len(), row, |_, _| (), context)?;
            for (i, home) in homes.iter().enumerate() {
                let cell = cells[home.cell as usize];
                let sums = &mut sums[cell * width..];
                sums.iter_mut().zip(row(i)).for_each(|(sum, &byte)| *sum += i32::from(byte));
                sizes[cell] += 1;
            }
        }
        let mut mean = vec![0.0; width];
        for ((centroid, sums), size) in
            centroids.chunks_exact_mut(width).zip(sums.chunks_exact(width)).zip(sizes)
        {
            // A centroid with few rows starts again from a random one, which is likely in a large cell.
            if size <= draws / 6 && round + 2 < rounds.len() {
                centroid.copy_from_slice(draw());
            } else if size > 0 {
                mean.iter_mut().zip(sums).for_each(|(mean, &sum)| *mean = sum as f32);
                let factor = 1.0 / size as f32;
                for span in quantizer.shape.spans().take(quantizer.shape.centroid_stages) {
                    round_stage(level(), &mut mean[span.clone()], factor, &mut centroid[span]);
                }
            }
        }
    }
    Ok(centroids)
}

/// Reorders the centroids, so that the cells that a query probes share few blocks of centroids and lie
/// together in memory.
fn near_ones_together(
    quantizer: &Quantizer,
    centroids: Points,
    context: &CallContext,
) -> Result<Vec<i8>> {
    let stages = quantizer.shape.spans().zip(quantizer.weights.iter());
    let steps: Vec<_> =
        stages.flat_map(|(span, &weight)| span.map(move |_| (weight as f32).sqrt())).collect();
    let point = |centroid| {
        let mut point: Point = [0.0; _];
        for ((x, &byte), step) in point.iter_mut().zip(centroids.get(centroid)).zip(&steps) {
            *x = f32::from(byte) * step;
        }
        point
    };
    let order = order_points(&(0..centroids.len()).map(point).collect::<Vec<_>>(), context)?;
    Ok(order.iter().flat_map(|&centroid| centroids.get(centroid as usize)).copied().collect())
}
