//! Segments, and their way through a file.

use super::file::{Contents, Source, read_blobs, write_blobs};
use super::*;
use crate::base::{Array, CallContext, Error};
use crate::space::Rows;

/// Row i holds its id, and is labelled if i is even. The ids do not ascend.
fn segment(ids: &[i64]) -> Segment {
    let values: Vec<_> = ids.iter().map(|&id| id as f64).collect();
    let names: Vec<_> = ids.iter().map(i64::to_string).collect();
    let labels = names.iter().enumerate().map(|(i, name)| (i % 2 == 0).then_some(&name[..]));
    let rows = Rows::from_vectors(1, &values).unwrap();
    Segment::new(rows, Array::copy_of(ids).unwrap(), Some(labels.collect())).unwrap()
}

fn live_ids(segment: &Segment) -> Vec<i64> {
    assert_eq!(segment.live_rows().count(), segment.live());
    segment.live_rows().map(|row| segment.ids[row]).collect()
}

#[test]
fn tombstones_count_rightly_around_the_end_of_a_word() {
    for len in [2, 63, 64, 65, 128] {
        let whole = segment(&(0..len as i64).rev().collect::<Vec<_>>());
        assert_eq!(live_ids(&whole.only([len - 1].into_iter()).unwrap()), [0]);
        let rest = whole.without([0, len - 1, 0].into_iter()).unwrap();
        assert_eq!(live_ids(&rest), (1..len as i64 - 1).rev().collect::<Vec<_>>());
        assert_eq!((whole.find(0), rest.find(0)), (Some(len - 1), None));
    }
}

#[test]
fn a_merge_finds_the_live_row_of_an_id_that_came_back() {
    let (old, new) = (segment(&[5, 300, -1]).without([0].into_iter()).unwrap(), segment(&[5]));
    for (keep_removed, row) in [(false, 2), (true, 3)] {
        let merged = Segment::merge(&[&old, &new], keep_removed).unwrap();
        assert_eq!((live_ids(&merged), merged.find(5)), (vec![300, -1, 5], Some(row)));
        assert_eq!([merged.label(row - 2), merged.label(row)], [None, Some(&b"5"[..])]);
    }
}

#[test]
fn a_file_gives_back_its_segments_or_says_that_it_is_cut() {
    let segments = vec![segment(&[9, 2, 700]).without([1].into_iter()).unwrap(), segment(&[4])];
    let contents = Contents { description: Array::copy_of(b"{}").unwrap(), segments };
    let (mut file, context) = (Vec::new(), CallContext::unwatched(1));
    write_blobs(&contents.blobs().unwrap(), &mut file, &context).unwrap();
    let open = |mut bytes: &[u8]| {
        let len = bytes.len();
        let (version, blobs) = read_blobs(Source::Stream(&mut bytes, len), &context)?;
        Contents::from_blobs(version, blobs)
    };
    let read = open(&file).unwrap();
    assert_eq!(read.segments.iter().map(live_ids).collect::<Vec<_>>(), [vec![9, 700], vec![4]]);
    assert_eq!((&*read.description, read.segments[0].label(2)), (&b"{}"[..], Some(&b"700"[..])));
    assert!((0..file.len()).all(|len| matches!(open(&file[..len]), Err(Error::File(_)))));
}
