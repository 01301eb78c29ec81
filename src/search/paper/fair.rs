//! Fair samplers on copies of tables: alone under a work limit, or several in a race.

use rand::RngExt;

use super::copies::{Copies, Found, Source, check_now_and_then, for_each_draw};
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
    let count = (source.tables.count() / copies.tables).saturating_sub(racers - 1);
    let at_once = source.tables.family.rows_at_once(request.queries);
    for_each_draw(&request, drawn, count, context, |copy, which| {
        let tables = copy * copies.tables..(copy + racers) * copies.tables;
        let mut results = Vec::with_capacity(which.len());
        for numbers in which.chunks(at_once) {
            let slots = source.tables.slots(&request.queries.take(numbers)?, tables.clone());
            for (&number, slots) in numbers.iter().zip(slots.chunks(tables.len())) {
                context.check()?;
                let race = Race { source, copies, first_table: tables.start, slots };
                let (query, radius) = (request.queries.row(number), request.radii[number]);
                results.push(race.run(
                    query,
                    radius,
                    rng_stream(key, number * count + copy),
                    context,
                )?);
            }
        }
        Ok(results)
    })
}

struct Race<'a> {
    source: Source<'a>,
    copies: Copies,
    first_table: usize,
    /// The query's slots in every racer's tables.
    slots: &'a [u32],
}

impl Race<'_> {
    fn run(&self, query: Row, radius: f64, mut rng: Rng, context: &CallContext) -> Result<Found> {
        let (Source { metric, segment, tables }, limit) =
            (self.source, self.copies.limit.unwrap_or(usize::MAX));
        let mut racers = Vec::new();
        for (racer, slots) in self.slots.chunks(self.copies.tables).enumerate() {
            let (mut pool, mut buckets) = (Pool::default(), Vec::new());
            tables.probe(self.first_table + racer * slots.len(), slots, &mut buckets);
            pool.add_buckets(segment, tables, &buckets);
            racers.push((pool, buckets));
        }
        let probed = Found { work: self.slots.len(), ..Found::NOTHING };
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
