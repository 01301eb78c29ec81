//! Sets of integers, strings and byte strings. Items are kept whole, so no two can be confused.
//!
//! A set is its size, then its items in ascending order of their words. An item's first word starts
//! with a 2-bit tag:
//!
//! | Tag | The other 62 bits | Further words |
//! |---|---|---|
//! | 0 | an integer below 2^62 | none |
//! | 1 | a string's length (bits 56 to 58) and its 0 to 7 bytes | none |
//! | 2 | a `Long` kind (bits 32 and 33) and a length in bytes | those bytes, padded with zeros |

use std::cmp::Ordering;

use bytemuck::{bytes_of, cast_slice};

use super::Rows;
use crate::base::{Array, Buffer, CallContext, Error, Ragged, Result, require, try_vec};
use crate::kernel::{level, shared_words};

pub const MAX_SET_SIZE: usize = 1 << 24;
const SHORT: u64 = 1 << 62;
const LONG: u64 = 2 << 62;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item<'a> {
    Natural(u64),
    Negative(i64),
    /// UTF-8.
    Text(&'a [u8]),
    Bytes(&'a [u8]),
}

enum Long {
    Natural,
    Negative,
    Text,
    Bytes,
}

fn padded(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |word, &byte| word << 8 | u64::from(byte))
}

impl<'a> Item<'a> {
    fn encode(self, words: &mut Vec<u64>) {
        let mut long = |kind: Long, bytes: &[u8]| {
            words.push(LONG | (kind as u64) << 32 | bytes.len() as u64);
            words.extend(bytes.chunks(8).map(padded));
        };
        match self {
            Self::Natural(value) if value < SHORT => words.push(value),
            Self::Text(text) if text.len() < 8 => {
                words.push(SHORT | (text.len() as u64) << 56 | padded(text));
            }
            Self::Natural(value) => long(Long::Natural, &value.to_le_bytes()),
            Self::Negative(value) => long(Long::Negative, &value.to_le_bytes()),
            Self::Text(text) => long(Long::Text, text),
            Self::Bytes(bytes) => long(Long::Bytes, bytes),
        }
    }

    /// `words` is one element of `items`.
    pub fn decode(words: &'a [u64]) -> Self {
        let head = words[0];
        if head < SHORT {
            return Self::Natural(head);
        } else if head < LONG {
            return Self::Text(&bytes_of(&words[0])[..(head >> 56 & 7) as usize]);
        }
        let bytes: &[u8] = cast_slice(&words[1..]);
        let bytes = bytes.get(..head as u32 as usize).unwrap_or(bytes);
        match head >> 32 & 3 {
            0 => Self::Natural(padded(bytes)),
            1 => Self::Negative(padded(bytes) as i64),
            2 => Self::Text(bytes),
            _ => Self::Bytes(bytes),
        }
    }
}

fn split(mut words: &[u64]) -> impl Iterator<Item = &[u64]> {
    std::iter::from_fn(move || {
        let head = *words.first()?;
        let len = if head < LONG { 1 } else { 1 + (head as u32 as usize).div_ceil(8) };
        words.split_off(..len.min(words.len()))
    })
}

/// The words of each item.
pub fn items(set: &[u64]) -> impl Iterator<Item = &[u64]> {
    split(set.get(1..).unwrap_or_default())
}

#[inline]
pub fn size(set: &[u64]) -> usize {
    set.first().map_or(0, |&size| set.len().min(size as usize))
}

/// The items, if each is one word.
#[inline]
pub fn single_words(set: &[u64]) -> Option<&[u64]> {
    set.get(1..).filter(|words| words.len() == size(set))
}

/// Exact, unless it is below `need`.
#[inline]
pub(super) fn shared_items(a: &[u64], b: &[u64], need: usize) -> usize {
    if let (Some(a), Some(b)) = (single_words(a), single_words(b)) {
        return shared_words(level(), a, b, need);
    }
    let mut shared = 0;
    let (mut a, mut b) = (items(a).peekable(), items(b).peekable());
    while let (Some(x), Some(y)) = (a.peek(), b.peek()) {
        let order = x.cmp(y);
        shared += usize::from(order == Ordering::Equal);
        a.next_if(|_| order.is_le());
        b.next_if(|_| order.is_ge());
    }
    shared
}

/// One division of two exact counts, so that 3 items of 10 give the float that 0.3 does.
#[inline]
pub fn jaccard_from_counts(shared: usize, union: usize) -> f64 {
    if union == 0 { 0.0 } else { union.saturating_sub(shared) as f64 / union as f64 }
}

fn too_big(row: usize) -> Error {
    Error::Invalid(format!(
        "row {row} is too big: a set holds at most {MAX_SET_SIZE} items, each under 4 GiB"
    ))
}

/// Collects sets item by item.
#[derive(Default)]
pub struct SetBuilder {
    /// The number by which an error names the first set.
    first_row: usize,
    ends: Vec<u64>,
    words: Vec<u64>,
    open: Vec<u64>,
    open_items: usize,
}

impl SetBuilder {
    pub fn from_row(first_row: usize) -> Self {
        Self { first_row, ..Self::default() }
    }

    #[inline]
    pub fn push(&mut self, item: Item) -> Result<()> {
        let bytes = if let Item::Text(bytes) | Item::Bytes(bytes) = item { bytes.len() } else { 8 };
        if bytes > u32::MAX as usize {
            return Err(too_big(self.first_row + self.ends.len()));
        } else if self.open_items == 2 * MAX_SET_SIZE {
            // A long text repeats most of its shingles.
            self.sort_open()?;
        }
        self.open_items += 1;
        reserve(&mut self.open, bytes / 8 + 2)?;
        item.encode(&mut self.open);
        Ok(())
    }

    /// Puts the open set in order, and drops its repeats.
    fn sort_open(&mut self) -> Result<()> {
        if self.open.len() == self.open_items {
            self.open.sort_unstable();
            self.open.dedup();
            self.open_items = self.open.len();
        } else {
            let (mut items, mut words) = (try_vec(self.open_items)?, try_vec(self.open.len())?);
            items.extend(split(&self.open));
            items.sort_unstable();
            items.dedup();
            self.open_items = items.len();
            words.extend(items.into_iter().flatten());
            self.open = words;
        }
        let fits = self.open_items <= MAX_SET_SIZE;
        if fits { Ok(()) } else { Err(too_big(self.first_row + self.ends.len())) }
    }

    pub fn close_set(&mut self) -> Result<()> {
        self.sort_open()?;
        reserve(&mut self.words, self.open.len() + 1)?;
        reserve(&mut self.ends, 1)?;
        self.words.push(self.open_items as u64);
        self.words.append(&mut self.open);
        self.ends.push(self.words.len() as u64);
        self.open_items = 0;
        Ok(())
    }

    pub fn finish(self) -> Result<Ragged<u64>> {
        let bound = |i: usize| if i == 0 { 0 } else { self.ends[i - 1] };
        Ragged::new(Array::from_fn(self.ends.len() + 1, bound)?, Array::copy_of(&self.words)?)
    }
}

impl Rows {
    /// The columns of each row of a CSR matrix; `None` unless they ascend and each takes one word.
    pub fn from_ascending_sets<T: Copy + Into<i64>>(
        starts: &[u64],
        columns: &[T],
        context: &CallContext,
    ) -> Result<Option<Self>> {
        let bounds = Array::from_fn(starts.len(), |row| starts[row].saturating_add(row as u64))?;
        let inside = starts.last().is_some_and(|&end| end <= columns.len() as u64);
        require(inside && starts.is_sorted(), "the sparse matrix's indptr does not fit its data")?;
        let mut buffer = Buffer::<u64>::zeroed(bounds[starts.len() - 1] as usize)?;
        for (row, ends) in bounds.windows(2).enumerate() {
            if row % 256 == 255 {
                context.check()?;
            }
            let (size, items) = buffer[ends[0] as usize..ends[1] as usize].split_at_mut(1);
            size[0] = items.len() as u64;
            let given = &columns[starts[row] as usize..];
            items.iter_mut().zip(given).for_each(|(item, &column)| *item = column.into() as u64);
            // Each step is from 1 to 2^62 exactly if none of these has one of the top two bits.
            let steps = items.iter().zip(items.iter().skip(1));
            let bits = steps.fold(0, |bits, (a, b)| bits | b | b.wrapping_sub(*a).wrapping_sub(1));
            if bits | items.first().unwrap_or(&0) >= SHORT {
                return Ok(None);
            } else if items.len() > MAX_SET_SIZE {
                return Err(too_big(row));
            }
        }
        Self::Sets(Ragged::new(bounds, buffer.freeze())?).checked().map(Some)
    }

    /// The sets of all `parts`. Each is freed once it is copied, so the peak is little above the
    /// result.
    pub fn join_sets(parts: Vec<Self>) -> Result<Self> {
        fn each(part: &Rows) -> impl Iterator<Item = &[u64]> {
            (0..part.len()).map(|row| part.row(row).words())
        }
        require(parts.iter().all(|part| matches!(part, Self::Sets(_))), "the rows must be sets")?;
        let mut bounds = Buffer::zeroed(1 + parts.iter().map(Self::len).sum::<usize>())?;
        let mut words = Buffer::zeroed(parts.iter().flat_map(each).map(<[u64]>::len).sum())?;
        let (mut rows, mut end) = (0, 0);
        for part in parts {
            for set in each(&part) {
                words[end..][..set.len()].copy_from_slice(set);
                (rows, end) = (rows + 1, end + set.len());
                bounds[rows] = end as u64;
            }
        }
        Self::Sets(Ragged::new(bounds.freeze(), words.freeze())?).checked()
    }
}

fn reserve(words: &mut Vec<u64>, more: usize) -> Result<()> {
    words.try_reserve(more).map_err(|_| Error::Memory("the sets do not fit in memory".into()))
}
