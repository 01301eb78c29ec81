//! The arrays of a segment in format 1, which are told apart only by their order.

use super::{Costs, Method, Segment};
use crate::base::{BlobReader, BlobWriter, Result};
use crate::screen::Screen;
use crate::space::Rows;
use crate::table::Tables;

pub(super) fn write(segments: &[Segment], out: &mut BlobWriter) -> Result<()> {
    out.counts(&[segments.len()])?;
    segments.iter().try_for_each(|segment| write_segment(segment, out))
}

fn write_segment(segment: &Segment, out: &mut BlobWriter) -> Result<()> {
    let Segment { rows, ids, by_id, labels, tombstones, screen, tables, .. } = segment;
    rows.write(out)?;
    let (labelled, screened) = (labels.is_some().into(), screen.is_some().into());
    out.counts(&[by_id.len(), tombstones.len(), labelled, screened, tables.len()])?;
    let Costs { scan, stream, lookup, entry } = segment.costs;
    out.floats(&match segment.method {
        Method::Cheapest => [scan, stream, lookup, entry],
        Method::Tables => [scan.max(entry * (4 * rows.len() + 10_000) as f64), 0.0, 0.0, entry],
    })?;
    out.array(ids);
    out.array(by_id);
    out.array(tombstones);
    labels.iter().for_each(|labels| out.ragged(labels));
    screen.iter().try_for_each(|screen| screen.write(out))?;
    tables.iter().try_for_each(|tables| tables.write(out))
}

pub(super) fn read(from: &mut BlobReader) -> Result<Vec<Segment>> {
    let [count] = from.counts()?;
    (0..count).map(|_| read_segment(from)).collect()
}

fn read_segment(from: &mut BlobReader) -> Result<Segment> {
    let rows = Rows::read(from)?;
    let [ranked, masks, labelled, screened, tables] = from.counts()?;
    let [scan, stream, lookup, entry] = from.floats()?;
    let (ids, by_id, tombstones) = (from.array()?, from.shaped(&[ranked])?, from.shaped(&[masks])?);
    let labels = (labelled > 0).then(|| from.ragged()).transpose()?;
    let mut segment = Segment::restored(rows, ids, by_id, labels, tombstones)?;
    segment.screen = (screened > 0).then(|| Screen::read(from, &segment.rows)).transpose()?;
    segment.tables =
        (0..tables).map(|_| Tables::read(from, &segment.rows)).collect::<Result<_>>()?;
    segment.costs = Costs { scan, stream, lookup, entry };
    // This format has no place for the method. It marks forced tables by a look-up that is free.
    if tables > 0 && lookup == 0.0 && scan > 0.0 {
        segment.method = Method::Tables;
    }
    Ok(segment)
}
