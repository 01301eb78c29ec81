//! The queries of a batch, rounded like the rows of a tile.

use bytemuck::{Zeroable, cast};

use crate::kernel::Bounds;

/// A query's `Bounds` at one depth, as the tests use them.
#[derive(Clone, Copy, Zeroable)]
#[repr(align(32))]
pub(super) struct Probe {
    /// Both times -2.
    pub scale: f32,
    pub rest: f32,
    pub square: f32,
    /// From `kept_square`.
    pub kept: f32,
    pub error: f32,
    /// The radius plus the error.
    pub reach: f32,
}

/// At most the squared length of a rounded vector without its `rest`. It keeps the margin of
/// `square`, less the 2e-7 of it that this rounding can take.
#[inline(always)]
pub(super) fn kept_square(square: f32, rest: f32) -> f32 {
    let kept = square - rest * rest;
    if kept > 0.0 { kept } else { 0.0 }
}

pub struct TileQueries<'a> {
    /// The numbers of groups after which a bound can be tested, ascending.
    pub(super) depths: &'a [u32],
    pub(super) groups: usize,
    /// `[query][group]`: four integers, each plus 128.
    pub(super) codes: Vec<u32>,
    /// `[depth][query]`
    pub(super) probes: Vec<Vec<Probe>>,
}

impl<'a> TileQueries<'a> {
    pub fn new(depths: &'a [u32], len: usize) -> Self {
        let groups = depths[depths.len() - 1] as usize;
        let probes = depths.iter().map(|_| Vec::with_capacity(len)).collect();
        Self { depths, groups, codes: Vec::with_capacity(len * groups), probes }
    }

    pub fn push(&mut self, integers: &[i16], bounds: &[Bounds]) {
        let code = |four: &[i16; 4]| cast::<_, u32>(four.map(|integer| (integer + 128) as u8));
        self.codes.extend(integers.as_chunks().0[..self.groups].iter().map(code));
        for (probes, &Bounds { scale, rest, square, error }) in self.probes.iter_mut().zip(bounds) {
            let (kept, reach) = (kept_square(square, rest), f32::INFINITY);
            probes.push(Probe {
                scale: -2.0 * scale,
                rest: -2.0 * rest,
                square,
                kept,
                error,
                reach,
            });
        }
    }

    pub fn set_radius(&mut self, query: usize, radius: f32) {
        for probes in &mut self.probes {
            probes[query].reach = radius + probes[query].error;
        }
    }

    /// The radius plus the error at the first depth, where that is smallest.
    pub fn reach(&self, query: usize) -> f32 {
        self.probes[0][query].reach
    }

    /// Puts queries of one scale together, so that they share the work of a `Glance`.
    pub fn sort_by_scale(&self, queries: &mut [u32]) {
        queries.sort_by_key(|&query| self.probes[0][query as usize].scale.to_bits());
    }
}
