//! Scanning the vector screen: each tile is read once, for all the queries that may reach it.

use bytemuck::Zeroable;

use super::axes::Limit;
use super::depth_tuner::DepthTuner;
use super::fine::{FineCodes, FineQuery};
use super::shells::{Lengths, cosine_radius, spread_widely};
use super::tiles::{BAND_TILES, ORDER_AXES};
use super::visits::{Positions, Visit, nearest_tiles};
use super::{TileScreen, leading};
use crate::base::{CallContext, Result};
use crate::kernel::{Bounds, Cascade, Pass, TILE_ROWS, TileQueries, level};
use crate::screen::{Nearest, Target};
use crate::space::{Metric, Rows};

/// Boxes that spare under one query in this many are then tried only on one tile in `RETRY_BOXES`.
const POOR_BOXES: usize = 16;
const RETRY_BOXES: usize = 32;
/// The axes along which a query's distance from a band is measured.
const BAND_AXES: usize = 32;
/// For fewer queries, boxes and learning cost little beside reading a tile.
const SMALL_BATCH: usize = 64;
/// Passes whose fine codes, and whose rows, are on their way to the cache.
const CODES_AHEAD: usize = 6;
const ROWS_AHEAD: usize = 2;

struct Sweep<'a, T> {
    screen: &'a TileScreen,
    metric: Metric,
    target: &'a mut T,
    fine: Vec<FineQuery>,
    /// In the units of the axes.
    radii: Vec<f32>,
    /// The square of how far from each query a box may be.
    box_limits: Vec<f32>,
    cascade: Cascade<'a>,
    passes: Vec<Pass>,
    /// For inner products. The `metric` is then cosine.
    shell: Option<Shell<'a>>,
}

struct Shell<'a> {
    of_tiles: &'a [Lengths],
    /// Those that the queries' radii were last read for.
    present: Option<Lengths>,
    query_lengths: Vec<f64>,
    /// The queries that no row from here on can answer.
    done: usize,
}

pub fn scan(
    screen: &TileScreen,
    metric: Metric,
    queries: &Rows,
    target: &mut impl Target,
    context: &CallContext,
) -> Result<()> {
    let len = queries.len();
    let (mut coarse, mut fine, mut points) =
        (TileQueries::new(&screen.depths, len), Vec::new(), Vec::new());
    let mut integers = vec![0; 4 * screen.groups()];
    let mut bounds = vec![Bounds::zeroed(); screen.depths.len()];
    screen.axes.project((0..len).map(|i| queries.row(i)), |projected| {
        projected.round(Limit::TileQuery, &mut integers, &screen.depths, &mut bounds);
        coarse.push(&integers, &bounds);
        fine.extend(screen.fine.as_ref().map(|codes| codes.query(&projected)));
        points.push(leading(&projected));
    });
    let shell = screen.shells().filter(|_| metric.is_product()).map(|of_tiles| {
        let query_lengths = (0..len).map(|query| queries.row(query).length()).collect();
        Shell { of_tiles, present: None, query_lengths, done: 0 }
    });
    let longest_first = shell.as_ref().is_some_and(|shell| spread_widely(shell.of_tiles));
    let mut sweep = Sweep {
        screen,
        metric: if shell.is_some() { Metric::Cosine } else { metric },
        shell,
        target,
        cascade: Cascade::new(level(), coarse),
        fine,
        radii: vec![0.0; len],
        box_limits: vec![0.0; len],
        passes: vec![],
    };
    (0..len).for_each(|query| sweep.read_radius(query));
    let mut seen = Vec::new();
    if sweep.target.nearest().is_some() && !longest_first {
        for round in nearest_tiles(screen, &points, context)? {
            sweep.visit_early(&round, context)?;
            seen.extend(round);
        }
        seen.sort();
    }
    sweep.visit_all(Positions::new(&points), &seen, context)
}

impl<T: Target> Sweep<'_, T> {
    /// `visits` are in order. Near tiles need the whole code, so their tests start at its end.
    fn visit_early(&mut self, visits: &[Visit], context: &CallContext) -> Result<()> {
        let (mut active, depth) = (Vec::new(), self.screen.depths.len() - 1);
        for visits in visits.chunk_by(|a, b| a.tile() == b.tile()) {
            context.check()?;
            let tile = visits[0].tile();
            active.clear();
            active.extend(visits.iter().map(|visit| visit.query()));
            if let Some(shell) = &mut self.shell {
                shell.present = Some(shell.of_tiles[tile]);
                active.iter().for_each(|&query| self.read_radius(query as usize));
            }
            self.cascade.queries.sort_by_scale(&mut active);
            let _ = self.cascade.start(self.screen.tile(tile), depth, &active);
            self.settle(tile)?;
        }
        self.shell.iter_mut().for_each(|shell| shell.present = None);
        Ok(())
    }

    /// Visits every tile with the queries that reach its box and have not `seen` it.
    fn visit_all(
        &mut self,
        mut positions: Positions,
        mut seen: &[Visit],
        context: &CallContext,
    ) -> Result<()> {
        let (screen, len) = (self.screen, self.radii.len());
        let mut active: Vec<_> = (0..len as u32).collect();
        self.cascade.queries.sort_by_scale(&mut active);
        let mut tuner = DepthTuner::new(active.clone(), &screen.depths, screen.first_depth);
        let (mut boxes_pay, small) = (true, len < SMALL_BATCH);
        let first = self.target.first_position() / (BAND_TILES * TILE_ROWS) * BAND_TILES;
        for (tile, sides) in screen.boxes.iter().enumerate().skip(first) {
            let done = self.enter_shell(tile);
            if done == len {
                break;
            }
            if tile % BAND_TILES == 0 {
                context.check()?;
                let band = &screen.centres[tile..screen.centres.len().min(tile + BAND_TILES)];
                tuner.regroup(positions.gaps(&middle(band)), &self.box_limits);
            }
            let boxed = boxes_pay || tile % RETRY_BOXES == 0;
            let (seen_here, later) =
                seen.split_at(seen.iter().take_while(|visit| visit.tile() == tile).count());
            let gaps = (boxed || done > 0 || !seen_here.is_empty()).then(|| {
                let gaps = positions.gaps(if boxed { sides } else { &[] });
                seen_here.iter().for_each(|visit| gaps[visit.query() as usize] = f32::NAN);
                &*gaps
            });
            let mut spared = 0;
            for (depth, queries) in tuner.order.runs() {
                let queries = if let Some(gaps) = gaps {
                    let mut count = 0;
                    for &query in queries {
                        active[count] = query;
                        count +=
                            usize::from(gaps[query as usize] <= self.box_limits[query as usize]);
                    }
                    spared += queries.len() - count;
                    &active[..count]
                } else {
                    queries
                };
                let survivors = self.cascade.start(screen.tile(tile), depth, queries);
                if small || tile % BAND_TILES == 0 {
                    tuner.classes.observe(queries, survivors);
                }
            }
            if boxed {
                boxes_pay = small || (spared - seen_here.len()) * POOR_BOXES >= len;
            }
            seen = later;
            self.settle(tile)?;
        }
        Ok(())
    }

    /// Returns how many queries are done.
    #[inline]
    fn enter_shell(&mut self, tile: usize) -> usize {
        let Some(shell) = &mut self.shell else { return 0 };
        if shell.present.replace(shell.of_tiles[tile]) == shell.present {
            return shell.done;
        }
        (0..self.radii.len()).for_each(|query| self.read_radius(query));
        let done = self.box_limits.iter().filter(|&&limit| limit < 0.0).count();
        self.shell.iter_mut().for_each(|shell| shell.done = done);
        done
    }

    fn read_radius(&mut self, query: usize) {
        let mut wanted = self.target.radius(query);
        if let Some(Shell { present, query_lengths, .. }) = &self.shell {
            let in_shell = |lengths| cosine_radius(wanted, query_lengths[query], lengths);
            wanted = present.map_or(f64::INFINITY, in_shell);
        }
        let radius = self.screen.axes.reach(self.metric, wanted.max(0.0));
        self.radii[query] = radius;
        self.cascade.queries.set_radius(query, radius);
        self.box_limits[query] =
            if wanted < 0.0 { -1.0 } else { self.cascade.queries.reach(query).powi(2) };
    }

    /// Offers the tile's passes, and forgets them.
    fn settle(&mut self, tile: usize) -> Result<()> {
        self.cascade.finish(self.screen.tile(tile), &mut self.passes);
        if self.passes.is_empty() {
            return Ok(());
        }
        let members = &self.screen.order[tile * TILE_ROWS..];
        let mut passes = std::mem::take(&mut self.passes);
        if members.len() < TILE_ROWS {
            passes.retain(|pass| (pass.lane as usize) < members.len());
        }
        if let Some(Nearest { k, .. }) = self.target.nearest() {
            self.find_radii(k, members, &mut passes)?;
        }
        if let Some(codes) = &self.screen.fine {
            self.refine(codes, members, &mut passes);
        }
        if self.target.nearest().is_some() {
            for passes in passes.chunk_by_mut(|a, b| a.query == b.query) {
                passes.sort_unstable_by_key(likelihood);
            }
        }
        self.offer(members, &passes)?;
        passes.clear();
        self.passes = passes;
        Ok(())
    }

    /// A query without a radius passes every row. Its `count` likeliest give it one, which then
    /// spares most of the others.
    fn find_radii(&mut self, count: usize, members: &[u32], passes: &mut Vec<Pass>) -> Result<()> {
        let (mut done, mut kept) = (0, 0);
        while let Some(&Pass { query, .. }) = passes.get(done) {
            let end = done + passes[done..].iter().take_while(|pass| pass.query == query).count();
            if self.radii[query as usize].is_infinite() && end - done > count {
                let likeliest = passes[done..end].select_nth_unstable_by_key(count, likelihood).0;
                self.offer(members, likeliest)?;
                done += count;
            }
            for i in done..end {
                passes[kept] = passes[i];
                kept += usize::from(self.allows(&passes[kept]));
            }
            done = end;
        }
        passes.truncate(kept);
        Ok(())
    }

    fn allows(&self, pass: &Pass) -> bool {
        pass.estimate.allows(self.radii[pass.query as usize])
    }

    /// Keeps the passes that their fine codes allow, with the finer estimates.
    fn refine(&self, codes: &FineCodes, members: &[u32], passes: &mut Vec<Pass>) {
        let (mut fetched, mut kept) = (Fetched::default(), 0);
        let mut fetch = |pass: &Pass| {
            let (query, lane) = fetched.news(pass);
            query.into_iter().for_each(|query| self.fine[query].prefetch());
            lane.into_iter().for_each(|lane| codes.prefetch(members[lane] as usize));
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
        let (mut fetched, narrows) = (Fetched::default(), self.target.nearest().is_some());
        let mut fetch = |this: &Self, pass: &Pass| {
            if !narrows || this.allows(pass) {
                let (query, lane) = fetched.news(pass);
                query.into_iter().for_each(|query| this.target.prefetch_query(query));
                lane.into_iter().for_each(|lane| this.target.prefetch_row(members[lane] as usize));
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

/// The mean of some tiles' centres, as a box with no width.
fn middle(centres: &[[f64; ORDER_AXES]]) -> [[f32; 2]; BAND_AXES] {
    let mut sums = [0.0; BAND_AXES];
    for centre in centres {
        sums.iter_mut().zip(centre).for_each(|(sum, x)| *sum += x);
    }
    let share = 1.0 / centres.len() as f64;
    sums.map(|sum| [(sum * share) as f32; 2])
}

/// Least for the nearest estimate. Those below 0 are in reverse, which does no harm.
fn likelihood(pass: &Pass) -> i32 {
    pass.estimate.square.to_bits() as i32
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
