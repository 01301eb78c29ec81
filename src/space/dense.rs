//! A matrix of dense vectors, of one `Scalar` type.
//!
//! A matrix is one array until it is merged. The merged one is a list of pages, and shares the whole
//! pages at its start with the old ones. So a merge, during which the old segments stay in use, does
//! not hold most rows twice, and rows in mapped files stay there.

use std::ops::Range;
use std::sync::Arc;

use bytemuck::{cast_slice, cast_slice_mut};

use super::Row;
use super::rows::with_coordinates;
use super::scalar::{Narrow, Scalar};
use crate::base::{Array, BlobReader, BlobWriter, Buffer, Result, intact, require};
use crate::kernel::Float;

/// A page has at most this many coordinates, and over half as many.
const PAGE_VALUES: usize = 1 << 19;
/// A `shift` that puts every row on the first page.
const ONE_PAGE: u32 = usize::BITS - 1;

#[derive(Clone)]
pub struct Dense {
    dim: usize,
    scalar: Scalar,
    /// The bytes of a row.
    stride: usize,
    /// Each but the last has 2^`shift` rows.
    pages: Arc<[Array<u8>]>,
    shift: u32,
    /// Which of the pages' rows are this matrix's.
    span: Range<usize>,
}

impl Dense {
    fn flat(dim: usize, scalar: Scalar, bytes: Array<u8>) -> Self {
        let stride = dim * scalar.bytes();
        let span = 0..bytes.len() / stride;
        Self { dim, scalar, stride, pages: Arc::new([bytes]), shift: ONE_PAGE, span }
    }

    /// Copies vectors into the narrowest type that holds every value.
    pub fn new<T: Float>(dim: usize, values: &[T]) -> Result<Self> {
        require(dim > 0, "a vector needs at least one coordinate")?;
        let scalar = Scalar::for_values(values);
        let mut bytes = Buffer::zeroed(values.len() * scalar.bytes())?;
        scalar.store(values, &mut bytes);
        Ok(Self::flat(dim, scalar, bytes.freeze()))
    }

    /// The same vectors in a type that a distance need not widen first.
    pub fn widened(&self) -> Result<Option<Self>> {
        if matches!(self.scalar, Scalar::U8 | Scalar::F32 | Scalar::F64) {
            return Ok(None);
        }
        let mut wide = Buffer::<u8>::zeroed(self.len() * self.dim * size_of::<f32>())?;
        for (i, out) in cast_slice_mut(&mut wide).chunks_exact_mut(self.dim).enumerate() {
            self.row(i).write_to(out, |x| x as f32);
        }
        Ok(Some(Self::flat(self.dim, Scalar::F32, wide.freeze())))
    }

    /// The parts in the one type that a merge of them all would have. `None` for one that has it.
    pub fn in_one_type(parts: &[&Self]) -> impl Iterator<Item = Option<Result<Self>>> {
        let scalar =
            Scalar::for_rows(parts.iter().flat_map(|part| (0..part.len()).map(|i| part.row(i))));
        parts.iter().map(move |part| {
            let rows = (0..part.len()).map(|i| part.row(i));
            (part.scalar != scalar).then(|| Self::stored_as(scalar, part.dim, rows))
        })
    }

    fn stored_as<'a>(
        scalar: Scalar,
        dim: usize,
        rows: impl Iterator<Item = Row<'a>> + Clone,
    ) -> Result<Self> {
        let stride = dim * scalar.bytes();
        let mut bytes = Buffer::zeroed(rows.clone().count() * stride)?;
        for (out, row) in bytes.chunks_exact_mut(stride).zip(rows) {
            if Scalar::of(row) == scalar {
                out.copy_from_slice(row.bytes());
            } else {
                with_coordinates!(row, |values| scalar.store(values, out), ());
            }
        }
        Ok(Self::flat(dim, scalar, bytes.freeze()))
    }

    pub fn dim(&self) -> usize {
        self.dim
    }

    pub fn scalar(&self) -> Scalar {
        self.scalar
    }

    pub(super) fn len(&self) -> usize {
        self.span.len()
    }

    pub(super) fn bytes(&self) -> usize {
        self.len() * self.stride
    }

    /// A merge shares the rows of each leading part that has a multiple of this many.
    pub fn page_rows(dim: usize) -> usize {
        1 << (PAGE_VALUES / dim.max(1)).max(1).ilog2()
    }

    /// The page of a row, and where in it the row starts.
    #[inline(always)]
    fn place(&self, row: usize) -> (&Array<u8>, usize) {
        let at = self.span.start + row;
        (&self.pages[at >> self.shift], (at & ((1 << self.shift) - 1)) * self.stride)
    }

    #[inline(always)]
    pub(super) fn row(&self, i: usize) -> Row<'_> {
        let (page, start) = self.place(i);
        let bytes = &page[start..][..self.stride];
        match self.scalar {
            Scalar::U8 => Row::Byte(bytes),
            Scalar::I8 => Row::Narrow(Narrow::I8(cast_slice(bytes))),
            Scalar::F16 => Row::Narrow(Narrow::F16(cast_slice(bytes))),
            Scalar::Bf16 => Row::Narrow(Narrow::Bf16(cast_slice(bytes))),
            Scalar::F32 => Row::Single(cast_slice(bytes)),
            Scalar::F64 => Row::Double(cast_slice(bytes)),
        }
    }

    pub(super) fn slice(&self, rows: Range<usize>) -> Self {
        assert!(rows.end <= self.len(), "no such row");
        Self { span: self.span.start + rows.start..self.span.start + rows.end, ..self.clone() }
    }

    /// The bytes in order, cut at the end of each page and after at most `most` rows.
    fn pieces(&self, most: usize) -> impl Iterator<Item = Array<u8>> {
        let mut done = 0;
        std::iter::from_fn(move || {
            let (page, start) = (done < self.len()).then(|| self.place(done))?;
            let rows = most.min(self.len() - done).min((page.len() - start) / self.stride);
            done += rows;
            Some(page.slice(start..start + rows * self.stride))
        })
    }

    /// A matrix of `rows`, which start with all the rows of `leading`, in order.
    pub(super) fn gather<'a>(
        dim: usize,
        leading: &[&Self],
        rows: impl Iterator<Item = Row<'a>> + Clone,
    ) -> Result<Self> {
        let (scalar, page_rows) = (Scalar::for_rows(rows.clone()), Self::page_rows(dim));
        let stride = dim * scalar.bytes();
        let mut pages: Vec<_> = (leading.iter().take_while(|part| part.scalar == scalar))
            .flat_map(|part| part.pieces(page_rows))
            .take_while(|piece| piece.len() == page_rows * stride)
            .collect();
        let shared = pages.len() * page_rows;
        let copied = Self::stored_as(scalar, dim, rows.skip(shared))?;
        if shared == 0 {
            return Ok(copied);
        }
        pages.extend(copied.pieces(page_rows));
        let span = 0..shared + copied.len();
        Ok(Self { pages: pages.into(), shift: page_rows.ilog2(), span, ..copied })
    }

    pub(super) fn write(&self, out: &mut BlobWriter) {
        out.blobs.push(self.pieces(usize::MAX).collect());
    }

    pub(super) fn read(
        from: &mut BlobReader,
        scalar: Scalar,
        len: usize,
        dim: usize,
    ) -> Result<Self> {
        let bytes = from.shaped::<u8>(&[len, dim, scalar.bytes()])?;
        intact(dim > 0 && bytes.as_ptr().addr().is_multiple_of(scalar.bytes()), "rows")?;
        Ok(Self::flat(dim, scalar, bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIM: usize = 1 << 16;

    fn numbered(numbers: Range<usize>) -> Dense {
        let values: Vec<_> = numbers.flat_map(|row| [row as f32 + 0.1; DIM]).collect();
        Dense::new(DIM, &values).unwrap()
    }

    fn joined(parts: &[&Dense]) -> Dense {
        let rows = parts.iter().flat_map(|part| (0..part.len()).map(|row| part.row(row)));
        Dense::gather(DIM, parts, rows).unwrap()
    }

    #[test]
    fn a_merge_shares_whole_leading_pages_and_keeps_every_row() {
        let (first, second, third) = (numbered(0..16), numbered(16..27), numbered(27..41));
        let merged = joined(&[&joined(&[&first, &second]), &third]);
        let address = |matrix: &Dense, row| matrix.row(row).bytes().as_ptr();
        assert_eq!(address(&merged, 15), address(&first, 15));
        assert_eq!(address(&merged, 23), address(&second, 7));
        assert_ne!(address(&merged, 24), address(&second, 8));
        let expected = numbered(0..41);
        for span in [0..41, 3..30, 8..8] {
            let mut out = BlobWriter::default();
            joined(&[&merged.slice(span.clone())]).write(&mut out);
            let written = out.blobs[0].iter().flat_map(|piece| piece.iter());
            assert!(written.eq(span.flat_map(|row| expected.row(row).bytes())));
        }
    }
}
