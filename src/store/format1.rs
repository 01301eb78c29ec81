//! Reading format 1, whose arrays are told apart only by their order.

use super::{Costs, Method, Segment};
use crate::base::{BlobReader, Result};
use crate::screen::{BitScreen, Screen};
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
    segment.screen = if screened > 0 { read_screen(from, &segment.rows)? } else { None };
    segment.tables =
        (0..tables).map(|_| Tables::read(from, &segment.rows, false)).collect::<Result<_>>()?;
    segment.costs = Costs { scan, stream, lookup, entry };
    // This format has no place for the method. It marks forced tables by a look-up that is free.
    if tables > 0 && lookup == 0.0 && scan > 0.0 {
        segment.method = Method::Tables;
    }
    Ok(segment)
}

fn read_screen(from: &mut BlobReader, of: &Rows) -> Result<Option<Screen>> {
    if of.is_vectors() {
        return skip_tiles(from).map(|()| None);
    }
    Ok(Some(Screen::Bits(BitScreen::read(from, of)?)))
}

/// Earlier releases screened vectors in tiles. `load` builds an inverted file in their place.
pub(super) fn skip_tiles(from: &mut BlobReader) -> Result<()> {
    from.skip(3)?;
    let [_, has_fine_codes] = from.counts()?;
    from.skip(7 + has_fine_codes.min(1))
}
