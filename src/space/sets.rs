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

use crate::base::{Array, Error, Ragged, Result};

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

pub fn size(set: &[u64]) -> usize {
    set.first().map_or(0, |&size| set.len().min(size as usize))
}

fn shared_items(a: &[u64], b: &[u64]) -> usize {
    let mut shared = 0;
    if a.len() == size(a) + 1 && b.len() == size(b) + 1 {
        let (mut i, mut j) = (1, 1);
        while let (Some(x), Some(y)) = (a.get(i), b.get(j)) {
            shared += usize::from(x == y);
            i += usize::from(x <= y);
            j += usize::from(y <= x);
        }
        return shared;
    }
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
pub(super) fn jaccard(a: &[u64], b: &[u64]) -> f64 {
    let shared = shared_items(a, b);
    let union = (size(a) + size(b)).saturating_sub(shared);
    if union == 0 { 0.0 } else { union.saturating_sub(shared) as f64 / union as f64 }
}

/// Collects sets item by item.
#[derive(Default)]
pub struct SetBuilder {
    ends: Vec<u64>,
    words: Vec<u64>,
    open: Vec<u64>,
    open_items: usize,
}

impl SetBuilder {
    pub fn push(&mut self, item: Item) -> Result<()> {
        let bytes = if let Item::Text(bytes) | Item::Bytes(bytes) = item { bytes.len() } else { 8 };
        self.open_items += 1;
        if self.open_items > MAX_SET_SIZE || bytes > u32::MAX as usize {
            return Err(Error::Invalid(format!(
                "row {} is too big: a set holds at most {MAX_SET_SIZE} items, each under 4 GiB",
                self.ends.len()
            )));
        }
        reserve(&mut self.open, bytes / 8 + 2)?;
        item.encode(&mut self.open);
        Ok(())
    }

    pub fn close_set(&mut self) -> Result<()> {
        reserve(&mut self.words, self.open.len() + 1)?;
        reserve(&mut self.ends, 1)?;
        if self.open.len() == self.open_items {
            self.open.sort_unstable();
            self.open.dedup();
            self.words.push(self.open.len() as u64);
            self.words.extend(&self.open);
        } else {
            let mut items: Vec<_> = split(&self.open).collect();
            items.sort_unstable();
            items.dedup();
            self.words.push(items.len() as u64);
            self.words.extend(items.into_iter().flatten());
        }
        self.ends.push(self.words.len() as u64);
        self.open.clear();
        self.open_items = 0;
        Ok(())
    }

    pub fn finish(self) -> Result<Ragged<u64>> {
        let bound = |i: usize| if i == 0 { 0 } else { self.ends[i - 1] };
        Ragged::new(Array::from_fn(self.ends.len() + 1, bound)?, Array::copy_of(&self.words)?)
    }
}

fn reserve(words: &mut Vec<u64>, more: usize) -> Result<()> {
    words.try_reserve(more).map_err(|_| Error::Memory("the sets do not fit in memory".into()))
}
