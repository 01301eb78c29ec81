//! Lloyd's k-means on samples of the rows' bytes. Only speed depends on how well this goes.

use rand::RngExt;

use super::cell_count;
use super::centres::{Centres, Points};
use super::grid::Grid;
use crate::base::{CallContext, Result, Rng, try_vec};
use crate::kernel::level;
use crate::kernel::strips::round_stage;
use crate::screen::vectors::{Point, order_points};

/// The rows drawn for each centre, round by round. Early rounds only need to be roughly right.
const DRAWS: [usize; 8] = [12, 12, 16, 16, 24, 32, 48, 64];
/// Unlike a search for the nearest with a factor c, one within a radius hardly gains from more rounds.
const ROUNDS_FOR_RADIUS: usize = 5;

/// The bytes of the centres, for the stages that centres have.
pub(super) fn train(
    grid: &Grid,
    rows: Points,
    radius: Option<f64>,
    rng: &mut Rng,
    context: &CallContext,
) -> Result<Vec<i8>> {
    let (width, count) = (grid.shape.centre_axes(), cell_count(rows.len()));
    let rounds = if radius.is_some() { ROUNDS_FOR_RADIUS } else { DRAWS.len() };
    let mut draw = || &rows.get(rng.random_range(0..rows.len() as u64) as usize)[..width];
    let mut centres = try_vec(count * width)?;
    (0..count).for_each(|_| centres.extend(draw()));
    for (round, draws) in DRAWS.into_iter().take(rounds).enumerate().filter(|_| count > 1) {
        let sample: Vec<_> = (0..draws * count).map(|_| draw()).collect();
        let members = Centres::new(grid, &mut centres, context)?.assign(
            grid,
            sample.len(),
            |i| sample[i],
            context,
        )?;
        let (mut sums, mut sizes) = (vec![0i32; count * width], vec![0; count]);
        for (member, bytes) in members.iter().zip(&sample) {
            let sums = &mut sums[member.cell as usize * width..];
            sums.iter_mut().zip(*bytes).for_each(|(sum, &byte)| *sum += i32::from(byte));
            sizes[member.cell as usize] += 1;
        }
        let mut mean = vec![0.0; width];
        for ((centre, sums), size) in
            centres.chunks_exact_mut(width).zip(sums.chunks_exact(width)).zip(sizes)
        {
            // A centre with few rows starts again from a random one, which is likely in a large cell.
            if size <= draws / 6 && round + 2 < rounds {
                centre.copy_from_slice(draw());
            } else if size > 0 {
                mean.iter_mut().zip(sums).for_each(|(mean, &sum)| *mean = sum as f32);
                for span in grid.shape.spans().take(grid.shape.centre_stages) {
                    round_stage(
                        level(),
                        &mut mean[span.clone()],
                        1.0 / size as f32,
                        &mut centre[span],
                    );
                }
            }
        }
    }
    near_ones_together(grid, Points { bytes: &centres, width }, context)
}

/// Reorders the centres, so that the cells that a query visits share few strips of centres and lie
/// together in memory.
fn near_ones_together(grid: &Grid, centres: Points, context: &CallContext) -> Result<Vec<i8>> {
    let stages = grid.shape.spans().zip(grid.weights.iter());
    let steps: Vec<_> =
        stages.flat_map(|(span, &weight)| span.map(move |_| (weight as f32).sqrt())).collect();
    let point = |centre| {
        let mut point: Point = [0.0; _];
        for ((x, &byte), step) in point.iter_mut().zip(centres.get(centre)).zip(&steps) {
            *x = f32::from(byte) * step;
        }
        point
    };
    let order = order_points(&(0..centres.len()).map(point).collect::<Vec<_>>(), context)?;
    Ok(order.iter().flat_map(|&centre| centres.get(centre as usize)).copied().collect())
}
