//! The queries of a batch, quantized like the rows of a tile.

use bytemuck::{Zeroable, cast};

use crate::kernel::Bounds;
use crate::kernel::simd::QueryBytes;

/// A query's `Bounds` at one depth, as the tests use them.
#[derive(Clone, Copy, Zeroable)]
#[repr(align(32))]
pub(super) struct Probe {
    /// The scale and the residual's norm, both times -2.
    pub scale: f32,
    pub residual: f32,
    pub square: f32,
    pub square_on_axes: f32,
    pub error: f32,
    /// The radius plus the error.
    pub reach: f32,
}

/// At most the squared length of a quantized vector without its residual. It keeps the margin of
/// `square`, less the 2e-7 of it that this rounding can take.
#[inline(always)]
pub(super) fn square_on_axes(square: f32, residual: f32) -> f32 {
    let difference = square - residual * residual;
    if difference > 0.0 { difference } else { 0.0 }
}

pub struct TileQueries<'a> {
    /// The numbers of groups after which a bound can be tested, ascending.
    pub(super) depths: &'a [u32],
    pub(super) groups: usize,
    /// `[query][group]`: four integers, as bytes in this `form`.
    pub(super) codes: Vec<u32>,
    form: QueryBytes,
    /// `[depth][query]`
    pub(super) probes: Vec<Vec<Probe>>,
}

impl<'a> TileQueries<'a> {
    pub fn new(depths: &'a [u32], len: usize) -> Self {
        let groups = depths[depths.len() - 1] as usize;
        let probes = depths.iter().map(|_| Vec::with_capacity(len)).collect();
        let codes = Vec::with_capacity(len * groups);
        Self { depths, groups, codes, form: QueryBytes::Signed, probes }
    }

    /// Puts the integers, and any that are pushed later, in the form that a level wants.
    pub(super) fn convert(&mut self, form: QueryBytes) {
        let change = self.form.mask() ^ form.mask();
        self.codes.iter_mut().for_each(|code| *code ^= change);
        self.form = form;
    }

    pub fn push(&mut self, integers: &[i16], bounds: &[Bounds]) {
        let mask = self.form.mask();
        let code = |four: &[i16; 4]| cast::<_, u32>(four.map(|integer| integer as i8)) ^ mask;
        self.codes.extend(integers.as_chunks().0[..self.groups].iter().map(code));
        for (probes, &Bounds { scale, rest, square, error }) in self.probes.iter_mut().zip(bounds) {
            probes.push(Probe {
                scale: -2.0 * scale,
                residual: -2.0 * rest,
                square,
                square_on_axes: square_on_axes(square, rest),
                error,
                reach: f32::INFINITY,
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

    /// Puts queries of one scale together, so that they share the first stage's offsets and weights.
    pub fn sort_by_scale(&self, queries: &mut [u32]) {
        queries.sort_by_key(|&query| self.probes[0][query as usize].scale.to_bits());
    }
}
