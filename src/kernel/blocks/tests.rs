//! Every level that the CPU has against sums in i64.

use bytemuck::allocation::zeroed_box;
use rand::RngExt;

use super::*;
use crate::base::Rng;
use crate::kernel::tests::on_every_level;

/// Bytes at the limits of a stage: on one axis, on one pair, or spread, and of any size.
fn extreme_bytes(level: Level, axes: usize, rng: &mut Rng) -> Vec<i8> {
    let (used, size) = (rng.random_range(0..=axes), 10f32.powi(rng.random_range(0..6)));
    let sign = if rng.random() { 1.0 } else { -1.0 };
    let low = if rng.random() { -1.0 } else { 0.9 };
    let value = |i| if i < used { sign * size * rng.random_range(low..1.0f32) } else { 0.0 };
    let (mut values, mut bytes): (Vec<_>, _) = ((0..axes).map(value).collect(), vec![0; axes]);
    round_stage(level, &mut values, 1.0, &mut bytes);
    bytes
}

fn squared_distance(a: &[i8], b: &[i8]) -> i64 {
    a.iter().zip(b).map(|(&x, &y)| (i64::from(x) - i64::from(y)).pow(2)).sum()
}

#[test]
fn rounding_keeps_to_the_limits_and_stretches_no_distance() {
    on_every_level(|level, rng| {
        for _ in 0..2000 {
            let (axes, size) = (16 << rng.random_range(0..3), 10f32.powi(rng.random_range(0..4)));
            let a: Vec<f32> = (0..axes).map(|_| size * rng.random_range(-1.0..1.0f32)).collect();
            let b: Vec<f32> = a.iter().map(|x| x + rng.random_range(-3.0..3.0f32)).collect();
            let [(p, e), (q, f)] = [&a, &b].map(|values| {
                let mut bytes = vec![0; axes];
                let error = round_stage(level, &mut values.clone(), 1.0, &mut bytes).sqrt();
                (bytes, f64::from(error))
            });
            assert!(square(&p) <= LONGEST * LONGEST);
            let pair = |two: &[i8]| two.iter().map(|&x| i32::from(x).abs()).sum::<i32>();
            assert!(p.chunks(2).all(|two| pair(two) <= PAIR_LIMIT));
            let apart = a.iter().zip(&b).map(|(x, y)| f64::from(x - y).powi(2)).sum::<f64>().sqrt();
            assert!((squared_distance(&p, &q) as f64).sqrt() <= apart + e + f + 1e-3);
        }
    });
}

#[test]
fn scores_give_the_squared_distance_and_thresholds_drop_the_right_pairs() {
    on_every_level(|level, rng| {
        for groups in STAGE_GROUPS.repeat(8) {
            let (axes, width, weight) = (4 * groups, groups + 1, rng.random_range(1..=MAX_WEIGHT));
            let rows: Vec<_> =
                (0..3 * BLOCK_ROWS).map(|_| extreme_bytes(level, axes, rng)).collect();
            let mut lines = vec![Line::zeroed(); 3 * width];
            for (at, row) in rows.iter().enumerate() {
                store_row(
                    Some(row),
                    at % BLOCK_ROWS,
                    &mut lines[at / BLOCK_ROWS * width..][..width],
                );
            }
            let (mut encoded, mut expected, mut thresholds) = (vec![], vec![], vec![]);
            for _ in 0..21 {
                let query = extreme_bytes(level, axes, rng);
                let base = i64::from(store_query(level, &query, &mut encoded));
                let score = |row: &Vec<i8>| {
                    let square = squared_distance(&query, row) - i64::from(square(row) % 2);
                    ((base - square) / 2 * i64::from(weight)) as i32
                };
                let scores: Vec<_> = rows.iter().map(score).collect();
                // The best of the first block is exactly on the threshold, or just above it.
                thresholds
                    .push(scores[..BLOCK_ROWS].iter().max().unwrap() - rng.random_range(0..2));
                encoded.push(thresholds[thresholds.len() - 1] as u32);
                expected.extend(scores);
            }
            let (stage, mut all) = (Stage { lines: &lines, groups, weight }, [Line::zeroed(); 63]);
            score_all(level, stage, false, &encoded, &mut all);
            assert_eq!(cast_slice::<_, i32>(&all), expected, "{level:?}");

            // Block 0 comes twice in a row, and block 2 only with some queries.
            let mut chunk: Box<Chunk> = zeroed_box();
            let mut left = vec![];
            for (block, wanted) in [(0, 0..9), (0, 9..21), (1, 0..21), (2, 5..7)] {
                let queries: Vec<u32> = wanted.collect();
                assert_eq!(pair_up(level, block..block + 1, &queries, &mut chunk), 1);
                left.extend(queries.iter().map(|&query| (block, query as usize)));
            }
            for times in [1, 2] {
                let mut expected = vec![];
                left.retain(|&(block, query)| {
                    let scores = all[3 * query + block].0.map(|score| times * score);
                    let above = scores.into_iter().zip(block * BLOCK_ROWS..);
                    let above = above.filter(|&(score, _)| score > thresholds[query]);
                    let (before, query) = (expected.len(), query as u32);
                    expected.extend(above.map(|(score, position)| Scored {
                        query,
                        score,
                        position,
                    }));
                    expected.len() > before
                });
                let mut listed = vec![];
                advance(level, stage, times == 1, &encoded, &mut chunk);
                list_rows(level, groups, &encoded, &chunk, &mut listed);
                assert_eq!((chunk.pair_count(), listed), (left.len(), expected), "{level:?}");
            }
        }
    });
}

#[test]
fn every_block_meets_every_query_once_however_the_chunks_fill() {
    on_every_level(|level, _| {
        // Nothing scores as low as the threshold, so that every pair is listed.
        let (lines, encoded) = (vec![Line::zeroed(); 5 * 600], [0, 0, 0, 0, 1 << 31].repeat(1000));
        let stage = Stage { lines: &lines, groups: 4, weight: 1 };
        for count in [1, 7, 16, 17, 100, SLOTS - 1, SLOTS] {
            let queries: Vec<_> = (0..count as u32).map(|i| 3 * i).collect();
            let (mut chunk, mut done, mut listed) = (zeroed_box::<Chunk>(), 0, vec![]);
            while done < 600 {
                done += pair_up(level, done..done + 1, &queries, &mut chunk);
                done += pair_up(level, done..600, &queries, &mut chunk);
                advance(level, stage, true, &encoded, &mut chunk);
                list_rows(level, 4, &encoded, &chunk, &mut listed);
                chunk.clear();
            }
            let pairs = listed.iter().step_by(BLOCK_ROWS).map(|row| (row.position, row.query));
            let of_block = |block| queries.iter().map(move |&query| (block * BLOCK_ROWS, query));
            assert!(pairs.eq((0..600).flat_map(of_block)), "{level:?}, {count} queries");
        }
    });
}

#[test]
fn the_words_with_a_bit_are_listed_in_order() {
    on_every_level(|level, rng| {
        for len in [WIDEST, 5 * WIDEST] {
            // The lowest bit is in every word, and the next in none.
            let words: Vec<_> = (0..len).map(|_| rng.random::<u32>() & !2 | 1).collect();
            for bit in (0..32).map(|place| 1 << place) {
                let mut out = vec![0; len];
                let count = list_with_bit(level, &words, bit, &mut out);
                let expected = (0..len as u32).filter(|&at| words[at as usize] & bit != 0);
                assert_eq!(out[..count], expected.collect::<Vec<_>>(), "{level:?}");
            }
        }
    });
}

#[test]
fn the_highest_scores_are_found_among_ties() {
    on_every_level(|level, rng| {
        for (blocks, spread) in [(1, 3), (1, 1000), (5, 3), (5, 1 << 29)].repeat(20) {
            let mut line = |_| Line(std::array::from_fn(|_| rng.random_range(-spread..spread)));
            let lines: Vec<_> = (0..blocks).map(&mut line).collect();
            let scores: &[i32] = cast_slice(&lines);
            for count in [1, 2, 4, 32, 33, 200] {
                let bound = reached_by(level, &lines, count);
                let reaching = scores.iter().filter(|&&score| score >= bound).count();
                assert!(reaching >= count.min(scores.len()), "{level:?}");
            }
            let best = *scores.iter().max().unwrap();
            assert_eq!(reached_by(level, &lines, 1), best);
            let first = scores.iter().position(|&score| score == best).unwrap();
            assert_eq!(first_above(level, &lines, best - 1), first);
        }
    });
}

#[test]
fn a_bisector_closes_only_what_is_strictly_beyond_it() {
    on_every_level(|level, _| {
        let scores = [Line(std::array::from_fn(|lane| -(lane as i32)))];
        let open_with = |separation: u16, reaches: Reaches| {
            let (bisectors, mut open) =
                (Bisectors { score: 0, separations: &[[separation; 32]], margins: &[] }, [!0]);
            apply_voronoi_bound(level, &scores, bisectors, reaches, &mut open);
            open[0].count_ones()
        };
        let plain = |reach| Reaches { reach, threshold: i32::MAX, long_reach: reach };
        assert_eq!(
            [
                open_with(2, plain(5.0)),
                open_with(2, plain(0.0)),
                open_with(0, plain(f32::INFINITY))
            ],
            [11, 1, 32]
        );
        let with_threshold =
            |threshold| open_with(2, Reaches { reach: 2.0, threshold, long_reach: 5.0 });
        assert_eq!([with_threshold(-1), with_threshold(-8), with_threshold(-20)], [5, 8, 11]);
        assert_eq!(
            [0, -1, -8, -40].map(|threshold| count_above(level, &scores, threshold)),
            [0, 1, 8, 32]
        );
    });
}

#[test]
fn margins_are_rounded_down_and_widen_the_gap() {
    on_every_level(|level, rng| {
        let mut row =
            || Line(std::array::from_fn(|lane| -rng.random_range(1 << lane.min(28)..1 << 29)));
        let (rows, mut margins) = ([row(), row(), row()], [[u16::MAX; BLOCK_ROWS]]);
        rows.iter().for_each(|row| lower_margins(level, &[*row], 0, &mut margins));
        for (lane, &margin) in margins[0].iter().enumerate() {
            let least = rows.iter().map(|row| -row.0[lane]).min().unwrap();
            assert_eq!(i32::from(margin), (least / 1024).min(65_535));
        }
        let margins = &[std::array::from_fn(|lane| lane as u16)];
        let bisectors = Bisectors { score: 0, separations: &[[1024; BLOCK_ROWS]], margins };
        let (reaches, mut open) =
            (Reaches { reach: 5.0, threshold: i32::MAX, long_reach: 5.0 }, [!0]);
        apply_voronoi_bound(level, &[Line([2048; BLOCK_ROWS])], bisectors, reaches, &mut open);
        assert_eq!(open, [0xff]);
        assert_eq!([7, 8].map(|cell| bisectors.rule_out(cell, 2048, 5.0)), [false, true]);
    });
}

#[test]
fn word_products_match_plain_sums() {
    on_every_level(|level, rng| {
        let mut vector =
            || -> [i16; 14] { std::array::from_fn(|_| rng.random_range(-12_000..12_000)) };
        let (rows, queries) = ([(); BLOCK_ROWS].map(|()| vector()), [(); 3].map(|()| vector()));
        let line = |at: usize| Line(rows.map(|row| cast([row[2 * at], row[2 * at + 1]])));
        let (lines, mut out) = ((0..7).map(line).collect::<Vec<_>>(), [Line::zeroed(); 3]);
        multiply_block(level, &lines, &cast::<_, [u32; 21]>(queries), &mut out);
        for (query, out) in queries.iter().zip(out) {
            let dot = |row: [i16; 14]| {
                (0..14).map(|i| i32::from(row[i]) * i32::from(query[i])).sum::<i32>()
            };
            assert_eq!(out.0, rows.map(dot));
        }
    });
}
