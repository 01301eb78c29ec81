//! Which queries visit which tile, and when.

use super::TileScreen;
use super::tiles::{ORDER_AXES, Point};
use crate::base::{CallContext, Result};
use crate::kernel::{box_gaps, dot_products, level};

/// When radii narrow, each query first sees its nearest tile, then the next few, in these rounds.
const EARLY_ROUNDS: [usize; 3] = [1, 4, 32];

/// The queries' leading coordinates, laid out to be measured against a box.
pub(super) struct Positions {
    /// `[query / 16][axis][query % 16]`
    by_axis: Vec<[[f32; 16]; ORDER_AXES]>,
    gaps: Vec<[f32; 16]>,
}

impl Positions {
    pub fn new(points: &[Point]) -> Self {
        let mut by_axis = vec![[[0.0; 16]; ORDER_AXES]; points.len().div_ceil(16)];
        for (query, point) in points.iter().enumerate() {
            by_axis[query / 16].iter_mut().zip(point).for_each(|(axis, &x)| axis[query % 16] = x);
        }
        Self { gaps: vec![[0.0; 16]; by_axis.len()], by_axis }
    }

    /// The square of each query's distance from a box along the first few axes.
    pub fn gaps(&mut self, sides: &[[f32; 2]]) -> &mut [f32] {
        box_gaps(level(), sides, self.by_axis.as_flattened(), &mut self.gaps);
        self.gaps.as_flattened_mut()
    }
}

/// A tile and a query, which sort in that order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Visit(u64);

impl Visit {
    pub fn tile(self) -> usize {
        (self.0 >> 32) as usize
    }

    pub fn query(self) -> u32 {
        self.0 as u32
    }
}

/// For each early round, its visits in order.
pub(super) fn nearest_tiles(
    screen: &TileScreen,
    points: &[Point],
    context: &CallContext,
) -> Result<[Vec<Visit>; 3]> {
    let (centres, tiles) = (screen.centres.as_flattened(), screen.centres.len());
    let half_square = |point: &[f64]| point.iter().map(|x| x * x / 2.0).sum::<f64>();
    let half_squares: Vec<_> = screen.centres.iter().map(|centre| half_square(centre)).collect();
    let mut rounds = EARLY_ROUNDS.map(|_| Vec::new());
    let (mut ranked, at_once) = (Vec::new(), ((1 << 16) / tiles.max(1)).max(8));
    for (piece, points) in points.chunks(at_once).enumerate() {
        context.check()?;
        let widened: Vec<f64> = points.as_flattened().iter().map(|&x| x.into()).collect();
        let mut dots = vec![0.0; points.len() * tiles];
        dot_products(level(), &widened, centres, ORDER_AXES, &mut dots);
        for (i, dots) in dots.chunks(tiles.max(1)).enumerate() {
            let own = half_square(&widened[i * ORDER_AXES..][..ORDER_AXES]);
            // Floats that are not negative order as their bits do.
            let key = |(tile, (dot, half)): (usize, (&f64, &f64))| {
                u64::from(((own + half - dot).abs() as f32).to_bits()) << 32 | tile as u64
            };
            ranked.clear();
            ranked.extend(dots.iter().zip(&half_squares).enumerate().map(key));
            let most = EARLY_ROUNDS[2].min(tiles);
            ranked.select_nth_unstable(most - 1);
            ranked[..most].sort_unstable();
            for (rank, &key) in ranked[..most].iter().enumerate() {
                let round = EARLY_ROUNDS.partition_point(|&end| end <= rank);
                rounds[round].push(Visit(key << 32 | (piece * at_once + i) as u64));
            }
        }
    }
    rounds.iter_mut().for_each(|round| round.sort_unstable());
    Ok(rounds)
}
