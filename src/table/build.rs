//! Building tables: hash every row, then sort each table by slot.

use std::ops::Range;

use bytemuck::Pod;

use super::chains::Ring;
use super::{Check, Tables, code_words};
use crate::base::{Array, Buffer, CallContext, Result, require};
use crate::family::Family;
use crate::kernel::{CHAINS_IN_LINE, prefetch};
use crate::space::Rows;

/// Entries sorted between two checks for an interrupt.
const STRETCH: usize = 1 << 18;

impl Tables {
    pub fn build(
        rows: &Rows,
        family: Family,
        radius: f64,
        check: Check,
        context: &CallContext,
    ) -> Result<Self> {
        Self::assemble(rows, family, radius, check, None, context)
    }

    /// The same hash functions over `rows`, which begin with the rows that `self` holds.
    pub fn extended(&self, rows: &Rows, context: &CallContext) -> Result<Self> {
        require(rows.len() >= self.rows, "tables cannot shrink")?;
        let check =
            if self.chains.is_some() { Check::Chain } else { Check::Prefix(self.prefix_words) };
        Self::assemble(rows, self.family.clone(), self.radius, check, Some(self), context)
    }

    fn assemble(
        rows: &Rows,
        family: Family,
        radius: f64,
        check: Check,
        earlier: Option<&Self>,
        context: &CallContext,
    ) -> Result<Self> {
        let (prefix_words, ring) = match check {
            Check::Prefix(words) => (words, None),
            Check::Chain => (0, Ring::of(&family, radius)),
        };
        require(prefix_words <= code_words(rows), "the prefix is longer than a code")?;
        let is_unchained = matches!(check, Check::Prefix(_));
        require(
            is_unchained || ring.is_some(),
            "chains need disjoint blocks that cover the radius",
        )?;
        let (tables, len) = (family.shape.tables, rows.len());
        let stride = (1usize << family.shape.slot_bits) + 1;
        let mut starts = Buffer::zeroed(tables.saturating_mul(stride))?;
        let mut entries = Buffer::zeroed(tables.saturating_mul(len))?;
        let mut prefixes = Buffer::zeroed(entries.len().saturating_mul(prefix_words))?;
        let chained = if ring.is_some() { entries.len() } else { 0 };
        let mut chains = Buffer::zeroed(chained.next_multiple_of(CHAINS_IN_LINE))?;
        if len > 0 {
            // Until it is sorted, a table's entries hold each row's slot.
            let new = earlier.map_or(0, |tables| tables.rows)..len;
            hash(rows, new, &family, &mut entries, context)?;
            if let Some(earlier) = earlier {
                context.map(entries.chunks_mut(len).enumerate().collect(), |(table, slots)| {
                    earlier.recover_slots(table, slots);
                    Ok(())
                })?;
            }
            if let Some(ring) = ring {
                link(ring, &entries, len, &mut chains[..chained], context)?;
            }
            let mut prefixes = prefixes.chunks_mut((len * prefix_words).max(1));
            let mut chains = chains[..chained].chunks_mut(len);
            let jobs = starts.chunks_mut(stride).zip(entries.chunks_mut(len)).map(|arrays| {
                (arrays, prefixes.next().unwrap_or_default(), chains.next().unwrap_or_default())
            });
            context.map(jobs.collect(), |((starts, entries), prefixes, chains)| {
                sort_by_slot(starts, entries, context)?;
                if let (Rows::Bits(_, codes), 1..) = (rows, prefix_words) {
                    gather(codes, code_words(rows), entries, prefixes, context)?;
                }
                if !chains.is_empty() {
                    gather(&Array::copy_of(chains)?, 1, entries, chains, context)?;
                }
                context.advance(0.5 / tables as f64);
                Ok(())
            })?;
        }
        let (starts, entries, prefixes) = (starts.freeze(), entries.freeze(), prefixes.freeze());
        let chains = ring.map(|ring| (ring, chains.freeze()));
        Ok(Self { family, radius, rows: len, starts, entries, prefix_words, prefixes, chains })
    }

    fn recover_slots(&self, table: usize, slots: &mut [u32]) {
        let stride = (1 << self.family.shape.slot_bits) + 1;
        let entries = &self.entries[table * self.rows..][..self.rows];
        for (slot, bounds) in self.starts[table * stride..][..stride].windows(2).enumerate() {
            let bucket = entries.get(bounds[0] as usize..bounds[1] as usize).unwrap_or_default();
            bucket.iter().for_each(|&row| slots[row as usize] = slot as u32);
        }
    }
}

fn hash(
    rows: &Rows,
    new: Range<usize>,
    family: &Family,
    slots: &mut [u32],
    context: &CallContext,
) -> Result<()> {
    let (rows, at_once) = (rows.slice(new.clone()), family.rows_at_once(rows));
    let pieces =
        context.split(rows.len(), at_once, rows.len().div_ceil(8 * context.threads()).max(1));
    let mut jobs: Vec<_> =
        pieces.into_iter().map(|piece| (rows.slice(piece), Vec::new())).collect();
    for table in slots.chunks_mut(new.end) {
        let mut rest = &mut table[new.start..];
        for (piece, stripes) in &mut jobs {
            stripes.extend(rest.split_off_mut(..piece.len()));
        }
    }
    context.map(jobs, |(piece, mut stripes)| {
        for first in (0..piece.len()).step_by(at_once) {
            context.check()?;
            let some = piece.slice(first..piece.len().min(first + at_once));
            family.slots(&some, 0..stripes.len(), |row, table, slot| {
                stripes[table][first + row] = slot;
            });
            context.advance(0.5 * some.len() as f64 / rows.len() as f64);
        }
        Ok(())
    })?;
    Ok(())
}

/// A counting sort that turns each row's slot into the rows of each slot, ascending.
fn sort_by_slot(starts: &mut [u32], entries: &mut [u32], context: &CallContext) -> Result<()> {
    let mut slots = Buffer::zeroed(entries.len())?;
    slots.copy_from_slice(entries);
    for stretch in slots.chunks(STRETCH) {
        context.check()?;
        stretch.iter().for_each(|&slot| starts[slot as usize] += 1);
    }
    let mut end = 0;
    for count in starts.iter_mut() {
        end += *count;
        *count = end;
    }
    for (number, stretch) in slots.chunks(STRETCH).enumerate().rev() {
        context.check()?;
        for (i, &slot) in stretch.iter().enumerate().rev() {
            starts[slot as usize] -= 1;
            entries[starts[slot as usize] as usize] = (number * STRETCH + i) as u32;
        }
    }
    Ok(())
}

/// Sets each table's chain for each of `len` rows, from their `slots`. Both are `[table][row]`.
fn link(
    ring: Ring,
    slots: &[u32],
    len: usize,
    chains: &mut [u32],
    context: &CallContext,
) -> Result<()> {
    context.map(chains.chunks_mut(len).enumerate().collect(), |(table, chains)| {
        for (row, chain) in chains.iter_mut().enumerate() {
            *chain = ring.chain(table, |table| slots[table * len + row]);
        }
        Ok(())
    })?;
    Ok(())
}

/// Fills `out` with the leading items of each entry's row, where `rows` has `stride` items for each.
#[inline]
fn gather<T: Pod>(
    rows: &[T],
    stride: usize,
    entries: &[u32],
    out: &mut [T],
    context: &CallContext,
) -> Result<()> {
    let width = out.len() / entries.len();
    let leading = |row: u32| &rows[row as usize * stride..][..width];
    for (i, out) in out.chunks_exact_mut(width).enumerate() {
        if i % STRETCH == 0 {
            context.check()?;
        }
        if let Some(&ahead) = entries.get(i + 16) {
            prefetch(leading(ahead), 1);
        }
        match (out, leading(entries[i])) {
            // A call to copy one item would take longer than fetching it.
            ([out], [item]) => *out = *item,
            (out, items) => out.copy_from_slice(items),
        }
    }
    Ok(())
}
