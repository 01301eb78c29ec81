//! The screen for codes and sets: bit signatures, stored plane by plane in blocks of like size.
//!
//! A code is its own signature. A set's has one bit set for each item, at a place that a fixed hash
//! gives. To lie within the radius a row must share `Metric::least_overlap` items with the query.
//! Shared items set shared bits, and no more of them can double up on a bit than do so in the query
//! alone. So the signatures share at least that many bits, less the query's own doubles.

mod query;

use bytemuck::Zeroable;

use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result, intact, require};
use crate::kernel::{BLOCK_ROWS, Plane, level, mix, prefetch, transpose};
use crate::screen::Target;
use crate::space::{MAX_DIMENSIONS, Metric, Row, Rows, sets};
use query::Query;

/// A scan of fewer blocks would not repay ranking the bits of a query.
const RANKED_BLOCKS: usize = 64;

#[derive(Clone)]
pub struct BitScreen {
    /// In a signature.
    words: usize,
    /// The rows by size, so that the sizes in a block are nearly equal.
    pub(super) order: Array<u32>,
    /// The least and the greatest size in each block.
    sizes: Array<[u32; 2]>,
    /// `[block][64 * words + 1]`; the last plane of a block is zero.
    planes: Array<Plane>,
}

fn sign(row: Row, signature: &mut [u64]) {
    let Row::Set(set) = row else { return signature.copy_from_slice(row.words()) };
    signature.fill(0);
    let mark = |hash: u64| {
        let bit = ((hash >> 32) as usize * signature.len() * 64) >> 32;
        signature[bit / 64] |= 1 << (bit % 64);
    };
    match sets::single_words(set) {
        Some(words) => words.iter().map(|&word| mix(word)).for_each(mark),
        None => (sets::items(set))
            .map(|item| item.iter().fold(0, |hash, &word| mix(hash ^ word)))
            .for_each(mark),
    }
}

fn suits(words: usize, rows: &Rows) -> bool {
    match rows {
        Rows::Bits(bits, _) => words == bits.div_ceil(64),
        Rows::Sets(_) => (1..=MAX_DIMENSIONS / 64).contains(&words),
        _ => false,
    }
}

impl BitScreen {
    pub fn build(rows: &Rows, words: usize, context: &CallContext) -> Result<Self> {
        require(suits(words, rows), "signatures of this length do not suit the rows")?;
        let keys = rows.by_size(context)?;
        let order = Array::from_fn(keys.len(), |i| keys[i] as u32)?;
        let blocks = keys.len().div_ceil(BLOCK_ROWS);
        let sizes = Array::from_fn(blocks, |block| {
            let last = keys.len().min((block + 1) * BLOCK_ROWS) - 1;
            [block * BLOCK_ROWS, last].map(|at| (keys[at] >> 32) as u32)
        })?;
        let stride = 64 * words + 1;
        let mut planes = Buffer::zeroed(blocks * stride)?;
        let jobs = order.chunks(32 * BLOCK_ROWS).zip(planes.chunks_mut(32 * stride));
        context.map(jobs.collect(), |(order, planes)| {
            for (members, block) in order.chunks(BLOCK_ROWS).zip(planes.chunks_mut(stride)) {
                context.check()?;
                fill_block(rows, members, block);
                context.advance(1.0 / blocks as f64);
            }
            Ok(())
        })?;
        Ok(Self { words, order, sizes, planes: planes.freeze() })
    }

    pub(super) fn scan(
        &self,
        metric: Metric,
        queries: &Rows,
        target: &mut impl Target,
        context: &CallContext,
    ) -> Result<()> {
        let mut signature = vec![0; self.words];
        let (blocks, stride) = (self.sizes.len(), 64 * self.words + 1);
        let usual = (!metric.counts_bits() && blocks >= RANKED_BLOCKS)
            .then(|| (&self.planes[blocks / 2 * stride..][..stride], self.sizes[blocks / 2][1]));
        let prepare = |query| {
            sign(queries.row(query), &mut signature);
            Query::new(queries.row(query).size(), &signature, usual)
        };
        let prepared: Vec<_> = (0..queries.len()).map(prepare).collect();
        // A batch that needs most planes of a block reads the next one ahead, a share with each
        // query. The hardware cannot foresee that, since queries take planes in no order.
        let needed: usize = prepared.iter().map(|query| query.planes.ones()).sum();
        let ahead = if needed > 4 * stride { stride.div_ceil(prepared.len()) } else { 0 };
        let (mut found, mut passed) = (Plane::zeroed(), Vec::new());
        for turn in target.first_position() / BLOCK_ROWS..blocks {
            context.check()?;
            // Steps of a prime above any count reach each block once. In order of size, a falling
            // radius would meet ever nearer rows.
            let block = if target.nearest().is_some() {
                (turn * 2_654_435_761 + blocks / 2) % blocks
            } else {
                turn
            };
            let (planes, sizes) = (&self.planes[block * stride..][..stride], self.sizes[block]);
            let members = &self.order[block * BLOCK_ROWS..];
            let next = if target.nearest().is_some() { blocks } else { block + 1 };
            let mut later = self.planes[next * stride..].get(..stride).unwrap_or_default();
            for (query, own) in prepared.iter().enumerate() {
                if let Some(share) = later.split_off(..ahead.min(later.len())) {
                    prefetch(share, ahead);
                }
                let Some(overlap) = metric.least_overlap(own.size, sizes, target.radius(query))
                else {
                    continue;
                };
                if !own.passes(planes, sizes[1], overlap, &mut found) {
                    continue;
                }
                for (i, mut word) in found.0.into_iter().enumerate() {
                    while word != 0 {
                        let row = members.get(i * 64 + word.trailing_zeros() as usize);
                        passed.extend(row.map(|&row| row as usize));
                        word &= word - 1;
                    }
                }
                passed.iter().for_each(|&row| target.prefetch_row(row));
                passed.drain(..).try_for_each(|row| target.offer(query, row))?;
            }
        }
        Ok(())
    }

    pub(super) fn like(
        &self,
        rows: &Rows,
        memory: usize,
        context: &CallContext,
    ) -> Result<Option<Self>> {
        (Self::bytes_for(rows.len(), self.words) <= memory)
            .then(|| Self::build(rows, self.words, context))
            .transpose()
    }

    pub fn bytes_for(rows: usize, words: usize) -> usize {
        let block = (64 * words + 1) * size_of::<Plane>() + size_of::<[u32; 2]>();
        rows * size_of::<u32>() + rows.div_ceil(BLOCK_ROWS) * block
    }

    pub(super) fn bytes(&self) -> usize {
        Self::bytes_for(self.order.len(), self.words)
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        out.counts(&[self.words])?;
        out.array(&self.order);
        out.array(&self.sizes);
        out.array(&self.planes);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        let ([words], blocks) = (from.counts()?, of.len().div_ceil(BLOCK_ROWS));
        intact(suits(words, of), "signature length")?;
        Ok(Self {
            words,
            order: from.row_numbers(&[of.len()], of.len())?,
            sizes: from.shaped(&[blocks])?,
            planes: from.shaped(&[blocks, 64 * words + 1])?,
        })
    }
}

fn fill_block(rows: &Rows, members: &[u32], block: &mut [Plane]) {
    let words = block.len() / 64;
    let mut signatures = vec![0; 64 * words];
    for (part, members) in members.chunks(64).enumerate() {
        members.iter().for_each(|&row| prefetch(rows.row(row as usize).bytes(), 4));
        for (&row, signature) in members.iter().zip(signatures.chunks_exact_mut(words)) {
            sign(rows.row(row as usize), signature);
        }
        for (word, planes) in block.chunks_exact_mut(64).enumerate() {
            let mut square = <[u64; 64]>::zeroed();
            (0..members.len()).for_each(|i| square[i] = signatures[i * words + word]);
            transpose(level(), &mut square);
            planes.iter_mut().zip(square).for_each(|(plane, bits)| plane.0[part] = bits);
        }
    }
}
