//! Rounding vectors to 16-bit numbers, and multiplying those. Every CPU gives the same numbers.

use bytemuck::cast_slice;

kernel! {
    /// The largest size of a product of `a[i]` and `b[i]`.
    pub fn largest_product(a: &[f32], b: &[f32]) -> f32 {
        // The sizes of floats are ordered as their bits are.
        f32::from_bits(a.iter().zip(b).map(|(a, b)| (a * b).abs().to_bits()).fold(0, u32::max))
    }
}

kernel! {
    /// Sets each word to `a[i] * b[i] * factor`, which must fit it.
    pub fn round_to_words(a: &[f32], b: &[f32], factor: f32, words: &mut [i16]) {
        // Adding this leaves a small whole number, in two's complement, in the low bits of a float.
        const ROUNDER: f32 = (3 << 22) as f32;
        for ((word, a), b) in words.iter_mut().zip(a).zip(b) {
            *word = (a * b * factor + ROUNDER).to_bits() as i16;
        }
    }
}

kernel! {
    /// Sets each word to the nearest whole number to `values[i] * factor`, if that fits it.
    pub fn round_to_unit(values: &[f64], factor: f64, words: &mut [i16]) {
        // As in `round_to_words`.
        const ROUNDER: f64 = (3u64 << 51) as f64;
        words.iter_mut().zip(values).for_each(|(word, x)| *word = (x * factor + ROUNDER).to_bits() as i16);
    }
}

kernel! {
    /// Sets `out[vector][axis]` to their product. There is a multiple of 4 axes. Each has `dim`
    /// numbers, a multiple of 32, and a length below 2^15.5, so that no product overflows. `out` has
    /// `width` places for each vector.
    pub fn word_products(axes: &[i16], vectors: &[i16], dim: usize, out: &mut [f32], width: usize) {
        let len = dim * size_of::<i16>();
        for (at, four) in cast_slice::<_, u8>(axes).chunks_exact(4 * len).enumerate() {
            let [a, b, c, d] = [0, 1, 2, 3].map(|axis| &four[axis * len..][..len]);
            let vectors = cast_slice::<_, u8>(vectors).chunks_exact(len);
            for (vector, out) in vectors.zip(out.chunks_exact_mut(width)) {
                let [vector, a, b, c, d] = [vector, a, b, c, d].map(|bytes| bytes.chunks_exact(S::BYTES));
                let mut sums = [S::zeroed(); 4];
                for ((((x, a), b), c), d) in vector.zip(a).zip(b).zip(c).zip(d) {
                    for (sum, axis) in sums.iter_mut().zip([a, b, c, d]) {
                        *sum = sum.word_step(S::load(x), S::load(axis));
                    }
                }
                for (out, sum) in out[4 * at..].iter_mut().zip(sums) {
                    *out = sum.total() as i32 as f32;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::base::rng_stream;
    use crate::kernel::Level;

    #[test]
    fn word_products_match_plain_sums_at_every_level() {
        let mut rng = rng_stream(&[3; 32], 0);
        let words: Vec<i16> = (0..10 * 96).map(|_| rng.random_range(-4000..4000)).collect();
        let (axes, vectors) = words.split_at(8 * 96);
        for level in Level::available() {
            let mut out = [0.0; 2 * 9];
            word_products(level, axes, vectors, 96, &mut out, 9);
            for (vector, out) in vectors.chunks(96).zip(out.chunks(9)) {
                let product = |axis: &[i16]| {
                    axis.iter().zip(vector).map(|(&a, &x)| i32::from(a) * i32::from(x)).sum::<i32>()
                        as f32
                };
                assert_eq!(
                    out,
                    axes.chunks(96).map(product).chain([0.0]).collect::<Vec<_>>(),
                    "{level:?}"
                );
            }
        }
    }
}
