//! The registers of a tile's rows in which some row has passed every test so far.

use bytemuck::{Pod, Zeroable, cast_slice_mut};

use crate::kernel::TILE_ROWS;
use crate::kernel::simd::Simd;

/// Listed registers that are refined together, to hide the latency of each one's chain of sums.
pub(super) const INTERLEAVE: usize = 4;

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
    /// The first row. The mask changes nothing, but lets the compiler drop the bounds checks.
    #[inline(always)]
    pub fn lane<S: Simd>(self) -> usize {
        self.first_lane as usize & (TILE_ROWS - S::LANES)
    }
}

#[derive(Default)]
pub(super) struct List {
    pub count: usize,
    /// Entries past `count` are stale but valid, so the last `INTERLEAVE` can be read whole.
    pub places: Vec<Place>,
    /// A register of dot products for each place.
    pub sums: Vec<Line>,
}

impl List {
    #[inline(always)]
    pub fn room_for<S: Simd>(&mut self, more: usize) -> (&mut [Place], &mut [S]) {
        let end = self.count + more + INTERLEAVE;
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
