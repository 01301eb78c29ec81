//! Inner products through a screen of directions, as in LEMP (Teflioudi, Gemulla and Mykytiuk).
//!
//! Rows are grouped into shells of nearly equal length, the longest first, and each shell fills whole
//! tiles. In a shell, a bound on the inner product is a bound on the angle. It tightens from shell
//! to shell, until no direction is near enough and the query is done.
//!
//! **Claim.** If a row x of a shell has a computed distance of at most R from q, then the true cosine
//! distance between them is at most `cosine_radius`, or one of them is zero and that is not negative.
//!
//! Proof. Rounding is monotone and moves R by at most 2^-53 |R|, so the computed dot is at least
//! t = 1 - R - `SLACK` (1 + |R|), with room for the rounding of t and for products that underflow.
//! That dot is off by under `ROUNDING` |q| |x|, so the cosine is at least t / (|q| |x|) - `ROUNDING`.
//! This is least at the shell's greatest length if t is positive, and else at its least. The lengths
//! are right to a relative `ROUNDING` each, which matters only while the quotient is about 1 or
//! less. If they or their product underflow, any t but 0 is at least 1e-32 in size, far above the
//! dot. A negative radius needs t > 0, and then holds for the later shells, whose rows are shorter.
//!
//! A zero vector has no direction, so `axes` lets it pass every test that is made.

use std::cmp::Reverse;

use crate::base::{Array, CallContext, Result, try_vec};
use crate::kernel::TILE_ROWS;
use crate::space::{ROUNDING, Rows};

const SLACK: f64 = 1e-15;
/// A shell ends before the next tile with a row that is shorter than its first by this factor.
const THICKNESS: f64 = 1.03;
/// The longest rows give a good first radius if they are this much longer than the usual ones.
const WIDE_SPREAD: f64 = 1.3;

/// The least and the greatest length in a shell.
pub type Lengths = [f64; 2];

pub(super) struct Shells {
    /// The rows, longest first, and how many each shell has.
    pub order: Vec<u32>,
    pub sizes: Vec<usize>,
    /// For each tile, those of its shell.
    pub lengths: Array<Lengths>,
}

impl Shells {
    pub fn new(rows: &Rows, context: &CallContext) -> Result<Self> {
        // Floats that are not negative order as their bits do.
        let mut keys = try_vec(rows.len())?;
        for row in 0..rows.len() {
            if row % 4096 == 0 {
                context.check()?;
            }
            keys.push((Reverse(rows.row(row).length().to_bits()), row as u32));
        }
        keys.sort_unstable();
        let length = |at: usize| f64::from_bits(keys[at].0.0);
        let (mut sizes, mut lengths, mut start) = (Vec::new(), Vec::new(), 0);
        while start < keys.len() {
            let after = |end: usize| keys.len().min(end + TILE_ROWS);
            let mut end = after(start);
            while end < keys.len() && length(after(end) - 1) * THICKNESS >= length(start) {
                end = after(end);
            }
            lengths.resize(end.div_ceil(TILE_ROWS), [length(end - 1), length(start)]);
            sizes.push(end - std::mem::replace(&mut start, end));
        }
        let mut order = try_vec(keys.len())?;
        order.extend(keys.iter().map(|&(_, row)| row));
        Ok(Self { order, sizes, lengths: Array::copy_of(&lengths)? })
    }
}

/// Whether lengths tell more than directions about where the largest inner products are.
pub(super) fn spread_widely(tiles: &[Lengths]) -> bool {
    let at = |share: usize| tiles.get(tiles.len() / share).map_or(0.0, |[_, most]| *most);
    at(100) > WIDE_SPREAD * at(2)
}

/// Negative if no row of the shell, or of a later one, is within `radius` of the query.
#[inline]
pub(super) fn cosine_radius(radius: f64, query_length: f64, [least, most]: Lengths) -> f64 {
    let dot = 1.0 - radius - SLACK * (1.0 + radius.abs());
    let cosine = dot / (query_length * if dot > 0.0 { most } else { least });
    // The NaN of 0 / 0 fails this test, and so rules nothing out.
    if cosine > -1.0 { 1.0 - cosine + 4.0 * ROUNDING } else { f64::INFINITY }
}
