//! Building tables: hash every row, then sort each table by slot.

use std::ops::Range;

use super::{Tables, code_words};
use crate::base::{Buffer, CallContext, Result, require};
use crate::family::Family;
use crate::kernel::prefetch;
use crate::space::Rows;

/// Entries sorted between two checks for an interrupt.
const STRETCH: usize = 1 << 18;

impl Tables {
    pub fn build(
        rows: &Rows,
        family: Family,
        radius: f64,
        prefix_words: usize,
        context: &CallContext,
    ) -> Result<Self> {
        require(prefix_words <= code_words(rows), "the prefix is longer than a code")?;
        Self::assemble(rows, family, radius, prefix_words, None, context)
    }

    /// The same hash functions over `rows`, which begin with the rows that `self` holds.
    pub fn extended(&self, rows: &Rows, context: &CallContext) -> Result<Self> {
        require(rows.len() >= self.rows, "tables cannot shrink")?;
        Self::assemble(
            rows,
            self.family.clone(),
            self.radius,
            self.prefix_words,
            Some(self),
            context,
        )
    }

    fn assemble(
        rows: &Rows,
        family: Family,
        radius: f64,
        prefix_words: usize,
        earlier: Option<&Self>,
        context: &CallContext,
    ) -> Result<Self> {
        let (tables, len) = (family.shape.tables, rows.len());
        let stride = (1usize << family.shape.slot_bits) + 1;
        let mut starts = Buffer::zeroed(tables.saturating_mul(stride))?;
        let mut entries = Buffer::zeroed(tables.saturating_mul(len))?;
        let mut prefixes = Buffer::zeroed(entries.len().saturating_mul(prefix_words))?;
        if len > 0 {
            // Until it is sorted, a table's entries hold each row's slot.
            hash(
                rows,
                earlier.map_or(0, |tables| tables.rows)..len,
                &family,
                &mut entries,
                context,
            )?;
            let mut prefixes = prefixes.chunks_mut((len * prefix_words).max(1));
            let jobs = (starts.chunks_mut(stride).zip(entries.chunks_mut(len)).enumerate())
                .map(|(table, arrays)| (table, arrays, prefixes.next().unwrap_or_default()));
            context.map(jobs.collect(), |(table, (starts, entries), prefixes)| {
                if let Some(earlier) = earlier {
                    earlier.recover_slots(table, entries);
                }
                sort_by_slot(starts, entries, context)?;
                copy_prefixes(rows, entries, prefixes, context)?;
                context.advance(0.5 / tables as f64);
                Ok(())
            })?;
        }
        let (starts, entries, prefixes) = (starts.freeze(), entries.freeze(), prefixes.freeze());
        Ok(Self { family, radius, rows: len, starts, entries, prefix_words, prefixes })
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

fn copy_prefixes(
    rows: &Rows,
    entries: &[u32],
    prefixes: &mut [u64],
    context: &CallContext,
) -> Result<()> {
    let (Rows::Bits(_, codes), false) = (rows, prefixes.is_empty()) else { return Ok(()) };
    let (codes, stride, words) = (&**codes, code_words(rows), prefixes.len() / entries.len());
    let prefix = |row: u32| &codes[row as usize * stride..][..words];
    for (i, out) in prefixes.chunks_exact_mut(words).enumerate() {
        if i % STRETCH == 0 {
            context.check()?;
        }
        if let Some(&ahead) = entries.get(i + 16) {
            prefetch(prefix(ahead), 1);
        }
        out.copy_from_slice(prefix(entries[i]));
    }
    Ok(())
}
