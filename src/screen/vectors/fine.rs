//! The vector screen's last stage: a code of all the axes, tested one row at a time.

use bytemuck::{Zeroable, bytes_of, pod_read_unaligned};

use super::axes::{Limit, MAX_AXES, Projected};
use crate::base::Array;
use crate::kernel::{Bounds, Estimate, level, prefetch, wide_dot};

/// With 512 axes, sums of 127 times this stay within 32 bits.
const QUERY_LIMIT: f64 = 16383.0;
const HEAD: usize = size_of::<Bounds>();

#[derive(Clone)]
pub(super) struct FineCodes {
    /// By row number: `Bounds`, then the integers, padded to a multiple of 32.
    pub bytes: Array<u8>,
    pub stride: usize,
}

pub struct FineQuery {
    integers: Vec<i16>,
    bounds: Bounds,
}

fn round(projected: &Projected, most: f64, integers: &mut [i16]) -> Bounds {
    let (depth, mut bounds) = ([integers.len() as u32 / 4], [Bounds::zeroed()]);
    projected.round(Limit::Each(most), integers, &depth, &mut bounds);
    bounds[0]
}

impl FineCodes {
    pub fn stride(axes: usize) -> usize {
        HEAD + axes.next_multiple_of(32)
    }

    pub fn encode(projected: &Projected, code: &mut [u8]) {
        let (head, tail) = code.split_at_mut(HEAD);
        let integers = &mut [0; MAX_AXES][..tail.len()];
        head.copy_from_slice(bytes_of(&round(projected, 127.0, integers)));
        tail.iter_mut().zip(integers).for_each(|(byte, integer)| *byte = *integer as u8);
    }

    pub fn query(&self, projected: &Projected) -> FineQuery {
        let mut integers = vec![0; self.stride - HEAD];
        let bounds = round(projected, QUERY_LIMIT, &mut integers);
        FineQuery { integers, bounds }
    }

    #[inline]
    fn code(&self, row: usize) -> &[u8] {
        &self.bytes[row * self.stride..][..self.stride]
    }

    #[inline]
    pub fn prefetch(&self, row: usize) {
        prefetch(self.code(row), 16);
    }

    #[inline]
    pub fn estimate(&self, query: &FineQuery, row: usize) -> Estimate {
        let (head, integers) = self.code(row).split_at(HEAD);
        query
            .bounds
            .estimate(&pod_read_unaligned(head), wide_dot(level(), integers, &query.integers))
    }
}

impl FineQuery {
    #[inline]
    pub(super) fn prefetch(&self) {
        prefetch(&self.integers, 16);
    }
}
