//! The self-join: every two stored rows within a radius of each other.
//!
//! Equal rows are collapsed first. The distinct rows are then numbered in the order in which a scan
//! meets them, and each is asked only about those with higher numbers. So each pair is looked at
//! once, and a scan can start where its queries lie. Where not all pairs are wanted, the rows of
//! crowds (`crowds.rs`) are not asked at all.

mod crowds;
mod greedy;

pub use crowds::crowded;
pub use greedy::{Link, duplicates};

use super::collector::{Collector, Goal, Later};
use super::distinct::{Distinct, Ranks, in_batches};
use super::measure::{self, Start};
use super::route::{self, Route, Task};
use super::union_find::UnionFind;
use super::{Answer, BATCH, Hit, Request, check_segments};
use crate::base::{Allowance, Buffer, CallContext, Error, Result, require, try_vec};
use crate::lists::Lists;
use crate::space::{Metric, Row};
use crate::store::Segment;

struct Join<'a> {
    metric: Metric,
    radius: f64,
    /// From the last segment to the first, so that small ones ask and large ones answer.
    parts: Vec<Distinct<'a>>,
    /// The number of each part's first class, and then the count of all classes.
    offsets: Vec<usize>,
    /// Each part's segment with only its distinct rows, which have their numbers as ids.
    numbered: Vec<Segment>,
    /// Whether a part is numbered in the order of its screen, or else of its rows.
    by_screen: Vec<bool>,
}

impl<'a> Join<'a> {
    fn new(
        metric: Metric,
        segments: &[&'a Segment],
        radius: f64,
        context: &CallContext,
    ) -> Result<Self> {
        check_segments(metric, segments)?;
        let mut join = Self {
            metric,
            radius,
            parts: vec![],
            offsets: vec![0],
            numbered: vec![],
            by_screen: vec![],
        };
        for &segment in segments.iter().rev() {
            let route = route::choose(metric, segment, Task::Balls(BATCH));
            let looks_up = matches!(route, Route::Tables(lookup) if radius <= lookup.tables.radius);
            // Where a segment has both, they are in the same order.
            let listed = segment.lists.as_ref().map(Lists::order);
            let screened = segment.screen_order()?;
            let order = screened.as_deref().or(listed).filter(|_| !looks_up);
            let (part, offset) = (Distinct::new(segment, order, context)?, join.classes());
            let mut numbers = Buffer::zeroed(segment.len())?;
            (offset as i64..)
                .zip(&part.rows)
                .for_each(|(number, &row)| numbers[row as usize] = number);
            let mut numbered = segment.only(part.rows.iter().map(|&row| row as usize))?;
            numbered.ids = numbers.freeze();
            join.offsets.push(offset + part.rows.len());
            join.numbered.push(numbered);
            join.by_screen.push(order.is_some());
            join.parts.push(part);
        }
        Ok(join)
    }

    fn classes(&self) -> usize {
        self.offsets[self.offsets.len() - 1]
    }

    fn class(&self, number: usize) -> (&Distinct<'a>, usize) {
        let part = self.offsets.partition_point(|&offset| offset <= number) - 1;
        (&self.parts[part], number - self.offsets[part])
    }

    fn row(&self, number: usize) -> Row<'a> {
        let (part, class) = self.class(number);
        part.segment.rows.row(part.rows[class] as usize)
    }

    /// The ids of the rows in the class with this number.
    fn ids(&self, number: usize) -> impl Iterator<Item = i64> + Clone {
        let (part, class) = self.class(number);
        part.ids(class)
    }

    /// The distance between the rows of a class, if there are two and it is within the radius. Only
    /// under the inner product is it not 0.
    fn between_copies(&self, number: usize) -> Option<f64> {
        self.ids(number).nth(1)?;
        let row = self.row(number);
        Some(self.metric.distance(row, row)).filter(|&distance| distance <= self.radius)
    }

    /// All the classes within the radius of each of these, which may include itself.
    fn balls(&self, numbers: &[usize], context: &CallContext) -> Result<Vec<Answer>> {
        let rows = numbers.iter().map(|&number| self.row(number));
        let request = Request {
            metric: self.metric,
            segments: &self.numbered.iter().collect::<Vec<_>>(),
            queries: &self.numbered[0].rows.gather(rows)?,
            radii: &vec![self.radius; numbers.len()],
            excluded: &[],
        };
        let allowance = Allowance::default();
        let batches = context.map(context.split(numbers.len(), 16, BATCH), |batch| {
            let (queries, radii) = (&request.queries.slice(batch.clone()), &request.radii[batch]);
            Request { queries, radii, ..request }.collect(Goal::All, &allowance, context)
        })?;
        Ok(batches.into_iter().flatten().collect())
    }

    /// In batches, each class's number and the later classes within the radius, once `trim` has seen
    /// them. With `components` they are joined there and not returned. The classes that are marked
    /// `unasked` come after all others, and no pair of two of them is found.
    fn run(
        &self,
        unasked: &[bool],
        components: Option<&UnionFind>,
        trim: impl Fn(usize, &mut Vec<Hit>) + Sync,
        context: &CallContext,
    ) -> Result<Vec<Vec<(usize, Answer)>>> {
        let allowance = Allowance::default();
        let first_unasked = |ends: &[usize]| unasked.get(ends[0]..ends[1])?.iter().position(|&x| x);
        let firsts_unasked: Vec<_> = self.offsets.windows(2).map(first_unasked).collect();
        in_batches(&self.parts, BATCH, context, |own, batch| {
            let numbers = batch.clone().map(|class| self.offsets[own] + class);
            let numbers: Vec<_> = numbers.filter(|&at| unasked.get(at) != Some(&true)).collect();
            let rows = numbers.iter().map(|&number| self.row(number));
            let queries = self.numbered[own].rows.gather(rows)?;
            let later = Later { numbers: &numbers, unasked, components };
            let radii = vec![self.radius; numbers.len()];
            let mut collector = Collector::new(Goal::Later(later), &radii, &[], &allowance);
            for (part, segment) in self.numbered.iter().enumerate() {
                let first_later =
                    (part >= own).then_some(if part == own { batch.start } else { 0 });
                let first = first_later.into_iter().chain(firsts_unasked[part]).min();
                let Some(&position) = first.and_then(|at| self.parts[part].positions.get(at))
                else {
                    continue;
                };
                let start = if self.by_screen[part] {
                    Start { position: position as usize, row: 0 }
                } else {
                    Start { position: 0, row: position as usize }
                };
                measure::search(self.metric, &[segment], &queries, start, &mut collector, context)?;
            }
            let answers = collector.finish(context)?;
            let mut answers: Vec<_> = numbers.iter().copied().zip(answers).collect();
            answers.iter_mut().for_each(|(number, answer)| trim(*number, &mut answer.hits));
            Ok(if components.is_some() { Vec::new() } else { answers })
        })
    }
}

/// `segment` with only the first of each set of equal rows, which all have the same neighbours.
pub fn distinct(segment: &Segment, context: &CallContext) -> Result<Segment> {
    segment.only(Distinct::new(segment, None, context)?.rows.into_iter().map(|row| row as usize))
}

/// The distance of each pair of live ids if it is at most `radius`, and else some number above that.
pub fn distances(
    metric: Metric,
    segments: &[&Segment],
    [lefts, rights]: [&[i64]; 2],
    radius: f64,
    context: &CallContext,
) -> Result<Vec<f64>> {
    check_segments(metric, segments)?;
    require(lefts.len() == rights.len(), "there must be a right id for each left one")?;
    let row = |id: i64| {
        let found = segments.iter().find_map(|segment| Some(segment.rows.row(segment.find(id)?)));
        found.ok_or_else(|| Error::Invalid(format!("id {id} is not in the index")))
    };
    let mut distances = Allowance::default().filled(lefts.len(), 0.0)?;
    context.map(distances.chunks_mut(BATCH).enumerate().collect(), |(batch, out)| {
        (batch * BATCH..).zip(out).try_for_each(|(at, distance)| {
            *distance = metric.distance_up_to(row(lefts[at])?, row(rights[at])?, radius);
            Ok(())
        })
    })?;
    Ok(distances)
}

/// Pairs of ids, sorted by left, then distance, then right. Left is below right.
pub struct Pairs {
    /// The live ids, ascending, and how many pairs have each on their left.
    pub ids: Vec<i64>,
    pub counts: Vec<usize>,
    pub rights: Vec<Hit>,
}

pub fn pairs(
    metric: Metric,
    segments: &[&Segment],
    radius: f64,
    context: &CallContext,
) -> Result<Pairs> {
    let join = Join::new(metric, segments, radius, context)?;
    let (answers, ranks) = (join.run(&[], None, |_, _| (), context)?, Ranks::new(segments)?);
    let mut sizes = try_vec(join.classes())?;
    sizes.extend((0..join.classes()).map(|number| join.ids(number).count()));
    let classes = || answers.iter().flatten().map(|(own, answer)| (*own, answer));
    let count = |(own, answer): (usize, &Answer)| {
        let others: usize = answer.hits.iter().map(|hit| sizes[hit.id as usize]).sum();
        let copies = join.between_copies(own).map_or(0, |_| sizes[own] * (sizes[own] - 1) / 2);
        sizes[own] * others + copies
    };
    // Copies multiply the pairs, so make sure that they fit before going through them.
    let total = classes().map(count).fold(0, usize::saturating_add);
    let mut rights = Allowance::default().filled(total, Hit::NONE)?;
    let each_pair = |take: &mut dyn FnMut(usize, Hit)| -> Result<()> {
        let mut taken = 0usize;
        let mut pair = |a: i64, b: i64, distance: f64| {
            take(ranks.of(a.min(b)), Hit { distance, id: a.max(b) });
            taken += 1;
            if taken.is_multiple_of(1 << 16) { context.check() } else { Ok(()) }
        };
        for (own, answer) in classes() {
            let (mut copies, apart) = (join.ids(own), join.between_copies(own));
            while let Some(id) = copies.next() {
                if let Some(distance) = apart {
                    copies.clone().try_for_each(|copy| pair(id, copy, distance))?;
                }
                for hit in &answer.hits {
                    join.ids(hit.id as usize)
                        .try_for_each(|other| pair(id, other, hit.distance))?;
                }
            }
        }
        Ok(())
    };
    // A counting sort by the left id.
    let mut counts = try_vec(ranks.0.len())?;
    counts.resize(ranks.0.len(), 0);
    each_pair(&mut |left, _| counts[left] += 1)?;
    let mut ends = try_vec(counts.len())?;
    ends.extend(counts.iter().scan(0, |sum, count| Some(std::mem::replace(sum, *sum + count))));
    each_pair(&mut |left, hit| {
        rights[ends[left]] = hit;
        ends[left] += 1;
    })?;
    for (&end, &count) in ends.iter().zip(&counts).filter(|(_, count)| **count > 1) {
        if count > 64 {
            context.check()?;
        }
        rights[end - count..end].sort_unstable_by(Hit::order);
    }
    Ok(Pairs { ids: ranks.0, counts, rights })
}

/// The rows that `pairs` would link with any other, as (the lowest id of its group, id), sorted.
pub fn groups(
    metric: Metric,
    segments: &[&Segment],
    radius: f64,
    context: &CallContext,
) -> Result<Vec<[i64; 2]>> {
    let join = Join::new(metric, segments, radius, context)?;
    let components = UnionFind::new(join.classes())?;
    let unasked = crowds::join_crowds(&join, &components, context)?;
    join.run(&unasked, Some(&components), |_, _| (), context)?;
    // For each root: the lowest id in its component, and whether any two rows there are linked.
    let mut totals = try_vec(join.classes())?;
    totals.resize(join.classes(), (i64::MAX, false));
    for number in 0..join.classes() {
        let root = components.root(number);
        let (lowest, linked) = &mut totals[root];
        *lowest = join.ids(number).fold(*lowest, i64::min);
        *linked |= root != number || join.between_copies(number).is_some();
    }
    let grouped = (0..join.classes()).filter(|&number| totals[components.root(number)].1);
    let mut members = try_vec(grouped.clone().map(|number| join.ids(number).count()).sum())?;
    for number in grouped {
        members.extend(join.ids(number).map(|id| [totals[components.root(number)].0, id]));
    }
    context.check()?;
    members.sort_unstable();
    Ok(members)
}
