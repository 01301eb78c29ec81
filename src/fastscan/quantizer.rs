//! Product quantization of directions, with 16 codewords in each subspace.
//!
//! A vector r is stored as the code u of its direction, and the scale s = |r|^2 / (u.r). Then
//! s (u.v) estimates r.v, and is exact for v = r (as in RaBitQ). Wide axes get more bits: a subspace
//! may be one of them, or many narrow ones.

use super::projection::dot;
use crate::base::{Array, BlobReader, BlobWriter, CallContext, Result, intact};
use crate::kernel::fastscan::{CODEWORDS, Codewords, FACTOR_LINES, MAX_SUBSPACES, Table};
use crate::kernel::{fill_tables, level, nearest_codewords};

const BITS: f32 = 4.0;
/// The bits that an axis gets at least, if it gets any.
const LEAST_BITS: f32 = 0.5;
const TRAINING_ROUNDS: usize = 8;

#[derive(Clone)]
pub(super) struct Quantizer {
    /// The axis before which each subspace ends. There is an even number.
    ends: Array<u32>,
    /// For each axis up to the last end.
    codebook: Array<Codewords>,
    /// Half of the square of each codeword, for each subspace.
    halves: Array<Codewords>,
    /// The usual error of u.v, for a unit vector v like those that it was trained on.
    pub noise: f32,
}

/// A vector's products with all the codewords.
#[derive(Default)]
pub(super) struct Tables {
    pub entries: Vec<Table>,
    /// As `fill_tables` returns them.
    pub offset: f32,
    pub step: f32,
    exact: Vec<Codewords>,
}

/// The bits of each axis at a water level. A product's error is the sum of variance^2 4^-bits.
fn bits(variances: &[f32], level: f32) -> impl Iterator<Item = f32> {
    // Thresholds by repeated multiplication give the same bits on every CPU, which `log2` may not.
    let eighths = move |variance: f32| {
        std::iter::successors(Some(level), |bar| Some(bar * 1.090_507_7))
            .take(32)
            .take_while(|&bar| bar < variance)
            .count()
    };
    variances.iter().map(move |&variance| eighths(variance) as f32 / 8.0)
}

/// The ends of subspaces that bring the relative error of a product down to about `error`.
fn subspaces(variances: &[f32], error: f32) -> Vec<u32> {
    // The axes come widest first, but for chance; a subspace needs them in that order.
    let mut variances = variances.to_vec();
    variances.sort_unstable_by(|a, b| b.total_cmp(a));
    // An axis with bits is left with the square of the level, and a real quantizer with 1.5 times that.
    let left = |level: f32| variances.iter().map(|&v| v.min(1.22 * level).powi(2)).sum::<f32>();
    let mut level = variances[0];
    while left(level) > error * error && level > 1e-9 {
        level *= 0.97;
    }
    let (mut ends, mut owed) = (Vec::new(), 0.0);
    for (bits, end) in bits(&variances, level).take_while(|&bits| bits > 0.0).zip(1..) {
        owed += bits.max(LEAST_BITS);
        if owed >= BITS - bits / 2.0 {
            ends.push(end);
            owed -= BITS;
        }
    }
    ends.truncate(MAX_SUBSPACES - 2);
    while ends.is_empty() || ends.len() % 2 == 1 {
        ends.push(
            (ends.last().unwrap_or(&0) + (BITS / LEAST_BITS) as u32).min(variances.len() as u32),
        );
    }
    ends
}

fn spans(ends: &[u32]) -> impl Iterator<Item = std::ops::Range<usize>> {
    ends.iter().scan(0, |start, &end| Some(std::mem::replace(start, end as usize)..end as usize))
}

fn normalize(vector: &[f32], unit: &mut [f32]) {
    let factor = dot(vector, vector).max(1e-30).sqrt().recip();
    unit.iter_mut().zip(vector).for_each(|(to, x)| *to = x * factor);
}

impl Quantizer {
    /// `sample` has vectors of `width` numbers, of which the first `axes` are used.
    pub fn train(
        sample: &[f32],
        (axes, width): (usize, usize),
        error: f32,
        context: &CallContext,
    ) -> Result<Self> {
        let (count, mut units) = (sample.len() / width, vec![0.0; sample.len()]);
        let mut variances = vec![0.0; axes];
        for (vector, unit) in sample.chunks_exact(width).zip(units.chunks_exact_mut(width)) {
            normalize(vector, unit);
            variances.iter_mut().zip(unit).for_each(|(sum, x)| *sum += *x * *x / count as f32);
        }
        let ends = subspaces(&variances, error);
        let coded = ends[ends.len() - 1] as usize;
        let first =
            |axis| std::array::from_fn(|word| units[word * count / CODEWORDS * width + axis]);
        let mut codebook: Vec<Codewords> = (0..coded).map(first).collect();
        let mut codes = vec![0; ends.len()];
        let mut errors = vec![0.0; axes];
        for _ in 0..TRAINING_ROUNDS {
            context.check()?;
            let halves = half_squares(&codebook, &ends);
            let (mut sums, mut sizes) =
                (vec![[0.0; CODEWORDS]; coded], vec![[0.0; CODEWORDS]; ends.len()]);
            errors.copy_from_slice(&variances);
            errors[..coded].fill(0.0);
            for unit in units.chunks_exact(width) {
                nearest_codewords(level(), &codebook, &halves, &ends, unit, &mut codes);
                for ((span, &code), sizes) in spans(&ends).zip(&codes).zip(&mut sizes) {
                    sizes[usize::from(code)] += 1.0f32;
                    for axis in span {
                        sums[axis][usize::from(code)] += unit[axis];
                        errors[axis] +=
                            (unit[axis] - codebook[axis][usize::from(code)]).powi(2) / count as f32;
                    }
                }
            }
            for (span, sizes) in spans(&ends).zip(&sizes) {
                for (axis, word) in
                    span.flat_map(|axis| (0..CODEWORDS).map(move |word| (axis, word)))
                {
                    codebook[axis][word] = sums[axis][word] / sizes[word].max(1.0);
                }
            }
        }
        let noise = variances
            .iter()
            .zip(&errors)
            .map(|(variance, error)| variance * error)
            .sum::<f32>()
            .sqrt();
        Self::new(Array::copy_of(&ends)?, Array::copy_of(&codebook)?, noise)
    }

    fn new(ends: Array<u32>, codebook: Array<Codewords>, noise: f32) -> Result<Self> {
        Ok(Self { halves: Array::copy_of(&half_squares(&codebook, &ends))?, ends, codebook, noise })
    }

    pub fn subspaces(&self) -> usize {
        self.ends.len()
    }

    pub fn block_lines(&self) -> usize {
        FACTOR_LINES + self.subspaces() / 2
    }

    /// Sets `codes`, and `decoded` to the vector u that they stand for. Returns the scale s.
    pub fn encode(&self, vector: &[f32], codes: &mut [u8], decoded: &mut [f32]) -> f32 {
        normalize(vector, decoded);
        nearest_codewords(level(), &self.codebook, &self.halves, &self.ends, decoded, codes);
        decoded[self.codebook.len()..].fill(0.0);
        for (span, &code) in spans(&self.ends).zip(&*codes) {
            for (x, codewords) in decoded[span.clone()].iter_mut().zip(&self.codebook[span]) {
                *x = codewords[usize::from(code) % CODEWORDS];
            }
        }
        let square = dot(vector, vector);
        // A code that says little of its vector would otherwise get a huge scale.
        square / dot(vector, decoded).max(0.2 * square.sqrt()).max(1e-30)
    }

    pub fn fill(&self, vector: &[f32], tables: &mut Tables) {
        tables.entries.resize(self.subspaces(), Table::default());
        tables.exact.resize(self.subspaces(), Codewords::default());
        [tables.offset, tables.step] = fill_tables(
            level(),
            &self.codebook,
            &self.ends,
            vector,
            &mut tables.exact,
            &mut tables.entries,
        );
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        out.array(&self.ends);
        out.array(&self.codebook);
        out.floats(&[self.noise.into()])
    }

    pub fn read(from: &mut BlobReader, axes: usize) -> Result<Self> {
        let ends = from.array::<u32>()?;
        let counted = (1..=MAX_SUBSPACES).contains(&ends.len()) && ends.len().is_multiple_of(2);
        intact(counted && ends.is_sorted() && ends[ends.len() - 1] as usize <= axes, "subspaces")?;
        let (codebook, [noise]) = (from.shaped(&[ends[ends.len() - 1] as usize])?, from.floats()?);
        Self::new(ends, codebook, noise as f32)
    }
}

fn half_squares(codebook: &[Codewords], ends: &[u32]) -> Vec<Codewords> {
    let half = |span: &[Codewords], word: usize| {
        span.iter().map(|axis| axis[word] * axis[word] / 2.0).sum()
    };
    spans(ends)
        .map(|span| std::array::from_fn(|word| half(&codebook[span.clone()], word)))
        .collect()
}
