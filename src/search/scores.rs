//! The accumulators of one query on whole lists, and finding the high ones.
//!
//! Reading a list only adds to scores: noting which rows it touched would take longer than that. To
//! look at the scores, a few are first gathered into a short array by reading the lists again, and
//! many stay where they are. Either way the maximum of each chunk lets most chunks be skipped.

use std::ops::Range;

use crate::base::{Result, try_vec};
use crate::kernel::{CHUNK, chunk_maxima, level};
use crate::lists::Lists;

/// Gathering an entry costs about as much as going through this many scores in place.
const GATHER_COST: usize = 12;

pub(super) struct Scores<'a> {
    lists: &'a Lists,
    /// For each position; all zero between queries.
    all: Vec<f32>,
    read: Vec<Range<usize>>,
    entries: usize,
    /// If `is_gathered`, the position of each entry read, and its score or 0 for a repeat.
    positions: Vec<u32>,
    gathered: Vec<f32>,
    is_gathered: bool,
    maxima: Vec<f32>,
    spare: Vec<u32>,
}

impl<'a> Scores<'a> {
    pub fn new(lists: &'a Lists) -> Result<Self> {
        let len = lists.order().len();
        let mut all = try_vec(len)?;
        all.resize(len, 0.0);
        Ok(Self {
            lists,
            all,
            read: vec![],
            entries: 0,
            positions: try_vec(len / GATHER_COST)?,
            gathered: try_vec(len / GATHER_COST)?,
            is_gathered: false,
            maxima: try_vec(len.div_ceil(CHUNK))?,
            spare: try_vec(len.div_ceil(CHUNK))?,
        })
    }

    /// The scores by position, for the caller to add to those of the positions in `list`.
    pub fn for_reading(&mut self, list: &Range<usize>) -> &mut [f32] {
        if std::mem::take(&mut self.is_gathered) {
            for (&position, score) in self.positions.iter().zip(&self.gathered) {
                self.all[position as usize] += score;
            }
        }
        self.read.push(list.clone());
        self.entries += list.len();
        &mut self.all
    }

    /// How many have been read.
    pub fn entries(&self) -> usize {
        self.entries
    }

    /// What `prepare` and one look cost, in entries read.
    pub fn look_cost(&self) -> usize {
        2 * self.entries.min(self.all.len() / GATHER_COST)
    }

    /// Must come between reading lists and looking at scores. Until the next list, each score has a
    /// *place*.
    pub fn prepare(&mut self) {
        if !self.is_gathered && self.entries <= self.all.len() / GATHER_COST {
            self.is_gathered = true;
            self.positions.clear();
            for list in &self.read {
                self.positions.extend(self.lists.positions(list).map(|position| position as u32));
            }
            let all = &mut *self.all;
            self.gathered.clear();
            let take = |&position: &u32| std::mem::take(&mut all[position as usize]);
            self.gathered.extend(self.positions.iter().map(take));
        }
        let values = if self.is_gathered { &self.gathered } else { &self.all };
        self.maxima.resize(values.len().div_ceil(CHUNK), 0.0);
        chunk_maxima(level(), values, &mut self.maxima);
    }

    fn values(&self) -> &[f32] {
        if self.is_gathered { &self.gathered } else { &self.all }
    }

    #[inline]
    pub fn position(&self, place: usize) -> usize {
        if self.is_gathered { self.positions[place] as usize } else { place }
    }

    /// Replaces a score with a lower one.
    pub fn lower(&mut self, place: usize, score: f32) {
        (if self.is_gathered { &mut self.gathered } else { &mut self.all })[place] = score;
    }

    /// A score that at least `count` places reached when they were prepared, or else 0.
    pub fn reached_by(&mut self, count: usize) -> f32 {
        let Some(rank) = self.maxima.len().checked_sub(count.max(1)) else { return 0.0 };
        self.spare.clear();
        self.spare.extend(self.maxima.iter().map(|score| score.to_bits()));
        f32::from_bits(*self.spare.select_nth_unstable(rank).1)
    }

    /// The places whose score is above 0 and at least a floor, with their scores. `floor` is asked
    /// once for each chunk, with a size that none of its rows is below.
    pub fn reaching(&self, floor: impl Fn(usize) -> f32) -> impl Iterator<Item = (usize, f32)> {
        let (sizes, stride) = (self.lists.sizes(), if self.is_gathered { 0 } else { CHUNK });
        let chunks = self.values().chunks(CHUNK).zip(&self.maxima).enumerate();
        chunks.flat_map(move |(number, (chunk, &most))| {
            let floor = floor(sizes[number * stride] as usize).max(f32::MIN_POSITIVE);
            let mut marks = 0u32;
            if most >= floor {
                chunk.iter().enumerate().for_each(|(i, &x)| marks |= u32::from(x >= floor) << i);
            }
            std::iter::from_fn(move || {
                let i = marks.trailing_zeros() as usize;
                marks &= marks.wrapping_sub(1);
                chunk.get(i).map(|&score| (number * CHUNK + i, score))
            })
        })
    }

    /// The positions whose score is not 0.
    pub fn scored(&self) -> impl Iterator<Item = usize> {
        let places = self.values().iter().enumerate().filter(|(_, score)| **score != 0.0);
        places.map(|(place, _)| self.position(place))
    }

    /// After `prepare`, makes every score 0.
    pub fn clear(&mut self) {
        if !std::mem::take(&mut self.is_gathered) {
            self.all.fill(0.0);
        }
        self.read.clear();
        self.entries = 0;
    }
}
