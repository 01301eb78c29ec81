//! Lloyd's k-means on samples of the rows' bytes. Only speed depends on how well this goes.

use rand::RngExt;

use super::centroids::{Centroids, Points};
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

/// The bytes of the centroids, for the stages that centroids have.
pub(super) fn train(
    quantizer: &Quantizer,
    rows: Points,
    for_nearest: bool,
    context: &CallContext,
) -> Result<Vec<i8>> {
    let (width, count) = (quantizer.shape.centroid_axes(), cell_count(rows.len(), for_nearest));
    let rounds = if for_nearest { DRAWS.len() } else { ROUNDS_FOR_RADIUS };
    let mut rng = rng_stream(&[0; 32], 1);
    let mut draw = || &rows.get(rng.random_range(0..rows.len() as u64) as usize)[..width];
    let mut centroids = try_vec(count * width)?;
    (0..count).for_each(|_| centroids.extend(draw()));
    for (round, draws) in DRAWS.into_iter().take(rounds).enumerate().filter(|_| count > 1) {
        let mut sample: Vec<_> = (0..draws * count).map(|_| draw()).collect();
        // The rows may be in a file, which is best read from start to end.
        sample.sort_unstable_by_key(|bytes| bytes.as_ptr());
        let members = Centroids::new(quantizer, &mut centroids, context)?.assign(
            quantizer,
            sample.len(),
            |i| sample[i],
            |_, _| (),
            context,
        )?;
        let (mut sums, mut sizes) = (vec![0i32; count * width], vec![0; count]);
        for (member, bytes) in members.iter().zip(&sample) {
            let sums = &mut sums[member.cell as usize * width..];
            sums.iter_mut().zip(*bytes).for_each(|(sum, &byte)| *sum += i32::from(byte));
            sizes[member.cell as usize] += 1;
        }
        let mut mean = vec![0.0; width];
        for ((centroid, sums), size) in
            centroids.chunks_exact_mut(width).zip(sums.chunks_exact(width)).zip(sizes)
        {
            // A centroid with few rows starts again from a random one, which is likely in a large cell.
            if size <= draws / 6 && round + 2 < rounds {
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
    near_ones_together(quantizer, Points { bytes: &centroids, width }, context)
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
