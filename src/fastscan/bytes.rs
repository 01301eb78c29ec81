//! Projected vectors at a byte for each axis, for reranking.
//!
//! Each axis has a step, and each row a scale on those steps. A row ends with its scale and its
//! square, so that reading it misses the cache once.

use bytemuck::{cast_slice, pod_read_unaligned};

use super::projection::{FACTOR_BYTES, Points, dot};
use crate::base::{Array, BlobReader, BlobWriter, Result};
use crate::kernel::{largest_product, level, prefetch, round_to_words, wide_dot};

#[derive(Clone)]
pub(super) struct ByteRows {
    /// For each axis, and 0 for the places of the factors.
    pub steps: Array<f32>,
    pub rows: Array<u8>,
}

/// A vector, ready to be multiplied by `ByteRows`.
#[derive(Default)]
pub(super) struct Words {
    words: Vec<i16>,
    scale: f32,
}

impl Words {
    pub fn set(&mut self, along: &[f32], steps: &[f32]) {
        // The sum of the products must fit 31 bits.
        let limit = (i32::MAX as usize / 128 / along.len()).min(i16::MAX as usize) as f32;
        self.scale = largest_product(level(), along, steps).max(1e-30) / limit;
        self.words.resize(along.len(), 0);
        round_to_words(level(), along, steps, self.scale.recip(), &mut self.words);
    }
}

/// Steps for vectors like `sample`. The error of a distance is least if they go as the root of each
/// axis's spread.
pub(super) fn steps_for(sample: &Points, width: usize) -> Result<Array<f32>> {
    let mut variances = vec![1e-12f32; width];
    for along in sample.along.chunks_exact(width) {
        let weight = dot(along, along).max(1.0).recip();
        variances.iter_mut().zip(along).for_each(|(sum, x)| *sum += weight * x * x);
    }
    // No axis is much finer than the widest, since other rows may be unlike the sample.
    let floor = variances.iter().fold(0.0, |most: f32, &x| most.max(x)) * 1e-4;
    let step = |axis: usize| (variances[axis].max(floor) / sample.rests.len() as f32).sqrt().sqrt();
    Array::from_fn(width, |axis| if axis < width - FACTOR_BYTES { step(axis) } else { 0.0 })
}

/// Writes a row. `rest` is added to its square.
pub(super) fn encode(along: &[f32], rest: f32, steps: &[f32], row: &mut [u8]) {
    let (bytes, factors) = row.split_at_mut(steps.len() - FACTOR_BYTES);
    let scaled =
        || along.iter().zip(&steps[..steps.len() - FACTOR_BYTES]).map(|(x, step)| x / step);
    let scale = scaled().fold(1e-30, |most: f32, x| most.max(x.abs())) / 127.0;
    let mut square = 0.0;
    for ((byte, x), step) in bytes.iter_mut().zip(scaled()).zip(steps) {
        let rounded = (x / scale + 0.5f32.copysign(x)) as i8;
        *byte = rounded as u8;
        square += (f32::from(rounded) * step * scale).powi(2);
    }
    factors.copy_from_slice(cast_slice(&[scale, square + rest]));
}

impl ByteRows {
    pub fn len(&self) -> usize {
        self.rows.len() / self.steps.len()
    }

    #[inline]
    fn row(&self, row: usize) -> &[u8] {
        &self.rows[row * self.steps.len()..][..self.steps.len()]
    }

    /// A row's scale and its square.
    #[inline]
    pub fn factors(&self, row: usize) -> [f32; 2] {
        pod_read_unaligned(&self.row(row)[self.steps.len() - FACTOR_BYTES..])
    }

    #[inline]
    pub fn prefetch(&self, row: usize) {
        prefetch(self.row(row), usize::MAX);
    }

    #[inline]
    pub fn product(&self, row: usize, with: &Words) -> f32 {
        wide_dot(level(), self.row(row), &with.words) as f32 * with.scale * self.factors(row)[0]
    }

    /// The usual error of a row's product with a unit vector that is spread as the rows are.
    pub fn noise(&self) -> f32 {
        let spaced = (0..self.len()).step_by(self.len() / 64 + 1);
        let mut scales: Vec<_> = spaced.map(|row| self.factors(row)[0]).collect();
        scales.sort_unstable_by(f32::total_cmp);
        // An axis's variance goes as the fourth power of its step, and rounding's is a twelfth.
        let moment = |power| self.steps.iter().map(|step| step.powi(power)).sum::<f32>();
        scales.get(scales.len() / 2).unwrap_or(&0.0) * (moment(6) / moment(4) / 12.0).sqrt()
    }

    pub fn decode(&self, row: usize, along: &mut [f32]) {
        let scale = self.factors(row)[0];
        for ((x, &byte), step) in along.iter_mut().zip(self.row(row)).zip(self.steps.iter()) {
            *x = f32::from(byte as i8) * step * scale;
        }
    }

    pub fn bytes(&self) -> usize {
        self.rows.bytes() + self.steps.bytes()
    }

    pub fn write(&self, out: &mut BlobWriter) {
        out.array(&self.steps);
        out.array(&self.rows);
    }

    pub fn read(from: &mut BlobReader, len: usize, width: usize) -> Result<Self> {
        Ok(Self { steps: from.shaped(&[width])?, rows: from.shaped(&[len, width])? })
    }
}
