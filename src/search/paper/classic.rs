//! Look-ups that stop at the first row within the radius: through tables, trees, or every row.

use std::ops::{ControlFlow, Range};

use super::copies::{Copies, Found, check_now_and_then, for_each_draw, in_ranges, within};
use super::source::{Hashing, Source};
use crate::base::{CallContext, Result, require};
use crate::search::{Hit, Request};
use crate::space::Rows;
use crate::tree::Forest;

/// Tables hashed at a time: enough for a matrix product, and few enough to stop early.
const TABLES_AT_ONCE: usize = 16;

pub(super) fn stretches(tables: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let end = tables.end;
    tables.step_by(TABLES_AT_ONCE).map(move |first| first..end.min(first + TABLES_AT_ONCE))
}

/// Which entries of a bucket are candidates, and how many of them may fail.
#[derive(Clone, Copy)]
pub(super) enum Candidates {
    /// Those whose key is the query's, as in the textbook: sharing its slot is not enough.
    SameKey,
    /// All, until so many live rows proved too far. Removed rows do not count towards that, since
    /// the planner's bound on giving up knows only of far rows.
    UpTo(usize),
}

/// Classic LSH on each drawn copy: the textbook's, or with a limit the decider's.
pub fn classic(
    request: Request,
    copies: Copies,
    drawn: &[i64],
    context: &CallContext,
) -> Result<Vec<Vec<Found>>> {
    let source = Source::of(&request, copies.set)?;
    require(copies.tables > 0, "a copy needs a table")?;
    let candidates = copies.limit.map_or(Candidates::SameKey, Candidates::UpTo);
    for_each_draw(&request, drawn, source.tables() / copies.tables, context, |copy, which| {
        let order = stretches(copy * copies.tables..(copy + 1) * copies.tables);
        first_hits(
            source,
            &request,
            which,
            request.queries.take(which)?,
            order,
            candidates,
            context,
        )
    })
}

/// Visits the tables in `order` for the queries numbered `which`, whose buckets are those of the
/// rows of `hashed`.
pub(super) fn first_hits(
    source: Source,
    request: &Request,
    which: &[usize],
    mut hashed: Rows,
    order: impl Iterator<Item = Range<usize>>,
    candidates: Candidates,
    context: &CallContext,
) -> Result<Vec<Found>> {
    let Source { metric, segment, hashing } = source;
    let tables = match hashing {
        Hashing::Tables(tables) => tables,
        Hashing::Trees(forest) => {
            let order: Vec<_> = order.flatten().collect();
            let first = |(at, &number)| {
                let point = forest.place(hashed.row(at));
                first_in_trees(source, forest, &order, &point, (request, number), context)
            };
            return which.iter().enumerate().map(first).collect();
        }
    };
    let key = |rows: &Rows, row, table| tables.family.keys(&rows.slice(row..row + 1), table);
    let mut results = vec![Found::NOTHING; which.len()];
    // For each row of `hashed`: its place in `which`, and the far rows that it has met.
    let mut open: Vec<_> = (0..which.len()).map(|place| (place, 0)).collect();
    let (mut buckets, mut read) = (Vec::new(), 0);
    for stretch in order {
        context.check()?;
        let slots = tables.slots(&hashed, stretch.clone());
        let mut still_open = Vec::with_capacity(open.len());
        'queries: for (at, slots) in slots.chunks(stretch.len()).enumerate() {
            let (place, far_rows) = &mut open[at];
            let (found, number) = (&mut results[*place], which[*place]);
            let (query, radius) = (request.queries.row(number), request.radii[number]);
            buckets.clear();
            tables.probe(stretch.start, slots, &mut buckets);
            source.prefetch(buckets.iter().map(|bucket| tables.bucket(bucket)));
            found.work += slots.len();
            for bucket in &buckets {
                for row in tables.bucket(bucket).iter().map(|&row| row as usize) {
                    (read, found.work) = (read + 1, found.work + 1);
                    check_now_and_then(read, context)?;
                    let is_candidate = |_: &Hit| {
                        let table = bucket.start / tables.rows();
                        matches!(candidates, Candidates::UpTo(_))
                            || key(&segment.rows, row, table) == key(&hashed, at, table)
                    };
                    let hit = within(metric, segment, row, query, radius);
                    if let Some(hit) = hit.filter(is_candidate) {
                        found.hit = hit;
                        continue 'queries;
                    }
                    *far_rows += usize::from(segment.is_live(row));
                    if matches!(candidates, Candidates::UpTo(limit) if *far_rows >= limit) {
                        found.finished = false;
                        continue 'queries;
                    }
                }
            }
            still_open.push(at);
        }
        if still_open.is_empty() {
            break;
        } else if still_open.len() < open.len() {
            hashed = hashed.take(&still_open)?;
            open = still_open.into_iter().map(|at| open[at]).collect();
        }
    }
    Ok(results)
}

/// Walks the `copies` in turn, from `point`, for the query of this `number`. Nothing bounds a tree's
/// work on every input, so no limit could be told from a miss, and the walk has none.
fn first_in_trees(
    Source { metric, segment, .. }: Source,
    forest: &Forest,
    copies: &[usize],
    point: &[f64],
    (request, number): (&Request, usize),
    context: &CallContext,
) -> Result<Found> {
    let (query, radius) = (request.queries.row(number), request.radii[number]);
    let (mut tests, mut read) = (0, 0);
    let mut read_row = |&row: &u32| {
        read += 1;
        let checked = check_now_and_then(read, context);
        let end = checked.map(|()| within(metric, segment, row as usize, query, radius));
        end.transpose().map_or(ControlFlow::Continue(()), ControlFlow::Break)
    };
    context.check()?;
    let walk = |&copy| {
        forest.walk(copy, point, &mut tests, |leaf| leaf.iter().try_for_each(&mut read_row))
    };
    let hit = copies.iter().try_for_each(walk).break_value().transpose()?;
    Ok(Found { hit: hit.unwrap_or(Hit::NONE), work: tests + read, finished: true })
}

/// The first live row within the radius, in the order stored. It reads no table.
pub fn first_in_scan(request: Request, context: &CallContext) -> Result<Vec<Vec<Found>>> {
    let scan = |number: usize| {
        let (query, mut found) = (request.queries.row(number), Found::NOTHING);
        for &segment in request.segments {
            for row in segment.live_rows() {
                check_now_and_then(found.work, context)?;
                found.work += 1;
                if let Some(hit) =
                    within(request.metric, segment, row, query, request.radii[number])
                {
                    return Ok(Found { hit, ..found });
                }
            }
        }
        Ok(found)
    };
    in_ranges(&request, context, |range| range.map(scan).collect())
}
