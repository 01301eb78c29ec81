//! Fair samplers on copies of tables: alone under a work limit, or several in a race.

use rand::RngExt;

use super::copies::{Copies, Found, check_now_and_then, for_each_draw};
use super::source::{Probe, Source};
use crate::base::{Allowance, CallContext, Key, Result, Rng, require, rng_stream};
use crate::search::{Pool, Request};
use crate::space::Row;

/// A pool is listed once its tries number this share of its entries.
const ENTRIES_A_TRY: usize = 4;

/// For each draw `i`, a race of the samplers on copies `i..i + racers`.
///
/// The racers take one whole try each in turn, until one accepts or the smallest pool is listed.
/// The limit is checked only between tries. So unless a racer's tables miss a row, the result is
/// uniform over the ball (see `Pool`), whoever wins and whenever.
pub fn fair(
    request: Request,
    copies: Copies,
    racers: usize,
    drawn: &[i64],
    key: &Key,
    context: &CallContext,
) -> Result<Vec<Vec<Found>>> {
    let source = Source::of(&request, copies.set)?;
    require(copies.tables > 0 && racers > 0, "a race needs a copy, and a copy a table")?;
    let count = (source.tables() / copies.tables).saturating_sub(racers - 1);
    let at_once = source.queries_at_once(request.queries);
    for_each_draw(&request, drawn, count, context, |copy, which| {
        let tables = copy * copies.tables..(copy + racers) * copies.tables;
        let mut results = Vec::with_capacity(which.len());
        for numbers in which.chunks(at_once) {
            let queries = request.queries.take(numbers)?;
            source.probe(&queries, tables.clone(), copies.tables, |at, probes| {
                context.check()?;
                let race = Race { source, limit: copies.limit.unwrap_or(usize::MAX), probes };
                let rng = rng_stream(key, numbers[at] * count + copy);
                results.push(race.run(
                    queries.row(at),
                    request.radii[numbers[at]],
                    rng,
                    context,
                )?);
                Ok(())
            })?;
        }
        Ok(results)
    })
}

struct Race<'a> {
    source: Source<'a>,
    limit: usize,
    /// One for each racer.
    probes: &'a [Probe<'a>],
}

impl Race<'_> {
    fn run(&self, query: Row, radius: f64, mut rng: Rng, context: &CallContext) -> Result<Found> {
        let (Source { metric, segment, .. }, limit) = (self.source, self.limit);
        let mut racers = Vec::new();
        for Probe { buckets, .. } in self.probes {
            let mut pool = Pool::default();
            pool.add_buckets(segment, buckets.iter().copied());
            racers.push((pool, buckets));
        }
        let probed =
            Found { work: self.probes.iter().map(|probe| probe.work).sum(), ..Found::NOTHING };
        let Some((smallest, buckets)) = racers.iter().min_by_key(|(pool, _)| pool.len()) else {
            return Ok(probed);
        };
        let tries = limit.min(smallest.len().div_ceil(ENTRIES_A_TRY) * racers.len());
        for (before, (pool, _)) in racers.iter().cycle().take(tries).enumerate() {
            check_now_and_then(before, context)?;
            if let Some(hit) = pool.try_once(metric, query, radius, &mut rng) {
                return Ok(Found { hit, work: probed.work + before + 1, finished: true });
            }
        }
        if tries + smallest.len() > limit {
            return Ok(Found { work: probed.work + tries, finished: false, ..probed });
        }
        let ball = self.source.ball(buckets, query, radius, &Allowance::default(), context)?;
        let pick = (!ball.is_empty()).then(|| rng.random_range(0..ball.len() as u64));
        let hit = pick.map_or(probed.hit, |pick| ball[pick as usize]);
        Ok(Found { hit, work: probed.work + tries + smallest.len(), finished: true })
    }
}
