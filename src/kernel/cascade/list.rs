//! The registers of a tile's rows that are still in the running.

use bytemuck::{Pod, Zeroable, cast_slice_mut};

use crate::kernel::TILE_ROWS;
use crate::kernel::simd::Simd;

/// Listed registers that go on side by side, since each alone would mostly wait for its own results.
pub(super) const ABREAST: usize = 4;

/// Room for the widest register.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
pub(super) struct Line([u32; 16]);

/// One register of a tile's rows, for one query.
#[derive(Clone, Copy, Default)]
pub(super) struct Place {
    pub query: u32,
    pub first_lane: u32,
}

impl Place {
    /// The mask changes nothing, but spares the checks of bounds.
    #[inline(always)]
    pub fn lane<S: Simd>(self) -> usize {
        self.first_lane as usize & (TILE_ROWS - S::LANES)
    }
}

#[derive(Default)]
pub(super) struct List {
    pub count: usize,
    /// Past `count`, stale places fill up the last `ABREAST`.
    pub places: Vec<Place>,
    /// A register of dot products for each place.
    pub sums: Vec<Line>,
}

impl List {
    #[inline(always)]
    pub fn room_for<S: Simd>(&mut self, more: usize) -> (&mut [Place], &mut [S]) {
        let end = self.count + more + ABREAST;
        if self.places.len() < end {
            self.grow(end);
        }
        (&mut self.places[self.count..end], &mut cast_slice_mut(&mut self.sums)[self.count..end])
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        self.places.resize(len, Place::default());
        self.sums.resize(len, Line::zeroed());
    }
}
