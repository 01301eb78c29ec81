//! The Voronoi bound: how far a cell's rows lie behind a bisector (Ramaswamy and Rose).
//!
//! **Claim.** Let a and j be centroids, and let the *margin* m be at most score_j(x) - score_a(x) for
//! every row x of cell j; 0 always is. Then |q - x| >= (score_a(q) - score_j(q) + m) / |a - j|.
//!
//! Proof. score_a(y) - score_j(y) is y.(a - j) plus a constant, and is at most -m at y = x. So at
//! y = q it is at most (q - x).(a - j) - m, and Cauchy-Schwarz ends the proof. The test is
//! `gap + m > reach * separation`, with no division, so it skips no row between equal centroids.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use bytemuck::cast_slice;

use super::centroids::{Centroids, Membership, Points, group};
use super::quantizer::Quantizer;
use crate::base::{Array, BlobReader, Buffer, CallContext, Result, Sink, intact};
use crate::kernel::blocks::{BLOCK_ROWS, Bisectors, Line, lower_margins};
use crate::kernel::level;

/// The rows that are grouped at a time. They may be in a file, so they should not be many.
pub(super) const GROUPED_ROWS: usize = 1 << 17;
/// The margins of up to this many cells stay in the cache in any order of the rows.
const CACHED_CELLS: usize = 1024;

/// A number for each centroid of a block.
type Entries = [u16; BLOCK_ROWS];

/// Two tables, `[a][j]`.
#[derive(Clone)]
pub(super) struct Voronoi {
    /// The distance between the centroids, rounded up.
    pub separations: Array<Entries>,
    /// In the units of `Bisectors`, rounded down. Empty in old files, where they are all 0.
    pub margins: Array<Entries>,
    blocks: usize,
}

/// Gives each row its cell, and returns the margins `[a][j]` that are found on the way.
fn assign_with_margins(
    quantizer: &Quantizer,
    (centroids, points): (&Centroids, Points),
    rows: Points,
    folder: Option<&Path>,
    context: &CallContext,
) -> Result<(Buffer<Membership>, Array<Entries>)> {
    let (count, blocks) = (centroids.count, centroids.blocks.len);
    let mut by_cell = Buffer::<Entries>::zeroed(count * blocks)?;
    by_cell.fill([u16::MAX; _]);
    let cells: Vec<_> = by_cell.chunks_mut(blocks).map(Mutex::new).collect();
    let observe = |cell: usize, scores: &[Line]| {
        let mut margins = cells[cell].lock().unwrap_or_else(PoisonError::into_inner);
        lower_margins(level(), scores, cast_slice(scores)[cell], &mut margins);
    };
    // Rows that are near the same guide go together, so that their cells' margins stay in the cache.
    let guides = (0..count).step_by(BLOCK_ROWS).filter(|_| count > CACHED_CELLS);
    let guides: Vec<_> = guides.flat_map(|cell| points.get(cell)).copied().collect();
    let mut members = Buffer::zeroed(rows.len())?;
    for (first, members) in (0..).step_by(GROUPED_ROWS).zip(members.chunks_mut(GROUPED_ROWS)) {
        let row = |at: usize| rows.get(first + at);
        let order = group(quantizer, &guides, members.len(), row, context)?.concat();
        let homes =
            centroids.assign(quantizer, order.len(), |i| row(order[i]), observe, context)?;
        order.iter().zip(homes.iter()).for_each(|(&at, &home)| members[at] = home);
    }
    let mut margins = Sink::new(count * blocks, folder)?;
    let mut transposed = vec![[0; BLOCK_ROWS]; BLOCK_ROWS * blocks];
    for block in 0..blocks {
        context.check()?;
        for (cell, own) in by_cell.chunks(blocks).enumerate() {
            for (lane, &margin) in own[block].iter().enumerate() {
                transposed[lane * blocks + cell / BLOCK_ROWS][cell % BLOCK_ROWS] = margin;
            }
        }
        margins.push(&transposed[..(count - block * BLOCK_ROWS).min(BLOCK_ROWS) * blocks])?;
    }
    Ok((members, margins.finish()?))
}

fn separations(
    quantizer: &Quantizer,
    centroids: &Centroids,
    points: Points,
    folder: Option<&Path>,
    context: &CallContext,
) -> Result<Array<Entries>> {
    const AT_ONCE: usize = 512;
    let (count, blocks) = (centroids.count, centroids.blocks.len);
    let mut table = Sink::new(count * blocks, folder)?;
    for first in (0..count).step_by(AT_ONCE) {
        let mut part = Buffer::<Entries>::zeroed((count - first).min(AT_ONCE) * blocks)?;
        let fill = |scores: &[Line], base: i32, out: &mut [Entries]| {
            for (out, &score) in out.as_flattened_mut().iter_mut().zip(cast_slice::<_, i32>(scores))
            {
                // No distance reaches 2^16, and 1.1 more than covers the rounding of float32.
                *out = ((base.wrapping_sub(score.wrapping_mul(2)) as f32).sqrt() + 1.1) as u16;
            }
        };
        let point = |at| points.get(first + at);
        centroids.for_each_point(quantizer, point, (&mut part, blocks), context, fill)?;
        table.push(&part)?;
    }
    table.finish()
}

impl Voronoi {
    /// Also gives each of the `rows` its cell. `points` are those that made the `centroids`.
    pub fn new(
        quantizer: &Quantizer,
        (centroids, points): (&Centroids, Points),
        rows: Points,
        folder: Option<&Path>,
        context: &CallContext,
    ) -> Result<(Self, Buffer<Membership>)> {
        let (members, margins) =
            assign_with_margins(quantizer, (centroids, points), rows, folder, context)?;
        let separations = separations(quantizer, centroids, points, folder, context)?;
        Ok((Self { separations, margins, blocks: centroids.blocks.len }, members))
    }

    /// The bisectors of `centroid`, where the query has this score, with those from block `first` on.
    pub fn bisectors(&self, centroid: usize, score: i32, first: usize) -> Bisectors<'_> {
        let own = centroid * self.blocks + first..(centroid + 1) * self.blocks;
        let margins = self.margins.get(own.clone()).unwrap_or_default();
        Bisectors { score, separations: &self.separations[own], margins }
    }

    pub fn bytes(&self) -> usize {
        self.separations.bytes() + self.margins.bytes()
    }

    pub fn read(
        from: &mut BlobReader,
        centroids: &Centroids,
        margins: Array<Entries>,
    ) -> Result<Self> {
        let blocks = centroids.blocks.len;
        let separations = from.shaped(&[centroids.count, blocks])?;
        intact([0, separations.len()].contains(&margins.len()), "margins")?;
        Ok(Self { separations, margins, blocks })
    }
}
