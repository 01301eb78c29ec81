//! An inverted index for sets and sparse vectors: for each item or column, a posting list of the
//! rows that hold it.
//!
//! It has no secret and decides no answer. `prefix.rs` finds the candidates of a radius query on
//! sets, and `search/max_score.rs` serves the other queries from whole lists.
//!
//! There is no dictionary. An item is hashed to a *key*, whose first bits choose a slot and whose
//! next bits are a tag, stored above each entry's position. So a slot's entries, which ascend, are
//! grouped by tag and then ordered by position, and positions number the rows by size. Items with
//! one key share a list, which can add candidates and never loses one.

mod build;
mod find;
pub mod partitions;
mod prefix;

pub use find::Found;
pub use prefix::{PREFIX_GAIN, PrefixFilter, Work, frequencies};

use std::ops::Range;

use crate::base::{Array, BlobReader, BlobWriter, Result, intact};
use crate::kernel::{mix, prefetch};
use crate::space::{Row, RowKind, Rows, Sparse, sets};

/// The radius of lists that hold every item of every row.
pub const WHOLE: f64 = 1.0;
/// With about eight entries in a slot, more bits than this would tell few more items apart.
const MOST_TAG_BITS: u32 = 10;

#[derive(Clone)]
pub struct Lists {
    /// The Jaccard radius whose prefixes are listed, or `WHOLE`.
    radius: f64,
    /// How common the items are whose keys start with these bits. Empty for sparse vectors.
    frequencies: Array<u8>,
    /// For each position, its row and the size of that row. Sizes ascend, as in a `BitScreen`.
    order: Array<u32>,
    sizes: Array<u32>,
    packing: Packing,
    /// `[slots + 1]`
    starts: Array<u32>,
    entries: Array<u32>,
    /// For sparse vectors, each entry's value once its row is scaled to length 1.
    weights: Array<f32>,
    /// For sparse vectors, the greatest length of a row, and each position's share of it. A file
    /// leaves them out, since its rows hold their squares.
    longest: f64,
    lengths: Array<f32>,
}

/// How a key and a position make a slot and an entry.
#[derive(Clone, Copy)]
struct Packing {
    slot_bits: u32,
    /// Enough for one past the last position.
    position_bits: u32,
}

impl Packing {
    fn new(slot_bits: u32, rows: usize) -> Self {
        Self { slot_bits, position_bits: usize::BITS - rows.leading_zeros() }
    }

    fn tag_bits(self) -> u32 {
        (32 - self.slot_bits.max(self.position_bits)).min(MOST_TAG_BITS)
    }

    #[inline]
    fn slot(self, key: u32) -> usize {
        (u64::from(key) >> (32 - self.slot_bits)) as usize
    }

    #[inline]
    fn entry(self, key: u32, position: usize) -> u32 {
        let tag = u64::from(key << self.slot_bits) >> (32 - self.tag_bits());
        (tag << self.position_bits | position as u64) as u32
    }

    #[inline]
    fn position(self, entry: u32) -> usize {
        (u64::from(entry) & ((1 << self.position_bits) - 1)) as usize
    }
}

/// Fibonacci hashing: one multiplication, since a build hashes every item.
#[inline]
fn key(word: u64) -> u32 {
    (word.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as u32
}

/// Replaces `out` with `wrap` of each key of a row, in the row's order. An empty set has one key,
/// so that empty sets find each other.
#[inline]
pub fn keys<T>(row: Row, out: &mut Vec<T>, wrap: impl Fn(u32) -> T) {
    out.clear();
    let Row::Set(set) = row else {
        return out.extend(Sparse::of(row).columns.iter().map(|&column| wrap(key(column.into()))));
    };
    if let Some(words) = sets::single_words(set) {
        out.extend(words.iter().map(|&word| wrap(key(word))));
    } else {
        let folded = |item: &[u64]| item[1..].iter().fold(item[0], |hash, &word| mix(hash) ^ word);
        out.extend(sets::items(set).map(|item| wrap(key(folded(item)))));
    }
    out.resize_with(sets::size(set).max(1), || wrap(0));
}

fn relative_lengths(rows: &Rows, order: &[u32]) -> Result<(f64, Array<f32>)> {
    let count = if rows.kind() == RowKind::Sparse { rows.len() } else { 0 };
    let lengths = Array::from_fn(count, |row| rows.row(row).length())?;
    let longest = lengths.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    Ok((longest, Array::from_fn(count, |at| (lengths[order[at] as usize] / longest) as f32)?))
}

impl Lists {
    pub fn is_whole(&self) -> bool {
        self.radius >= WHOLE
    }

    pub fn radius(&self) -> f64 {
        self.radius
    }

    pub fn entries(&self) -> usize {
        self.entries.len()
    }

    /// The row at each position.
    pub fn order(&self) -> &[u32] {
        &self.order
    }

    /// The size of the row at each position.
    pub fn sizes(&self) -> &[u32] {
        &self.sizes
    }

    /// The positions in a list that was found.
    #[inline]
    pub fn positions(&self, list: &Range<usize>) -> impl Iterator<Item = usize> + use<'_> {
        let packing = self.packing;
        self.entries[list.clone()].iter().map(move |&entry| packing.position(entry))
    }

    #[inline]
    pub fn prefetch(&self, list: &Range<usize>) {
        prefetch(&self.entries[list.clone()], 16);
        prefetch(self.weights.get(list.clone()).unwrap_or_default(), 16);
    }

    /// Their weights, if the rows are sparse vectors.
    #[inline]
    pub fn weights(&self, list: &Range<usize>) -> &[f32] {
        &self.weights[list.clone()]
    }

    pub fn relative_lengths(&self) -> (f64, &[f32]) {
        (self.longest, &self.lengths)
    }

    pub fn bytes(&self) -> usize {
        let numbers = [&self.order, &self.sizes, &self.starts, &self.entries];
        self.frequencies.bytes()
            + numbers.map(Array::bytes).iter().sum::<usize>()
            + self.weights.bytes()
            + self.lengths.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        out.floats(&[self.radius])?;
        out.array(&self.frequencies);
        [&self.order, &self.sizes, &self.starts, &self.entries].iter().for_each(|x| out.array(x));
        out.array(&self.weights);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        let ([radius], frequencies, rows) = (from.floats()?, from.array::<u8>()?, of.len());
        let suits = match of.kind() {
            RowKind::Sets => {
                let counters = frequencies.len();
                (0.0..=WHOLE).contains(&radius) && counters.is_power_of_two() && counters < 1 << 32
            }
            RowKind::Sparse => radius == WHOLE,
            RowKind::Codes | RowKind::Vectors => false,
        };
        intact(suits, "kind of lists")?;
        let (order, sizes) = (from.row_numbers(&[rows], rows)?, from.shaped(&[rows])?);
        let (starts, entries) = (from.array::<u32>()?, from.array::<u32>()?);
        let slots = starts.len().saturating_sub(1);
        let inside = starts.last().is_some_and(|&end| end as usize == entries.len());
        intact(
            slots.is_power_of_two() && slots < 1 << 32 && inside && starts.is_sorted(),
            "slots",
        )?;
        let packing = Packing::new(slots.ilog2(), rows);
        let known = entries.iter().fold(true, |all, &entry| all & (packing.position(entry) < rows));
        intact(known, "row number")?;
        let weights = from.shaped(&[entries.len(), usize::from(of.kind() == RowKind::Sparse)])?;
        let (longest, lengths) = relative_lengths(of, &order)?;
        Ok(Self {
            radius,
            frequencies,
            order,
            sizes,
            packing,
            starts,
            entries,
            weights,
            longest,
            lengths,
        })
    }
}
