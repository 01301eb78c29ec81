//! Moving a segment out of memory, into a file that has no name.

use std::io::BufWriter;
use std::path::Path;

use super::Segment;
use super::file::{Contents, Source, read_blobs, write_blobs};
use crate::base::{Array, CallContext, Result, require};
use crate::space::{Dense, Rows};

/// The same segment, mapped from a new file in `folder`. The system frees that file when the
/// segment is dropped or the process dies, so nothing is ever left behind.
pub fn spilled(segment: &Segment, folder: &Path, context: &CallContext) -> Result<Segment> {
    let file = tempfile::tempfile_in(folder)?;
    let contents = Contents { description: Array::empty(), segments: vec![segment.clone()] };
    write_blobs(&contents.blobs()?, &mut BufWriter::new(&file), context)?;
    let (version, blobs) = read_blobs(Source::map(&file)?, context)?;
    Ok(Contents::from_blobs(version, blobs)?.segments.swap_remove(0))
}

/// Segments of dense vectors whose merge can share all their rows. Those of a narrower type than it
/// would have are widened into new files, one at a time.
pub fn in_one_type(
    segments: &[&Segment],
    folder: &Path,
    context: &CallContext,
) -> Result<Vec<Segment>> {
    let parts: Vec<_> = segments.iter().filter_map(|segment| segment.rows.dense()).collect();
    require(parts.len() == segments.len(), "the rows must be dense vectors")?;
    let one = |(&segment, wider): (&&Segment, Option<Result<Dense>>)| {
        let mut segment = segment.clone();
        let Some(wider) = wider else { return Ok(segment) };
        segment.rows = Rows::Dense(wider?);
        spilled(&segment, folder, context)
    };
    segments.iter().zip(Dense::in_one_type(&parts)).map(one).collect()
}
