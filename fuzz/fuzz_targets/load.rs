//! Any bytes either fail to load or give segments that can be queried and merged.

#![no_main]

use robust_ann::base::{Array, CallContext};
use robust_ann::screen::{InvertedFile, Nearest};
use robust_ann::search::{Goal, Request, answer, sample};
use robust_ann::space::{Metric, Rows};
use robust_ann::store::Segment;
use robust_ann::store::file::{Contents, Source, read_blobs};

/// The arrays as the header lists them, with no checksum for a mutation to trip over.
fn unchecked_blobs(file: &[u8]) -> Option<Vec<Array<u8>>> {
    let word = |at: usize| Some(usize::from_le_bytes(file.get(at..at + 8)?.try_into().ok()?));
    let count = word(24)? % 256;
    let mut end = 32 + 8 * count;
    let blob = |i: usize| {
        let start = end.next_multiple_of(64);
        end = start.checked_add(word(32 + 8 * i)?)?;
        Array::copy_of(file.get(start..end)?).ok()
    };
    (0..count).map(blob).collect()
}

fn exercise(segment: &Segment, context: &CallContext) {
    let metric = match segment.rows {
        Rows::Bits(..) => Metric::Hamming,
        Rows::Sets(_) => Metric::Jaccard,
        Rows::Sparse(..) => Metric::Cosine,
        _ if segment.inverted_file().is_some_and(InvertedFile::is_for_products) => Metric::InnerProduct,
        _ => Metric::Euclidean,
    };
    let queries = &segment.rows.slice(0..segment.len().min(2));
    for radius in [0.01, 1e9] {
        let radii = &[radius; 2][..queries.len()];
        let request = Request { metric, segments: &[segment], queries, radii, excluded: &[] };
        let _ = answer(request, Goal::All, context);
        for c in [1.0, 2.0] {
            let _ = answer(request, Goal::Nearest(Nearest { k: 2, c, effort: None }), context);
        }
        let _ = sample(request, 2, &[0; 32], context);
    }
    let _ = (segment.find(105), Segment::merge(&[segment, segment], false));
    let _ = segment.tables.first().map(|tables| tables.extended(&segment.rows, context));
}

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let context = CallContext::unwatched(1);
    let _ = read_blobs(Source::Stream(&mut &*file, file.len()), &context);
    if let Some(Ok(contents)) = unchecked_blobs(file).map(|blobs| Contents::from_blobs(file[8].into(), blobs)) {
        contents.segments.iter().for_each(|segment| exercise(segment, &context));
    }
});
