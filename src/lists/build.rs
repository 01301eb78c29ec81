//! Building the lists: a radix sort of (key, position) postings, in pieces that fit the cache.
//!
//! ```text
//! for each run of rows:   write its postings, grouped by the first bits of their keys
//! for each such group:    gather it from every run, sort it by key, write its slots and entries
//! ```
//!
//! Every pass is stable, so the positions of a list ascend.

use std::ops::Range;

use bytemuck::Pod;

use super::{Lists, Packing, WHOLE, keys, prefix, relative_lengths};
use crate::base::{Array, Buffer, CallContext, Result, require, try_vec};
use crate::kernel::prefetch;
use crate::space::{Row, RowKind, Rows, Sparse};

/// Postings that are sorted together, if the keys spread evenly.
const PIECE: usize = 1 << 15;
const MOST_GROUP_BITS: u32 = 10;
const DIGIT_BITS: u32 = 11;
const ENTRIES_PER_SLOT: usize = 8;

/// A key, a position and, for sparse vectors, the bits of a weight.
type Posting<const N: usize> = [u32; N];

/// The entries of one of `rows` that has this size.
fn listed(rows: &Rows, size: usize, radius: f64) -> usize {
    if rows.kind() == RowKind::Sets { prefix::length(size, radius) } else { size }
}

fn slot_bits(entries: usize) -> u32 {
    (entries / ENTRIES_PER_SLOT).next_power_of_two().ilog2()
}

/// A counting sort. Returns where each digit's run starts, and then the end of the last.
fn sort_into<T: Copy>(
    from: &[T],
    to: &mut [T],
    bits: u32,
    digit: impl Fn(&T) -> usize,
) -> Vec<u32> {
    let mut starts = vec![0u32; (1 << bits) + 2];
    from.iter().for_each(|item| starts[digit(item) + 2] += 1);
    (2..starts.len()).for_each(|i| starts[i] += starts[i - 1]);
    for item in from {
        let next = &mut starts[digit(item) + 1];
        to[*next as usize] = *item;
        *next += 1;
    }
    starts.pop();
    starts
}

/// Cuts `items` into consecutive pieces of these lengths; pieces past its end are empty.
fn pieces<T>(mut items: &mut [T], lengths: impl Iterator<Item = usize>) -> Vec<&mut [T]> {
    lengths.map(|len| items.split_off_mut(..len).unwrap_or_default()).collect()
}

impl Lists {
    /// What `build` would keep; `None` if there are too many entries to number with 32 bits.
    pub fn bytes_for(rows: &Rows, radius: f64) -> Option<usize> {
        let entries: usize =
            (0..rows.len()).map(|row| listed(rows, rows.row(row).size(), radius)).sum();
        let own = if rows.kind() == RowKind::Sets {
            prefix::counters(rows)
        } else {
            4 * (entries + rows.len())
        };
        let numbers = 2 * rows.len() + (1 << slot_bits(entries)) + 1 + entries;
        (entries <= u32::MAX as usize).then_some(own + 4 * numbers)
    }

    /// Lists for Jaccard queries up to `radius`, or with `WHOLE` for every query.
    pub fn build(rows: &Rows, radius: f64, context: &CallContext) -> Result<Self> {
        let is_sets = rows.kind() == RowKind::Sets;
        let suits = is_sets && (0.0..WHOLE).contains(&radius)
            || (is_sets || rows.kind() == RowKind::Sparse) && radius == WHOLE;
        require(suits, "lists do not suit these rows")?;
        let by_size = rows.by_size(context)?;
        let order = Array::from_fn(rows.len(), |i| by_size[i] as u32)?;
        let (longest, lengths) = relative_lengths(rows, &order)?;
        let lists = Self {
            radius,
            frequencies: if is_sets { prefix::frequencies(rows, context)? } else { Array::empty() },
            order,
            longest,
            lengths,
            sizes: Array::from_fn(rows.len(), |i| (by_size[i] >> 32) as u32)?,
            packing: Packing::new(0, rows.len()),
            starts: Array::empty(),
            entries: Array::empty(),
            weights: Array::empty(),
        };
        if is_sets { lists.filled::<2>(rows, context) } else { lists.filled::<3>(rows, context) }
    }

    fn filled<const N: usize>(mut self, rows: &Rows, context: &CallContext) -> Result<Self>
    where
        Posting<N>: Pod,
    {
        let length = |position: usize| listed(rows, self.sizes[position] as usize, self.radius);
        let total: usize = (0..rows.len()).map(length).sum();
        require(total <= u32::MAX as usize, "the lists would have too many entries")?;
        let packing = Packing::new(slot_bits(total), rows.len());
        let group_bits = (total / PIECE).next_power_of_two().ilog2().min(MOST_GROUP_BITS);
        let groups = Packing { slot_bits: group_bits, ..packing };

        let (mut runs, mut lengths, mut first, mut len) = (Vec::new(), Vec::new(), 0, 0);
        for position in 0..rows.len() {
            len += length(position);
            if len >= PIECE.max(128 << group_bits) || position + 1 == rows.len() {
                runs.push(first..position + 1);
                lengths.push(len);
                (first, len) = (position + 1, 0);
            }
        }
        let mut postings = Buffer::<Posting<N>>::zeroed(total)?;
        let jobs = runs.into_iter().zip(pieces(&mut postings, lengths.into_iter()));
        let runs = context.map(jobs.collect(), |(positions, out)| {
            let own = self.postings(rows, positions, out.len(), context)?;
            let starts = sort_into(&own, out, group_bits, |posting| groups.slot(posting[0]));
            context.advance(0.6 * out.len() as f64 / total.max(1) as f64);
            Ok((&*out, starts))
        })?;
        let parts = |group: usize| {
            runs.iter().map(move |(run, at)| &run[at[group] as usize..at[group + 1] as usize])
        };
        let sizes: Vec<usize> =
            (0..1 << group_bits).map(|g| parts(g).map(<[_]>::len).sum()).collect();

        let mut starts = Buffer::<u32>::zeroed((1 << packing.slot_bits) + 1)?;
        let mut entries = Buffer::<u32>::zeroed(total)?;
        let mut weights = Buffer::<f32>::zeroed(total * (N - 2))?;
        let slots = 1 << (packing.slot_bits - group_bits);
        let outputs = (starts[1..].chunks_mut(slots))
            .zip(pieces(&mut entries, sizes.iter().copied()))
            .zip(pieces(&mut weights, sizes.iter().copied()));
        context.map(outputs.enumerate().collect(), |(group, ((counts, entries), weights))| {
            let (mut own, mut spare) = (try_vec(entries.len())?, try_vec(entries.len())?);
            parts(group).for_each(|part| own.extend_from_slice(part));
            spare.extend_from_slice(&own);
            let lowest = 32 - packing.slot_bits - packing.tag_bits();
            for shift in (lowest..32 - group_bits).step_by(DIGIT_BITS as usize) {
                context.check()?;
                let digit =
                    |posting: &Posting<N>| (posting[0] >> shift) as usize % (1 << DIGIT_BITS);
                sort_into(&own, &mut spare, DIGIT_BITS, digit);
                std::mem::swap(&mut own, &mut spare);
            }
            for (entry, posting) in entries.iter_mut().zip(&own) {
                *entry = packing.entry(posting[0], posting[1] as usize);
                counts[packing.slot(posting[0]) & (slots - 1)] += 1;
            }
            weights.iter_mut().zip(&own).for_each(|(out, x)| *out = f32::from_bits(x[N - 1]));
            context.advance(0.4 / sizes.len() as f64);
            Ok(())
        })?;
        starts.iter_mut().fold(0, |sum, count| {
            *count += sum;
            *count
        });
        (self.packing, self.starts) = (packing, starts.freeze());
        (self.entries, self.weights) = (entries.freeze(), weights.freeze());
        Ok(self)
    }

    /// The `len` postings of the rows at these positions.
    fn postings<const N: usize>(
        &self,
        rows: &Rows,
        positions: Range<usize>,
        len: usize,
        context: &CallContext,
    ) -> Result<Vec<Posting<N>>> {
        let (mut postings, mut ranked, mut unchecked) = (try_vec(len)?, Vec::new(), 0);
        for position in positions {
            if let Some(&next) = self.order.get(position + 1) {
                prefetch(rows.row(next as usize).bytes(), 14);
            }
            let row = rows.row(self.order[position] as usize);
            let posting = |key: u64, weight: f32| -> Posting<N> {
                std::array::from_fn(|i| [key as u32, position as u32, weight.to_bits()][i])
            };
            if let Row::Set(_) = row {
                let count = listed(rows, row.size(), self.radius);
                prefix::rarest(&self.frequencies, row, count, &mut ranked);
                postings.extend(ranked.iter().map(|&key| posting(key, 0.0)));
            } else {
                keys(row, &mut ranked, u64::from);
                let weighted = ranked.iter().zip(Sparse::of(row).unit_values());
                postings.extend(weighted.map(|(&key, value)| posting(key, value as f32)));
            }
            unchecked += row.size();
            if unchecked > 1 << 18 {
                unchecked = 0;
                context.check()?;
            }
        }
        Ok(postings)
    }
}
