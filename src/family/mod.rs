//! Hash families: what sends a row to one slot of each table.
//!
//! Their collision probabilities are in `python/robust_ann/planning/collisions.py`.

mod symbols;

use std::ops::Range;

use rand::RngExt;

use crate::base::{Array, BlobReader, BlobWriter, Result, Rng, intact, require};
use crate::space::Rows;
pub use symbols::Kind;
use symbols::Symbols;

pub const MAX_SLOT_BITS: usize = 30;
const MAX_WIDTH: usize = 1 << 16;
const MAX_PROBES: usize = 1 << 16;
/// Symbols worked out at a time, so that they stay in cache.
const SYMBOLS_AT_ONCE: usize = 1 << 16;

#[derive(Clone, Copy)]
pub struct Shape {
    pub tables: usize,
    /// Symbols in a key.
    pub width: usize,
    /// A table has 2^slot_bits slots.
    pub slot_bits: usize,
    /// A query also probes the keys that differ from its own in up to this many bits.
    pub flips: usize,
}

impl Shape {
    /// The sets of at most `flips` bits of a key, or `None` if the shape is not allowed.
    fn flip_masks(&self, binary: bool) -> Option<Vec<u32>> {
        let sizes = (1..=u32::MAX as usize).contains(&self.tables)
            && self.width <= MAX_WIDTH
            && self.slot_bits <= MAX_SLOT_BITS;
        if !sizes || self.flips > 0 && !self.is_direct(binary) {
            return None;
        }
        let (mut masks, mut newest) = (vec![0u32], 0..1);
        for _ in 0..self.flips.min(self.width) {
            for i in newest.clone() {
                let mask = masks[i];
                masks.extend((32 - mask.leading_zeros()..self.width as u32).map(|b| mask | 1 << b));
                (masks.len() <= MAX_PROBES).then_some(())?;
            }
            newest = newest.end..masks.len();
        }
        // Neighbouring slots share cache lines.
        masks.sort_unstable();
        Some(masks)
    }

    /// Whether the key itself is the slot, as flips require.
    fn is_direct(&self, binary: bool) -> bool {
        binary && self.width == self.slot_bits
    }
}

/// The secret hash functions of some tables.
///
/// A table's key is `width` symbols of 32 bits. Its slot is the top bits of `w[0] + sum(w[i + 1] *
/// symbol[i])` modulo 2^64. With random weights that is strongly universal (multiply-add-shift):
/// different keys share a slot with probability exactly 1 / slots. Equal keys always do, so slots
/// only ever add candidates.
#[derive(Clone)]
pub struct Family {
    pub shape: Shape,
    symbols: Symbols,
    weights: Array<u64>,
    flip_masks: Vec<u32>,
    flip_counts: Vec<u8>,
}

impl Family {
    fn new(shape: Shape, symbols: Symbols, weights: Array<u64>, flip_masks: Vec<u32>) -> Self {
        let flip_counts = flip_masks.iter().map(|mask| mask.count_ones() as u8).collect();
        Self { shape, symbols, weights, flip_masks, flip_counts }
    }

    /// `like` gives only the kind and dimension of the rows.
    pub fn draw(kind: &Kind, shape: Shape, like: &Rows, rng: &mut Rng) -> Result<Self> {
        let flip_masks = shape.flip_masks(kind.is_binary());
        require(flip_masks.is_some(), "tables of this shape cannot be built")?;
        let symbols = Symbols::draw(kind, shape, like, rng)?;
        let direct = shape.is_direct(kind.is_binary());
        let weights =
            Array::from_fn(shape.tables * (shape.width + 1), |i| match i % (shape.width + 1) {
                _ if !direct => rng.random(),
                0 => 0,
                place => 1 << (64 - place),
            })?;
        Ok(Self::new(shape, symbols, weights, flip_masks.unwrap_or_default()))
    }

    /// XOR with a query's slot gives the slots to probe. They are distinct.
    pub fn flip_masks(&self) -> &[u32] {
        &self.flip_masks
    }

    /// The ones of each mask. Outside a kernel, counting them is slow.
    pub fn flip_counts(&self) -> &[u8] {
        &self.flip_counts
    }

    /// Calls `put(row, table, slot)` for every row and each of `tables`.
    pub fn slots(&self, rows: &Rows, tables: Range<usize>, mut put: impl FnMut(usize, usize, u32)) {
        let Shape { width, slot_bits, .. } = self.shape;
        let group = (SYMBOLS_AT_ONCE / width.max(1) / rows.len().max(1)).max(1);
        let prepared = self.symbols.prepare(rows);
        let mut symbols = Vec::new();
        for first in tables.clone().step_by(group) {
            let last = tables.end.min(first + group);
            self.symbols.compute(rows, &prepared, first * width..last * width, &mut symbols);
            let weights = &self.weights[first * (width + 1)..last * (width + 1)];
            for row in 0..rows.len() {
                let symbols = &symbols[row * (last - first) * width..];
                for (i, weights) in weights.chunks_exact(width + 1).enumerate() {
                    let terms = weights[1..].iter().zip(&symbols[i * width..]);
                    let sum = terms.fold(weights[0], |sum, (weight, &symbol)| {
                        sum.wrapping_add(weight.wrapping_mul(symbol.into()))
                    });
                    put(row, first + i, (sum >> 32 >> (32 - slot_bits)) as u32);
                }
            }
        }
    }

    /// Each row's symbols in one table, row after row.
    pub fn keys(&self, rows: &Rows, table: usize) -> Vec<u32> {
        let (width, mut keys) = (self.shape.width, Vec::new());
        let prepared = self.symbols.prepare(rows);
        self.symbols.compute(rows, &prepared, table * width..(table + 1) * width, &mut keys);
        keys
    }

    /// How many rows `slots` should be given at a time: enough for a matrix product, yet few enough
    /// that a call can be interrupted soon.
    pub fn rows_at_once(&self, rows: &Rows) -> usize {
        let row_words = (rows.bytes() / rows.len().max(1) / 8).max(1);
        let work = (self.shape.tables * self.shape.width).max(256) * row_words;
        ((1 << 28) / work).clamp(1, 128)
    }

    /// Where each symbol lies in a code, if the symbols are its bits.
    pub fn bit_positions(&self) -> Option<&[u32]> {
        if let Symbols::Bits(positions) = &self.symbols { Some(positions) } else { None }
    }

    pub fn is_minhash(&self) -> bool {
        matches!(self.symbols, Symbols::MinHash { .. })
    }

    pub fn bytes(&self) -> usize {
        self.symbols.bytes() + self.weights.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        let Shape { tables, width, slot_bits, flips } = self.shape;
        out.counts(&[tables, width, slot_bits, flips])?;
        out.array(&self.weights);
        self.symbols.write(out)
    }

    pub fn read(from: &mut BlobReader, like: &Rows, minhash: bool) -> Result<Self> {
        let [tables, width, slot_bits, flips] = from.counts()?;
        let shape = Shape { tables, width, slot_bits, flips };
        let weights = from.shaped(&[tables, width + 1])?;
        let symbols = Symbols::read(from, tables * width, like, minhash)?;
        let flip_masks = shape.flip_masks(true);
        intact(flip_masks.is_some(), "table shape")?;
        Ok(Self::new(shape, symbols, weights, flip_masks.unwrap_or_default()))
    }
}
