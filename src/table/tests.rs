//! Tables against the slots that their family gives.

use rand::RngExt;

use super::*;
use crate::base::{CallContext, rng_stream};
use crate::family::{Kind, Shape};
use crate::space::Metric;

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
fn covering(rows: &Rows, prefix_words: usize) -> Tables {
    let shape = Shape { tables: 4, width: 10, slot_bits: 10, flips: 1 };
    let rng = &mut rng_stream(&[2; 32], 0);
    let family = Family::draw(&Kind::MultiIndex { blocks: 4 }, shape, rows, rng).unwrap();
    Tables::build(rows, family, RADIUS, prefix_words, &CallContext::unwatched(2)).unwrap()
}

#[test]
fn each_row_is_once_in_each_table_at_its_slot() {
    let rows = codes(3000);
    let tables = covering(&rows, 0);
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
        let tables = covering(&rows, prefix_words);
        for (query, slots) in tables.slots(&rows, 0..4).chunks(4).enumerate().take(60) {
            let (mut buckets, mut found) = (vec![], vec![]);
            tables.probe(0, slots, &mut buckets);
            tables.candidates(&buckets, rows.row(query), RADIUS, &mut found);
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
    let grown =
        covering(&rows.slice(0..700), 1).extended(&rows, &CallContext::unwatched(1)).unwrap();
    let whole = covering(&rows, 1);
    assert_eq!((&*grown.starts, &*grown.entries), (&*whole.starts, &*whole.entries));
    assert_eq!(&*grown.prefixes, &*whole.prefixes);
}
