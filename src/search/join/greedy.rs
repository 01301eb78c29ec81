//! De-duplication by the greedy rule: in a given order, a row is dropped if an earlier kept row is
//! within the radius, and the first such row is its *witness*.
//!
//! ```text
//! find the pairs, but for those of two rows in crowds
//! for each row in order that has no witness yet:
//!     keep it, and make it the witness of its later neighbours that have none
//!     if it is in a crowd, search for those neighbours now
//! ```
//!
//! Kept rows take their turns in order, and each reaches all its later neighbours. So a row's witness
//! is the first kept row within the radius, and is known before its own turn.
//!
//! The first of some equal rows, their *leader*, takes the turn for all. If it is dropped, its witness
//! is theirs too. If it is kept, none of its other neighbours ever is, so its copies are dropped
//! exactly if they are within the radius of it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::crowds::{self, CROWD};
use super::{BATCH, Hit, Join};
use crate::base::{Allowance, CallContext, Error, Result, require, try_vec};
use crate::space::Metric;
use crate::store::Segment;

const NONE: u32 = u32::MAX;

/// Two ids within the radius.
pub struct Link {
    pub left: i64,
    pub right: i64,
    pub distance: f64,
}

/// A row's *turn* is its place in the order.
struct Turns {
    /// Each id with its turn, ascending.
    by_id: Vec<(i64, u32)>,
    /// For each turn, that of its leader.
    leaders: Vec<u32>,
    /// For each class, the turn of its leader.
    of_classes: Vec<u32>,
}

impl Turns {
    fn new(join: &Join, order: &[i64]) -> Result<Self> {
        require(order.len() < NONE as usize, "too many rows")?;
        let (mut by_id, mut leaders) = (try_vec(order.len())?, try_vec(order.len())?);
        by_id.extend(order.iter().copied().zip(0..));
        by_id.sort_unstable();
        leaders.extend(0..order.len() as u32);
        let mut turns = Self { by_id, leaders, of_classes: try_vec(join.classes())? };
        for number in 0..join.classes() {
            let leader =
                join.ids(number).try_fold(NONE, |least, id| turns.of(id).map(|x| least.min(x)))?;
            for id in join.ids(number) {
                let turn = turns.of(id)?;
                turns.leaders[turn as usize] = leader;
            }
            turns.of_classes.push(leader);
        }
        Ok(turns)
    }

    fn of(&self, id: i64) -> Result<u32> {
        // Automatic ids have no gaps.
        let guess = self.by_id.get(id as usize).filter(|pair| pair.0 == id);
        let search = || self.by_id.binary_search_by_key(&id, |pair| pair.0).ok();
        let found = guess.or_else(|| Some(&self.by_id[search()?]));
        found.map(|pair| pair.1).ok_or_else(|| Error::Invalid(format!("order lacks id {id}")))
    }
}

/// A leader in a crowd, which is searched for only if it is kept.
struct Unasked {
    turn: u32,
    class: usize,
    crowd: usize,
}

/// For each id of `order`, its witness, or `Hit::NONE` if it is kept. `order` has each live id once.
/// It may have other ids too, if `known` has all the pairs that they are in.
pub fn duplicates(
    metric: Metric,
    segments: &[&Segment],
    radius: f64,
    order: &[i64],
    known: impl ExactSizeIterator<Item = Link>,
    context: &CallContext,
) -> Result<Vec<Hit>> {
    let join = Join::new(metric, segments, radius, context)?;
    let (turns, crowds) = (Turns::new(&join, order)?, crowds::find(&join, |_, _| (), context)?);
    let marks = crowds::marks(&join, &crowds)?;

    // A row that the sample missed, and that is near many rows of crowds, is treated as they are.
    let mut is_late = try_vec(marks.len())?;
    is_late.resize_with(marks.len(), AtomicBool::default);
    let trim = |number: usize, hits: &mut Vec<Hit>| {
        if !marks.is_empty() && hits.iter().filter(|hit| marks[hit.id as usize]).count() >= CROWD {
            *hits = hits.iter().copied().filter(|hit| !marks[hit.id as usize]).collect();
            is_late[number].store(true, Relaxed);
        }
    };
    let answers = join.run(&marks, None, trim, context)?;
    let count: usize = answers.iter().flatten().map(|(_, answer)| answer.hits.len()).sum();
    let mut links = try_vec(count + known.len())?;
    let mut link = |a: u32, b: u32, distance: f64| links.push((a.min(b), a.max(b), distance));
    for (own, answer) in answers.into_iter().flatten() {
        for hit in answer.hits {
            link(turns.of_classes[own], turns.of_classes[hit.id as usize], hit.distance);
        }
    }
    for Link { left, right, distance } in known {
        let leader = |id: i64| turns.of(id).map(|turn| turns.leaders[turn as usize]);
        link(leader(left)?, leader(right)?, distance);
    }
    context.check()?;
    links.sort_unstable_by_key(|link| link.0);

    let members = crowds
        .iter()
        .enumerate()
        .flat_map(|(number, crowd)| crowd.members.iter().map(move |hit| (hit.id as usize, number)));
    let late = (0..marks.len()).filter(|&class| is_late[class].load(Relaxed));
    let mut unasked = try_vec(marks.len())?;
    for (class, crowd) in members.chain(late.map(|class| (class, crowds.len()))) {
        unasked.push(Unasked { turn: turns.of_classes[class], class, crowd });
    }
    unasked.sort_unstable_by_key(|row| row.turn);
    let mut searches = Searches {
        join: &join,
        waiting: &unasked,
        found: VecDeque::new(),
        kept: vec![0; crowds.len() + 1],
    };

    let mut witnesses = Allowance::default().filled(order.len(), Hit::NONE)?;
    let mut links = links.into_iter().peekable();
    for turn in 0..order.len() as u32 {
        if turn % 4096 == 0 {
            context.check()?;
        }
        let is_kept = turns.leaders[turn as usize] == turn && witnesses[turn as usize].id < 0;
        let ball = if is_kept { searches.ball(turn, &witnesses, context)? } else { Vec::new() };
        let searched = ball.iter().map(|hit| (turns.of_classes[hit.id as usize], hit.distance));
        let linked = std::iter::from_fn(|| links.next_if(|link| link.0 == turn));
        for (other, distance) in linked.map(|link| (link.1, link.2)).chain(searched) {
            if is_kept && other > turn && witnesses[other as usize].id < 0 {
                witnesses[other as usize] = Hit { distance, id: order[turn as usize] };
            }
        }
    }
    for (number, &leader) in turns.of_classes.iter().enumerate() {
        let (id, own) = (order[leader as usize], witnesses[leader as usize]);
        let by_leader = || join.between_copies(number).map(|distance| Hit { distance, id });
        let witness = if own.id < 0 { by_leader().unwrap_or(Hit::NONE) } else { own };
        for copy in join.ids(number).filter(|&copy| copy != id) {
            witnesses[turns.of(copy)? as usize] = witness;
        }
    }
    Ok(witnesses)
}

/// Searches for the rows of crowds, a little ahead of their turns, since batches are cheaper.
struct Searches<'a> {
    join: &'a Join<'a>,
    /// In order, those that have not been asked.
    waiting: &'a [Unasked],
    /// In order, those that have, each with its ball.
    found: VecDeque<(&'a Unasked, Vec<Hit>)>,
    /// How many rows of each crowd are kept. A batch asks at most one more than that, which bounds
    /// the searches for rows that are then dropped.
    kept: Vec<usize>,
}

impl Searches<'_> {
    /// The ball of the kept row whose turn it is, if it is in a crowd; and else nothing.
    fn ball(&mut self, turn: u32, witnesses: &[Hit], context: &CallContext) -> Result<Vec<Hit>> {
        while self.found.front().is_some_and(|(row, _)| row.turn < turn) {
            self.found.pop_front();
        }
        while self.waiting.first().is_some_and(|row| row.turn < turn) {
            self.waiting = &self.waiting[1..];
        }
        if self.waiting.first().is_some_and(|row| row.turn == turn) {
            let (mut room, mut batch) = (self.kept.clone(), Vec::new());
            while let Some((row, rest)) = self.waiting.split_first() {
                if witnesses[row.turn as usize].id < 0 {
                    if room[row.crowd] == usize::MAX || batch.len() == BATCH {
                        break;
                    }
                    room[row.crowd] = room[row.crowd].wrapping_sub(1);
                    batch.push(row);
                }
                self.waiting = rest;
            }
            let classes: Vec<_> = batch.iter().map(|row| row.class).collect();
            let balls = self.join.balls(&classes, context)?.into_iter().map(|ball| ball.hits);
            self.found.extend(batch.into_iter().zip(balls));
        }
        if self.found.front().is_none_or(|(row, _)| row.turn != turn) {
            return Ok(Vec::new());
        }
        let (row, ball) = self.found.pop_front().expect("it has a front");
        self.kept[row.crowd] += 1;
        Ok(ball)
    }
}
