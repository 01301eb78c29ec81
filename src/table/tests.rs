//! Tables against the slots that their family gives.

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::*;
use crate::base::{CallContext, rng_stream};
use crate::family::{Kind, Shape};
use crate::space::{Metric, Row};

const RADIUS: f64 = 7.0;

/// Codes of 64 bits, each a few flips from one of 20.
fn codes(count: usize) -> Rows {
    let mut rng = rng_stream(&[1; 32], 0);
    let centres: [u64; 20] = rng.random();
    let code = |i: usize| (0..i % 6).fold(centres[i % 20], |x, _| x ^ 1 << rng.random_range(0..64));
    let packed: Vec<_> = (0..count).map(code).flat_map(u64::to_le_bytes).collect();
    Rows::from_packed(64, &packed).unwrap()
}

/// Four blocks with one flip each cover seven differing bits.
fn covering(rows: &Rows, check: Check) -> Tables {
    let shape = Shape { tables: 4, width: 10, slot_bits: 10, flips: 1 };
    let rng = &mut rng_stream(&[2; 32], 0);
    let family = Family::draw(&Kind::MultiIndex { blocks: 4 }, shape, rows, rng).unwrap();
    Tables::build(rows, family, RADIUS, check, &CallContext::unwatched(2)).unwrap()
}

fn candidates(tables: &Tables, query: Row, slots: &[u32], radius: f64) -> Vec<usize> {
    let (mut buckets, mut found) = (Buckets::new(tables, 0), vec![]);
    buckets.probe(slots, radius);
    assert!(buckets.candidates(query, usize::MAX, &mut found));
    found
}

#[test]
fn each_row_is_once_in_each_table_at_its_slot() {
    let rows = codes(3000);
    let tables = covering(&rows, Check::Prefix(0));
    let slots = tables.slots(&rows, 0..4);
    for (table, starts) in tables.starts.chunks(1025).enumerate() {
        for (slot, ends) in starts.windows(2).enumerate() {
            let bucket = table * 3000 + ends[0] as usize..table * 3000 + ends[1] as usize;
            let members = (0..3000).filter(|&row| slots[4 * row as usize + table] == slot as u32);
            assert_eq!(tables.bucket(&bucket), members.collect::<Vec<u32>>());
        }
    }
}

#[test]
fn probing_finds_the_ball_and_prefixes_drop_the_rest() {
    let rows = codes(1000);
    for prefix_words in [0, 1] {
        let tables = covering(&rows, Check::Prefix(prefix_words));
        for (query, slots) in tables.slots(&rows, 0..4).chunks(4).enumerate().take(60) {
            let found = candidates(&tables, rows.row(query), slots, RADIUS);
            let near =
                |&row: &usize| Metric::Hamming.distance(rows.row(row), rows.row(query)) <= RADIUS;
            assert!((0..1000).filter(near).all(|row| found.contains(&row)));
            assert!(prefix_words == 0 || found.iter().all(near));
        }
    }
}

#[test]
fn extended_tables_equal_those_built_at_once() {
    let rows = codes(2000);
    for check in [Check::Prefix(1), Check::Chain] {
        let (some, whole) = (covering(&rows.slice(0..700), check), covering(&rows, check));
        let grown = some.extended(&rows, &CallContext::unwatched(1)).unwrap();
        assert_eq!((&*grown.starts, &*grown.entries), (&*whole.starts, &*whole.entries));
        assert_eq!(&*grown.prefixes, &*whole.prefixes);
        assert_eq!(grown.chains().map(|x| &**x), whole.chains().map(|x| &**x));
    }
}

type Code = [u64; 4];

fn long_codes(codes: &[Code]) -> Rows {
    Rows::from_packed(256, bytemuck::cast_slice(codes)).unwrap()
}

fn ring(tables: usize, width: usize, flips: usize) -> Family {
    let (shape, kind) =
        (Shape { tables, width, slot_bits: width, flips }, Kind::MultiIndex { blocks: tables });
    Family::draw(&kind, shape, &long_codes(&[]), &mut rng_stream(&[2; 32], 0)).unwrap()
}

fn chained(codes: &[Code], family: Family, radius: usize) -> Result<Tables> {
    let context = CallContext::unwatched(2);
    Tables::build(&long_codes(codes), family, radius as f64, Check::Chain, &context)
}

/// The rows know the secret blocks. Each spreads exactly the radius over them: evenly, which leaves
/// one table that may find it, or in heaps.
#[test]
fn chains_keep_every_row_within_the_radius() {
    let mut rng = rng_stream(&[3; 32], 0);
    let shapes =
        [(16, 16, 1), (18, 14, 2), (32, 8, 0), (2, 20, 3), (3, 7, 1), (9, 13, 0), (40, 3, 0)];
    for (blocks, width, flips) in shapes {
        let (family, planned) = (ring(blocks, width, flips), blocks * (flips + 1) - 1);
        let positions = family.bit_positions().unwrap();
        for radius in [planned, planned - 1, planned / 2, 0] {
            let query: Code = rng.random();
            let near = |row: usize| {
                let (mut code, mut counts) = (query, vec![0; blocks]);
                let most = (flips + 1 + row % 3).min(width);
                while counts.iter().sum::<usize>() < radius {
                    let block = rng.random_range(0..blocks);
                    let at =
                        *positions[block * width..][..width].choose(&mut rng).unwrap() as usize;
                    if counts[block] < most
                        && (code[at / 64] ^ query[at / 64]) >> (at % 64) & 1 == 0
                    {
                        code[at / 64] ^= 1 << (at % 64);
                        counts[block] += 1;
                    }
                }
                code
            };
            let codes: Vec<_> = (0..1001).map(near).collect();
            let (tables, query) =
                (chained(&codes, family.clone(), planned).unwrap(), long_codes(&[query]));
            let slots = tables.slots(&query, 0..blocks);
            let mut found = candidates(&tables, query.row(0), &slots, radius as f64);
            found.sort_unstable();
            found.dedup();
            assert_eq!(found.len(), codes.len(), "{blocks} blocks of {width}, radius {radius}");
        }
    }
}

#[test]
fn chains_drop_far_rows_and_give_up_on_crowds() {
    let mut rng = rng_stream(&[4; 32], 0);
    let mut codes: Vec<Code> = (0..20_000).map(|_| rng.random()).collect();
    codes[1..1000].fill([0; 4]);
    let (tables, rows) = (chained(&codes, ring(16, 10, 1), 31).unwrap(), long_codes(&codes[..2]));
    let (slots, mut buckets, mut found) =
        (tables.slots(&rows, 0..16), Buckets::new(&tables, 0), vec![]);
    assert!(buckets.probe(&slots[..16], 31.0) > 3000);
    assert!(buckets.candidates(rows.row(0), 100, &mut found));
    buckets.probe(&slots[16..], 31.0);
    assert!(!buckets.candidates(rows.row(1), 100, &mut found) && found.len() < 200);
}

#[test]
fn chains_are_refused_where_they_could_lose_a_row() {
    assert!(chained(&[], ring(16, 10, 1), 31).is_ok());
    assert!(chained(&[], ring(16, 10, 1), 32).is_err());
    let shape = Shape { tables: 16, width: 16, slot_bits: 16, flips: 1 };
    for kind in [Kind::SampledBits, Kind::MultiIndex { blocks: 8 }] {
        let family = Family::draw(&kind, shape, &long_codes(&[]), &mut rng_stream(&[2; 32], 0));
        assert!(chained(&[], family.unwrap(), 31).is_err());
    }
}
