//! The Voronoi bound, for 32 cells at once. `screen/ivf/voronoi.rs` has its proof.

use bytemuck::Zeroable;

use super::{BLOCK_ROWS, Line, lanes_above};

/// A margin counts in units of 2 to this power.
const MARGIN_SHIFT: u32 = 10;

/// The bisectors between one centroid and all the others.
#[derive(Clone, Copy)]
pub struct Bisectors<'a> {
    /// The centroid's own, for the query.
    pub score: i32,
    pub separations: &'a [[u16; BLOCK_ROWS]],
    /// Empty if they are all 0.
    pub margins: &'a [[u16; BLOCK_ROWS]],
}

impl Bisectors<'_> {
    /// Exact but for the conversion, since two scores differ by less than 2^30.
    #[inline(always)]
    fn gap(&self, score: i32, margin: u16) -> f32 {
        self.score.wrapping_sub(score).wrapping_add(i32::from(margin) << MARGIN_SHIFT) as f32
    }

    /// Whether all rows of a `cell`, whose centroid has this `score`, are beyond `reach`.
    pub fn rule_out(&self, cell: usize, score: i32, reach: f32) -> bool {
        let margin = self.margins.as_flattened().get(cell).copied().unwrap_or(0);
        self.gap(score, margin) > reach * f32::from(self.separations.as_flattened()[cell])
    }
}

/// How far behind a bisector a cell may lie.
#[derive(Clone, Copy)]
pub struct Reaches {
    pub reach: f32,
    /// Centroids that score above this get `long_reach`, which is no shorter.
    pub threshold: i32,
    pub long_reach: f32,
}

kernel! {
    /// Clears the bit of each cell that the `bisectors` rule out at its reach. NaN clears none.
    pub fn apply_voronoi_bound(scores: &[Line], bisectors: Bisectors, reaches: Reaches, open: &mut [u32]) {
        let Reaches { reach, threshold, long_reach } = reaches;
        for (block, (scores, open)) in scores.iter().zip(open).enumerate().filter(|(_, (_, open))| **open != 0) {
            let margins = bisectors.margins.get(block).unwrap_or(&[0; BLOCK_ROWS]);
            let (separations, mut closed) = (&bisectors.separations[block], Line::zeroed());
            let beyond = |i: usize, reach: f32| {
                bisectors.gap(scores.0[i], margins[i]) > reach * f32::from(separations[i])
            };
            if reach == long_reach {
                (0..BLOCK_ROWS).for_each(|i| closed.0[i] = beyond(i, reach).into());
            } else {
                // Choosing the reach first would compile to a gather.
                for i in 0..BLOCK_ROWS {
                    let is_short = scores.0[i] <= threshold;
                    closed.0[i] = (beyond(i, long_reach) | (beyond(i, reach) & is_short)).into();
                }
            }
            *open &= !lanes_above::<S>(&closed, 0) as u32;
        }
    }
}

kernel! {
    /// Lowers each of a cell's margins to what one of its rows allows. The row has these `scores`,
    /// of which that of its own centroid is the `best`.
    pub fn lower_margins(scores: &[Line], best: i32, margins: &mut [[u16; BLOCK_ROWS]]) {
        for (scores, margins) in scores.iter().zip(margins) {
            for (margin, &score) in margins.iter_mut().zip(&scores.0) {
                let own = (best.wrapping_sub(score) >> MARGIN_SHIFT).clamp(0, u16::MAX.into());
                *margin = (*margin).min(own as u16);
            }
        }
    }
}
