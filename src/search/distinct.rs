//! The stored rows as queries: each distinct row once, in an order that keeps near rows together.

use std::iter::successors;
use std::ops::Range;

use super::BATCH;
use crate::base::{Buffer, CallContext, Result, try_vec};
use crate::space::Rows;
use crate::store::Segment;

const NONE: u32 = u32::MAX;

/// One segment's live rows, in classes of equal rows. The first row of a class stands for it.
pub(super) struct Distinct<'a> {
    pub segment: &'a Segment,
    /// The first rows, and their positions in the order that was asked for, which ascend.
    pub rows: Vec<u32>,
    pub positions: Vec<u32>,
    /// For each row, the next one of its class.
    next: Buffer<u32>,
}

impl<'a> Distinct<'a> {
    /// `order` lists every row once, and may hold numbers that are no row. `None` is the rows' own.
    pub fn new(segment: &'a Segment, order: Option<&[u32]>, context: &CallContext) -> Result<Self> {
        let bytes = |key: &u64| segment.rows.row(*key as u32 as usize).bytes();
        let mut keys = try_vec(segment.live())?;
        for row in segment.live_rows().map(|row| row as u64) {
            if keys.len() % 4096 == 0 {
                context.check()?;
            }
            keys.push(u64::from(crc32fast::hash(bytes(&row))) << 32 | row);
        }
        keys.sort_unstable();
        let mut next = Buffer::zeroed(segment.len())?;
        let mut is_first = Buffer::<u8>::zeroed(segment.len())?;
        // The checksum only brings equal rows together; their bytes decide.
        for alike in keys.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            alike.sort_by_key(bytes);
            for class in alike.chunk_by(|a, b| bytes(a) == bytes(b)) {
                is_first[class[0] as u32 as usize] = 1;
                for (i, &key) in class.iter().enumerate() {
                    next[key as u32 as usize] = class.get(i + 1).map_or(NONE, |&key| key as u32);
                }
            }
        }
        let (mut rows, mut positions) = (try_vec(keys.len())?, try_vec(keys.len())?);
        for position in 0..order.map_or(segment.len(), <[u32]>::len) {
            let row = order.map_or(position as u32, |order| order[position]);
            // Taking the mark keeps a crafted file's repeated row from being listed twice.
            if is_first.get_mut(row as usize).is_some_and(|mark| std::mem::take(mark) == 1) {
                rows.push(row);
                positions.push(position as u32);
            }
        }
        Ok(Self { segment, rows, positions, next })
    }

    /// The ids of the rows in class number `class`.
    pub fn ids(&self, class: usize) -> impl Iterator<Item = i64> + Clone {
        let after = |&row: &u32| Some(self.next[row as usize]).filter(|&next| next != NONE);
        successors(Some(self.rows[class]), after).map(|row| self.segment.ids[row as usize])
    }

    /// A copy of the first rows of these classes.
    pub fn queries(&self, classes: Range<usize>) -> Result<Rows> {
        let all = &self.segment.rows;
        all.gather(self.rows[classes].iter().map(|&row| all.row(row as usize)))
    }
}

/// Calls `work` in parallel on batches of classes, with the number of their segment.
pub(super) fn in_batches<T: Send>(
    parts: &[Distinct],
    most: usize,
    context: &CallContext,
    work: impl Fn(usize, Range<usize>) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let total: usize = parts.iter().map(|part| part.rows.len()).sum();
    let jobs = parts.iter().enumerate().flat_map(|(number, part)| {
        let most = super::batch_limit(&part.segment.rows, most.min(BATCH));
        context
            .split(part.rows.len(), most.min(64), most)
            .into_iter()
            .map(move |batch| (number, batch))
    });
    context.map(jobs.collect(), |(number, batch)| {
        let result = work(number, batch.clone())?;
        context.advance(batch.len() as f64 / total as f64);
        Ok(result)
    })
}

/// The ids of all live rows, ascending.
pub(super) struct Ranks(pub Vec<i64>);

impl Ranks {
    pub fn new(segments: &[&Segment]) -> Result<Self> {
        let mut ids = try_vec(segments.iter().map(|segment| segment.live()).sum())?;
        for segment in segments {
            ids.extend(segment.live_rows().map(|row| segment.ids[row]));
        }
        ids.sort_unstable();
        Ok(Self(ids))
    }

    /// The number of ids below `id`, which must be one of them.
    #[inline]
    pub fn of(&self, id: i64) -> usize {
        // Automatic ids have no gaps.
        let guess = id.wrapping_sub(self.0[0]) as usize;
        if self.0.get(guess) == Some(&id) {
            guess
        } else {
            self.0.partition_point(|&other| other < id)
        }
    }
}
