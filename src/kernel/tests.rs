//! Every level that the CPU has against a naive loop.

use std::array::from_fn;

use bytemuck::Zeroable;
use rand::RngExt;

use super::*;
use crate::base::{Rng, rng_stream};

pub(super) fn on_every_level(test: impl Fn(Level, &mut Rng)) {
    Level::available().into_iter().for_each(|level| test(level, &mut rng_stream(&[7; 32], 0)));
}

fn bit(code: &[u64], at: usize) -> bool {
    code[at / 64] >> (at % 64) & 1 == 1
}

#[test]
fn near_codes_are_those_within_the_limit() {
    on_every_level(|level, rng| {
        for words in 1..=9 {
            let codes: Vec<u64> = (0..200 * words).map(|_| rng.random()).collect();
            let query: Vec<u64> = (0..words).map(|_| rng.random()).collect();
            let runs = [0..0, 3..20, 21..22, 40..43, 50..50, 61..200];
            let code = |i: usize| &codes[i * words..][..words];
            let distance =
                |i| (0..words * 64).filter(|&b| bit(code(i), b) != bit(&query, b)).count() as u32;
            assert_eq!(hamming(level, code(5), &query), distance(5));
            for limit in [0, words as u32 * 32, u32::MAX] {
                for runs in [&runs[..], &runs[5..]] {
                    let mut near = Vec::new();
                    near_codes(level, &codes, runs, &query, limit, &mut near);
                    let all = runs.iter().cloned().flatten();
                    assert_eq!(near, all.filter(|&i| distance(i) <= limit).collect::<Vec<_>>());
                }
            }
        }
    });
}

#[test]
fn near_chains_are_those_within_their_limits() {
    on_every_level(|level, rng| {
        let mut lines: Vec<[u32; CHAINS_IN_LINE]> = (0..200).map(|_| rng.random()).collect();
        (lines[3][0], lines[3][15]) = (0, u32::MAX);
        let asked =
            [(0..0, 9), (3..4, 0), (3..4, 31), (2..90, 14), (80..200, 16), (7..9, u32::MAX)];
        let tests = asked.map(|(lines, limit)| ChainTest {
            chain: if lines == (3..4) { 0 } else { rng.random() },
            lines,
            limit,
        });
        let (mut near, mut expected) = (Vec::new(), Vec::new());
        near_chains(level, &lines, &tests, usize::MAX, &mut near);
        for ChainTest { lines: own, chain, limit } in tests {
            let is_near = |&at: &usize| (lines.as_flattened()[at] ^ chain).count_ones() <= limit;
            expected.extend((own.start * CHAINS_IN_LINE..own.end * CHAINS_IN_LINE).filter(is_near));
        }
        assert_eq!(near, expected);
    });
}

#[test]
fn plane_counts_match_a_count_of_bits() {
    on_every_level(|level, rng| {
        for (words, full) in [(1, false), (2, true), (4, false), (4, true), (16, true), (40, false)]
        {
            let query: Vec<u64> =
                (0..words).map(|_| if full { !0 } else { rng.random() }).collect();
            let mut block: Vec<_> = (0..words * 64).map(|_| Plane(rng.random())).collect();
            block.iter_mut().for_each(|plane| plane.0[0] |= 1);
            block.push(Plane::zeroed());
            let list = PlaneList::new(&query);
            let shared =
                |row| (0..words * 64).filter(|&b| bit(&query, b) && bit(&block[b].0, row)).count();
            let counts: Vec<_> = (0..BLOCK_ROWS).map(shared).collect();
            for need in [0, 1, list.ones() / 2, list.ones() / 2 + 3, list.ones(), list.ones() + 1] {
                let mut found = Plane::zeroed();
                let any = count_at_least(level, &block, &list, list.ones(), need, &mut found);
                assert_eq!(any, counts.iter().any(|&count| count >= need));
                assert!((0..BLOCK_ROWS).all(|row| bit(&found.0, row) == (counts[row] >= need)));
            }
        }
    });
}

#[test]
fn shared_words_are_exact_unless_they_are_too_few() {
    on_every_level(|level, rng| {
        for _ in 0..500 {
            let (len, shares): (u64, [f64; 2]) = (rng.random_range(0..120), rng.random());
            let [a, b]: [Vec<_>; 2] = shares.map(|share| {
                (0..len).filter(|_| rng.random_bool(share)).map(|x| x << 57).collect()
            });
            let shared = a.iter().filter(|word| b.contains(word)).count();
            assert_eq!(shared_words(level, &a, &b, 0), shared);
            assert_eq!(shared_words(level, &a, &b, shared), shared);
            assert!(shared_words(level, &a, &b, shared + 1) <= shared);
        }
    });
}

#[test]
fn chunk_maxima_are_the_largest_scores_or_zero() {
    on_every_level(|level, rng| {
        for len in [0, 1, CHUNK, 5 * CHUNK + 7] {
            let scores: Vec<f32> = (0..len).map(|_| rng.random_range(-9.0..1.0)).collect();
            let mut maxima = vec![-1.0; len.div_ceil(CHUNK)];
            chunk_maxima(level, &scores, &mut maxima);
            let expected = scores.chunks(CHUNK).map(|x| x.iter().copied().fold(0.0, f32::max));
            assert_eq!(maxima, expected.collect::<Vec<_>>());
        }
    });
}

#[test]
fn transpose_swaps_rows_and_columns() {
    on_every_level(|level, rng| {
        let before: [u64; 64] = from_fn(|_| rng.random());
        let mut after = before;
        transpose(level, &mut after);
        assert!((0..4096).all(|at| bit(&before, at) == bit(&after, at % 64 * 64 + at / 64)));
    });
}

#[test]
fn wide_dot_matches_a_loop() {
    on_every_level(|level, rng| {
        let bytes: Vec<u8> = (0..480).map(|_| rng.random()).collect();
        let words: Vec<i16> = (0..480).map(|_| rng.random()).collect();
        let dot: i32 =
            bytes.iter().zip(&words).map(|(&x, &y)| i32::from(x as i8) * i32::from(y)).sum();
        assert_eq!(wide_dot(level, &bytes, &words), dot);
    });
}

#[test]
fn byte_sums_match_a_loop() {
    on_every_level(|level, rng| {
        for dim in 1..200 {
            let [a, b]: [Vec<u8>; 2] = from_fn(|_| (0..dim).map(|_| rng.random()).collect());
            let gaps = a.iter().zip(&b).map(|(x, y)| u32::from(x.abs_diff(*y)));
            assert_eq!(absolute_byte_sum(level, &a, &b), gaps.clone().sum::<u32>());
            assert_eq!(squared_byte_sum(level, &a, &b), gaps.map(|gap| gap * gap).sum::<u32>());
        }
        assert_eq!(squared_byte_sum(level, &[0; 1 << 16], &[255; 1 << 16]), (255 * 255) << 16);
    });
}

#[test]
fn float_sums_are_right_and_the_same_on_every_level() {
    on_every_level(|level, rng| {
        for dim in [1, 15, 16, 100] {
            let a: Vec<f32> = (0..dim).map(|_| rng.random()).collect();
            let b: Vec<f64> = (0..dim).map(|_| rng.random()).collect();
            let sums = |level| {
                let [ab, aa, bb] = cosine_sums(level, &a, &b);
                [squared_sum(level, &a, &b), absolute_sum(level, &a, &b), ab, aa, bb]
            };
            let mut naive = [0.0; 5];
            for (x, y) in a.iter().map(|&x| f64::from(x)).zip(&b) {
                let terms = [(x - y) * (x - y), (x - y).abs(), x * y, x * x, y * y];
                naive.iter_mut().zip(terms).for_each(|(sum, term)| *sum += term);
            }
            assert_eq!(sums(level), sums(Level::available()[0]));
            assert!(sums(level).iter().zip(naive).all(|(sum, naive)| (sum - naive).abs() < 1e-12));
        }
    });
}

#[test]
fn dot_products_match_a_loop() {
    on_every_level(|level, rng| {
        for rows in [1, 9] {
            let mut draw =
                |len| (0..len).map(|_| rng.random_range(-9..9).into()).collect::<Vec<f64>>();
            let (left, right, mut out) = (draw(rows * 21), draw(5 * 21), vec![0.0; rows * 5]);
            dot_products(level, &left, &right, 21, &mut out);
            let dot =
                |at: usize| (0..21).map(|k| left[at / 5 * 21 + k] * right[at % 5 * 21 + k]).sum();
            assert_eq!(out, (0..rows * 5).map(dot).collect::<Vec<f64>>());
        }
    });
}

#[test]
fn minima_match_a_loop() {
    on_every_level(|level, rng| {
        let salts: Vec<u64> = (0..37).map(|_| rng.random()).collect();
        let mut minima = vec![1 << 63; 37];
        lower_minima(level, [5, 6], &salts, &mut minima);
        assert!(
            salts
                .iter()
                .zip(minima)
                .all(|(s, m)| m == mix(mix(5 ^ s).wrapping_add(6)).min(1 << 63))
        );
    });
}
