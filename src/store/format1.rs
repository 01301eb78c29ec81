//! Reading format 1, whose arrays are told apart only by their order.

use super::{Costs, Method, Segment};
use crate::base::{BlobReader, Result};
use crate::screen::{BitScreen, Screen, TileScreen};
use crate::space::Rows;
use crate::table::Tables;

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
    segment.screen = (screened > 0).then(|| read_screen(from, &segment.rows)).transpose()?;
    segment.tables =
        (0..tables).map(|_| Tables::read(from, &segment.rows, false)).collect::<Result<_>>()?;
    segment.costs = Costs { scan, stream, lookup, entry };
    // This format has no place for the method. It marks forced tables by a look-up that is free.
    if tables > 0 && lookup == 0.0 && scan > 0.0 {
        segment.method = Method::Tables;
    }
    Ok(segment)
}

fn read_screen(from: &mut BlobReader, of: &Rows) -> Result<Screen> {
    Ok(if of.is_vectors() {
        Screen::Tiles(Box::new(TileScreen::read(from, of)?))
    } else {
        Screen::Bits(BitScreen::read(from, of)?)
    })
}
