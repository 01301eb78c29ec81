//! Scanning the vector screen: each tile is read once, for all the queries that may reach it.

use bytemuck::Zeroable;

use super::Target;
use super::axes::Limit;
use super::rounded::{BOX_AXES, FineCodes, FineQuery, Rounded, leading};
use super::tiles::ORDER_AXES;
use crate::base::{Result, Run};
use crate::kernel::{
    Bounds, Pass, TILE_ROWS, TileQueries, box_gaps, dot_products, level, scan_tile,
};
use crate::space::{Metric, Rows};

/// When radii narrow, each query first sees its nearest tile, then the next few, in these rounds.
const EARLY_ROUNDS: [usize; 3] = [1, 6, 48];

/// Tiles between two changes to the depths that the queries try first.
const REGROUP_EVERY: usize = 8;
/// Passes whose codes are on their way to the cache.
const AHEAD: usize = 6;

struct Sweep<'a, T> {
    screen: &'a Rounded,
    metric: Metric,
    target: &'a mut T,
    coarse: TileQueries<'a>,
    codes: FineCodes<'a>,
    fine: Vec<FineQuery>,
    /// The square of how far from each query a box may be.
    box_limits: Vec<f32>,
    passes: Vec<Pass>,
    waiting: Option<(usize, usize)>,
}

pub(super) fn scan(
    screen: &Rounded,
    metric: Metric,
    queries: &Rows,
    target: &mut impl Target,
    run: &Run,
) -> Result<()> {
    let len = queries.len();
    let (mut coarse, mut fine, mut points) =
        (TileQueries::new(&screen.depths), Vec::new(), Vec::new());
    let mut integers = vec![0; 4 * screen.groups()];
    let mut bounds = vec![Bounds::zeroed(); screen.depths.len()];
    screen.axes.project((0..len).map(|i| queries.row(i)), |projected| {
        projected.round(Limit::TileQuery, &mut integers, &screen.depths, &mut bounds);
        coarse.push(&integers, &bounds);
        fine.push(screen.fine_query(&projected));
        points.push(leading(&projected));
    });
    let early = if target.narrows() { nearest_tiles(screen, &points, run)? } else { Vec::new() };
    let (box_limits, passes, waiting) = (vec![0.0; len], vec![], None);
    let mut sweep = Sweep {
        screen,
        metric,
        target,
        coarse,
        codes: screen.fine_codes(),
        fine,
        box_limits,
        passes,
        waiting,
    };
    (0..len).for_each(|query| sweep.read_radius(query));

    let mut active = Vec::new();
    sweep.coarse.start_at(screen.depths.len() - 1);
    for visits in early.iter().flat_map(|round| round.chunk_by(|a, b| a.0 == b.0)) {
        run.check()?;
        active.clear();
        active.extend(visits.iter().map(|visit| visit.1));
        sweep.visit(visits[0].0 as usize, &active)?;
    }

    sweep.coarse.start_at(screen.first_depth);
    let mut seen = early.concat();
    seen.sort_unstable();
    let mut seen = seen.into_iter().peekable();
    let mut by_axis = vec![[0.0; 16]; len.div_ceil(16) * BOX_AXES];
    for (query, point) in points.iter().enumerate() {
        (0..BOX_AXES)
            .for_each(|axis| by_axis[query / 16 * BOX_AXES + axis][query % 16] = point[axis]);
    }
    let mut gaps = vec![[0.0; 16]; len.div_ceil(16)];
    let mut order = Vec::new();
    active.resize(len, 0);
    for (tile, sides) in screen.boxes.iter().enumerate() {
        if tile % REGROUP_EVERY == 0 {
            run.check()?;
            sweep.coarse.regroup(&mut order);
        }
        box_gaps(level(), sides, &by_axis, &mut gaps);
        let gaps = gaps.as_flattened_mut();
        while let Some((_, query)) = seen.next_if(|visit| visit.0 as usize == tile) {
            gaps[query as usize] = f32::NAN;
        }
        let mut count = 0;
        for &query in &order {
            active[count] = query;
            count += usize::from(gaps[query as usize] <= sweep.box_limits[query as usize]);
        }
        sweep.visit(tile, &active[..count])?;
    }
    sweep.offer_waiting(None)
}

/// For each early round, its (tile, query) pairs in order.
fn nearest_tiles(
    screen: &Rounded,
    points: &[[f32; ORDER_AXES]],
    run: &Run,
) -> Result<Vec<Vec<(u32, u32)>>> {
    let (centres, tiles) = (screen.centres.as_flattened(), screen.centres.len());
    let half_square = |centre: &[f64; ORDER_AXES]| centre.iter().map(|x| x * x / 2.0).sum();
    let half_squares: Vec<f64> = screen.centres.iter().map(half_square).collect();
    let mut rounds = vec![Vec::new(); EARLY_ROUNDS.len()];
    let (mut ranked, at_once) = (Vec::new(), ((1 << 16) / tiles.max(1)).max(8));
    for (piece, points) in points.chunks(at_once).enumerate() {
        run.check()?;
        let widened: Vec<f64> = points.as_flattened().iter().map(|&x| x.into()).collect();
        let mut dots = vec![0.0; points.len() * tiles];
        dot_products(level(), &widened, centres, ORDER_AXES, &mut dots);
        for (i, dots) in dots.chunks(tiles.max(1)).enumerate() {
            let own: f64 =
                widened[i * ORDER_AXES..][..ORDER_AXES].iter().map(|x| x * x / 2.0).sum();
            // Floats that are not negative order as their bits do.
            let key = |(tile, (dot, half)): (usize, (&f64, &f64))| {
                u64::from(((own + half - dot).abs() as f32).to_bits()) << 32 | tile as u64
            };
            ranked.clear();
            ranked.extend(dots.iter().zip(&half_squares).enumerate().map(key));
            let most = EARLY_ROUNDS[EARLY_ROUNDS.len() - 1].min(tiles);
            ranked.select_nth_unstable(most - 1);
            ranked[..most].sort_unstable();
            for (rank, &key) in ranked[..most].iter().enumerate() {
                let round = EARLY_ROUNDS.partition_point(|&end| end <= rank);
                rounds[round].push((key as u32, (piece * at_once + i) as u32));
            }
        }
    }
    rounds.iter_mut().for_each(|round| round.sort_unstable());
    Ok(rounds)
}

impl<T: Target> Sweep<'_, T> {
    fn read_radius(&mut self, query: usize) {
        let radius = self.screen.axes.reach(self.metric, self.target.radius(query));
        self.coarse.states[query].radius = radius;
        self.box_limits[query] = (radius + self.coarse.error(query)).powi(2);
    }

    fn visit(&mut self, tile: usize, active: &[u32]) -> Result<()> {
        let members = &self.screen.order[tile * TILE_ROWS..];
        let mut passes = std::mem::take(&mut self.passes);
        passes.clear();
        scan_tile(level(), self.screen.tile(tile), &mut self.coarse, active, &mut passes);
        if members.len() < TILE_ROWS {
            passes.retain(|pass| (pass.lane as usize) < members.len());
        }
        if self.target.narrows() {
            for passes in passes.chunk_by_mut(|a, b| a.query == b.query) {
                passes.sort_unstable_by(|a, b| a.estimate.total_cmp(&b.estimate));
            }
        }
        let pair = |pass: &Pass| (pass.query as usize, members[pass.lane as usize] as usize);
        // Many passes share a row or a query, and each is fetched once.
        let (mut fetched_lanes, mut fetched_query) = (0u128, None);
        let mut fetch = |this: &Self, pass: &Pass| {
            let (query, row) = pair(pass);
            if fetched_lanes >> pass.lane & 1 == 0 {
                fetched_lanes |= 1 << pass.lane;
                this.codes.expect(row);
            }
            if fetched_query.replace(query) != Some(query) {
                this.fine[query].expect();
            }
        };
        passes.iter().take(AHEAD).for_each(|pass| fetch(self, pass));
        for (i, pass) in passes.iter().enumerate() {
            passes.get(i + AHEAD).into_iter().for_each(|ahead| fetch(self, ahead));
            let (query, row) = pair(pass);
            // The radius may have narrowed since the tile was scanned.
            let radius = self.coarse.states[query].radius;
            let limit = radius + pass.errors;
            let beyond = pass.estimate > limit * limit;
            if !beyond && self.codes.admits(&self.fine[query], row, radius) {
                self.target.expect(query, row);
                self.offer_waiting(Some((query, row)))?;
            }
        }
        self.passes = passes;
        Ok(())
    }

    /// Offers each row one turn late, so that it has arrived in the cache.
    fn offer_waiting(&mut self, next: Option<(usize, usize)>) -> Result<()> {
        if let Some((query, row)) = std::mem::replace(&mut self.waiting, next) {
            self.target.offer(query, row)?;
            if self.target.narrows() {
                self.read_radius(query);
            }
        }
        Ok(())
    }
}
