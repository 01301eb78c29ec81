//! Moving a segment out of memory, into a file that has no name.

use std::io::BufWriter;
use std::path::Path;

use super::Segment;
use super::file::{Contents, Source, read_blobs, write_blobs};
use crate::base::{Array, CallContext, Result};

/// The same segment, mapped from a new file in `folder`. The system frees that file when the
/// segment is dropped or the process dies, so nothing is ever left behind.
pub fn spilled(segment: &Segment, folder: &Path, context: &CallContext) -> Result<Segment> {
    let file = tempfile::tempfile_in(folder)?;
    let contents = Contents { description: Array::empty(), segments: vec![segment.clone()] };
    write_blobs(&contents.blobs()?, &mut BufWriter::new(&file), context)?;
    let (version, blobs) = read_blobs(Source::map(&file)?, context)?;
    Ok(Contents::from_blobs(version, blobs)?.segments.swap_remove(0))
}
