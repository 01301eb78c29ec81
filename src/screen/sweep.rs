//! Scanning the vector screen: each tile is read once, for all the queries that may reach it.

use bytemuck::Zeroable;

use super::Target;
use super::axes::Limit;
use super::fine::{FineCodes, FineQuery};
use super::rounded::{BOX_AXES, Rounded, leading};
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
/// Passes whose fine codes, and whose rows, are on their way to the cache.
const CODES_AHEAD: usize = 6;
const ROWS_AHEAD: usize = 2;

struct Sweep<'a, T> {
    screen: &'a Rounded,
    metric: Metric,
    target: &'a mut T,
    coarse: TileQueries<'a>,
    fine: Vec<FineQuery>,
    /// The square of how far from each query a box may be.
    box_limits: Vec<f32>,
    passes: Vec<Pass>,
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
        fine.extend(screen.fine.as_ref().map(|codes| codes.query(&projected)));
        points.push(leading(&projected));
    });
    let early = if target.narrows() { nearest_tiles(screen, &points, run)? } else { Vec::new() };
    let (box_limits, passes) = (vec![0.0; len], vec![]);
    let mut sweep = Sweep { screen, metric, target, coarse, fine, box_limits, passes };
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
    Ok(())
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
        if let Some(codes) = &self.screen.fine {
            self.refine(codes, members, &mut passes);
        }
        if self.target.narrows() {
            for passes in passes.chunk_by_mut(|a, b| a.query == b.query) {
                passes.sort_unstable_by_key(|pass| pass.estimate.square.to_bits() as i32);
            }
        }
        self.offer(members, &passes)?;
        self.passes = passes;
        Ok(())
    }

    fn allows(&self, pass: &Pass) -> bool {
        pass.estimate.allows(self.coarse.states[pass.query as usize].radius)
    }

    /// Keeps the passes that their fine codes allow, with the finer estimates.
    fn refine(&self, codes: &FineCodes, members: &[u32], passes: &mut Vec<Pass>) {
        let (mut fetched, mut kept) = (Fetched::default(), 0);
        let mut fetch = |pass: &Pass| {
            let (query, lane) = fetched.news(pass);
            query.into_iter().for_each(|query| self.fine[query].expect());
            lane.into_iter().for_each(|lane| codes.expect(members[lane] as usize));
        };
        passes.iter().take(CODES_AHEAD).for_each(&mut fetch);
        for i in 0..passes.len() {
            passes.get(i + CODES_AHEAD).into_iter().for_each(&mut fetch);
            let Pass { query, lane, .. } = passes[i];
            let estimate =
                codes.estimate(&self.fine[query as usize], members[lane as usize] as usize);
            passes[kept] = Pass { query, lane, estimate };
            kept += usize::from(self.allows(&passes[kept]));
        }
        passes.truncate(kept);
    }

    fn offer(&mut self, members: &[u32], passes: &[Pass]) -> Result<()> {
        let (mut fetched, narrows) = (Fetched::default(), self.target.narrows());
        let mut fetch = |this: &Self, pass: &Pass| {
            if !narrows || this.allows(pass) {
                let (query, lane) = fetched.news(pass);
                query.into_iter().for_each(|query| this.target.expect_query(query));
                lane.into_iter().for_each(|lane| this.target.expect_row(members[lane] as usize));
            }
        };
        passes.iter().take(ROWS_AHEAD).for_each(|pass| fetch(self, pass));
        for (i, pass) in passes.iter().enumerate() {
            passes.get(i + ROWS_AHEAD).into_iter().for_each(|ahead| fetch(self, ahead));
            // The radius may have narrowed since the tile was scanned.
            if !narrows || self.allows(pass) {
                let query = pass.query as usize;
                let before = self.target.radius(query);
                self.target.offer(query, members[pass.lane as usize] as usize)?;
                if self.target.radius(query) < before {
                    self.read_radius(query);
                }
            }
        }
        Ok(())
    }
}

/// Many passes of a tile share a query or a row, and each is fetched once.
#[derive(Default)]
struct Fetched {
    query: Option<u32>,
    lanes: u128,
}

impl Fetched {
    /// The pass's query and its lane, each unless an earlier pass had it.
    #[inline]
    fn news(&mut self, pass: &Pass) -> (Option<usize>, Option<usize>) {
        let query = self.query.replace(pass.query) != Some(pass.query);
        let lane = self.lanes >> pass.lane & 1 == 0;
        self.lanes |= 1 << pass.lane;
        (query.then_some(pass.query as usize), lane.then_some(pass.lane as usize))
    }
}
