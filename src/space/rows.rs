use std::ops::Range;

use bytemuck::{Pod, cast_slice, cast_slice_mut};

use super::{MAX_COLUMNS, Sparse, sets};
use crate::base::{
    Array, BlobReader, BlobWriter, Buffer, CallContext, Error, Ragged, Result, intact, require,
};
use crate::kernel::Float;

/// Coordinates of a vector, or bits of a code. Every rounding bound assumes it.
pub const MAX_DIMENSIONS: usize = 1 << 16;
/// Rows are numbered with 32 bits.
pub const MAX_ROWS: usize = 4_000_000_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RowKind {
    Codes,
    Vectors,
    Sets,
    Sparse,
}

/// A batch of codes, vectors or sets. The number is the dimension: bits or coordinates a row.
#[derive(Clone)]
pub enum Rows {
    /// Each code's bytes, padded with zeros to whole words.
    Bits(usize, Array<u64>),
    /// Vectors of whole numbers from 0 to 255, such as pixels. A distance does not depend on which
    /// of the three types holds a vector.
    Byte(usize, Array<u8>),
    Single(usize, Array<f32>),
    Double(usize, Array<f64>),
    /// Each encoded as `sets` describes.
    Sets(Ragged<u64>),
    /// Vectors, each encoded as `sparse` describes.
    Sparse(usize, Ragged<u64>),
}

#[derive(Clone, Copy)]
pub enum Row<'a> {
    Bits(&'a [u64]),
    Byte(&'a [u8]),
    Single(&'a [f32]),
    Double(&'a [f64]),
    Set(&'a [u64]),
    Sparse(u32, &'a [u64]),
}

/// `$body` with `$values` a dense vector's coordinates in their own type; `$other` for other rows.
macro_rules! with_coordinates {
    ($row:expr, |$values:ident| $body:expr, $other:expr) => {
        match $row {
            Row::Byte($values) => $body,
            Row::Single($values) => $body,
            Row::Double($values) => $body,
            Row::Bits(_) | Row::Set(_) | Row::Sparse(..) => $other,
        }
    };
}
pub(super) use with_coordinates;

impl<'a> Row<'a> {
    /// The words that encode a row; a dense vector has none.
    pub fn words(self) -> &'a [u64] {
        match self {
            Self::Bits(words) | Self::Set(words) | Self::Sparse(_, words) => words,
            _ => &[],
        }
    }

    /// A set's items, a sparse vector's values or a code's ones.
    #[inline]
    pub fn size(self) -> usize {
        match self {
            Self::Set(set) => sets::size(set),
            Self::Sparse(..) => Sparse::of(self).values.len(),
            _ => self.words().iter().map(|word| word.count_ones() as usize).sum(),
        }
    }

    #[inline]
    pub fn bytes(self) -> &'a [u8] {
        with_coordinates!(self, |values| cast_slice(values), cast_slice(self.words()))
    }

    /// Writes a vector's coordinates, each through `convert`.
    pub(super) fn write_to<T>(self, out: &mut [T], convert: impl Fn(f64) -> T) {
        fn each<X: Float, T>(values: &[X], out: &mut [T], convert: impl Fn(f64) -> T) {
            out.iter_mut().zip(values).for_each(|(y, &x)| *y = convert(x.into()));
        }
        with_coordinates!(self, |values| each(values, out, convert), ())
    }
}

impl Rows {
    /// From `bits.div_ceil(8)` bytes a code, first bit highest, spare bits zero.
    pub fn from_packed(bits: usize, packed: &[u8]) -> Result<Self> {
        require(bits > 0, "a code needs at least one bit")?;
        let (bytes, words) = (bits.div_ceil(8), bits.div_ceil(64));
        let mut buffer = Buffer::<u64>::zeroed(packed.len() / bytes * words)?;
        for (code, bytes) in buffer.chunks_exact_mut(words).zip(packed.chunks_exact(bytes)) {
            cast_slice_mut(code)[..bytes.len()].copy_from_slice(bytes);
        }
        Self::Bits(bits, buffer.freeze()).checked()
    }

    pub fn checked(self) -> Result<Self> {
        if let Some(dim) = self.dim() {
            let most = if self.kind() == RowKind::Sparse { MAX_COLUMNS } else { MAX_DIMENSIONS };
            require((1..=most).contains(&dim), "unsupported number of dimensions")?;
        }
        require(self.len() <= MAX_ROWS, "too many rows")?;
        Ok(self)
    }

    pub fn dim(&self) -> Option<usize> {
        match self {
            Self::Bits(dim, _)
            | Self::Byte(dim, _)
            | Self::Single(dim, _)
            | Self::Double(dim, _)
            | Self::Sparse(dim, _) => Some(*dim),
            Self::Sets(_) => None,
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Bits(bits, words) => words.len() / bits.div_ceil(64),
            Self::Byte(dim, values) => values.len() / dim,
            Self::Single(dim, values) => values.len() / dim,
            Self::Double(dim, values) => values.len() / dim,
            Self::Sets(runs) | Self::Sparse(_, runs) => runs.count(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn kind(&self) -> RowKind {
        match self {
            Self::Bits(..) => RowKind::Codes,
            Self::Byte(..) | Self::Single(..) | Self::Double(..) => RowKind::Vectors,
            Self::Sets(_) => RowKind::Sets,
            Self::Sparse(..) => RowKind::Sparse,
        }
    }

    pub fn is_vectors(&self) -> bool {
        self.kind() == RowKind::Vectors
    }

    /// Whether rows of the two have distances.
    pub fn comparable(&self, other: &Self) -> bool {
        self.dim() == other.dim() && self.kind() == other.kind()
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Bits(_, words) => words.bytes(),
            Self::Byte(_, values) => values.bytes(),
            Self::Single(_, values) => values.bytes(),
            Self::Double(_, values) => values.bytes(),
            Self::Sets(runs) | Self::Sparse(_, runs) => runs.bytes(),
        }
    }

    /// The bytes of an average row.
    pub fn row_bytes(&self) -> usize {
        self.bytes() / self.len().max(1)
    }

    #[inline(always)]
    pub fn row(&self, i: usize) -> Row<'_> {
        match self {
            Self::Bits(bits, words) => {
                Row::Bits(&words[i * bits.div_ceil(64)..][..bits.div_ceil(64)])
            }
            Self::Byte(dim, values) => Row::Byte(&values[i * dim..][..*dim]),
            Self::Single(dim, values) => Row::Single(&values[i * dim..][..*dim]),
            Self::Double(dim, values) => Row::Double(&values[i * dim..][..*dim]),
            Self::Sets(sets) => Row::Set(sets.get(i)),
            Self::Sparse(dim, runs) => Row::Sparse(*dim as u32, runs.get(i)),
        }
    }

    /// Each row's size above its number, ascending.
    pub fn by_size(&self, context: &CallContext) -> Result<Buffer<u64>> {
        let mut keys = Buffer::<u64>::zeroed(self.len())?;
        for (i, key) in keys.iter_mut().enumerate() {
            *key = (self.row(i).size() as u64) << 32 | i as u64;
        }
        context.check()?;
        keys.sort_unstable();
        Ok(keys)
    }

    /// Shares memory with `self`.
    pub fn slice(&self, rows: Range<usize>) -> Self {
        let flat = |stride: usize| rows.start * stride..rows.end * stride;
        match self {
            Self::Bits(bits, words) => Self::Bits(*bits, words.slice(flat(bits.div_ceil(64)))),
            Self::Byte(dim, values) => Self::Byte(*dim, values.slice(flat(*dim))),
            Self::Single(dim, values) => Self::Single(*dim, values.slice(flat(*dim))),
            Self::Double(dim, values) => Self::Double(*dim, values.slice(flat(*dim))),
            Self::Sets(sets) => Self::Sets(sets.slice(rows)),
            Self::Sparse(dim, runs) => Self::Sparse(*dim, runs.slice(rows)),
        }
    }

    /// Copies `rows`, which are comparable with `self`. The widest vector widens the rest.
    pub fn gather<'a>(&self, rows: impl Iterator<Item = Row<'a>> + Clone) -> Result<Self> {
        fn copy<T: Pod>(row: Row, out: &mut [T]) {
            cast_slice_mut(out).copy_from_slice(row.bytes());
        }
        match *self {
            Self::Sets(_) => Self::Sets(Ragged::collect(rows.map(Row::words))?),
            Self::Sparse(dim, _) => Self::Sparse(dim, Ragged::collect(rows.map(Row::words))?),
            Self::Bits(bits, _) => Self::Bits(bits, fill(rows, bits.div_ceil(64), copy)?),
            Self::Byte(dim, _) | Self::Single(dim, _) | Self::Double(dim, _) => {
                match rows.clone().map(|row| row.bytes().len() / dim).max() {
                    Some(8) => {
                        Self::Double(dim, fill(rows, dim, |row, out| row.write_to(out, |x| x))?)
                    }
                    Some(4) => Self::Single(
                        dim,
                        fill(rows, dim, |row, out| row.write_to(out, |x| x as f32))?,
                    ),
                    _ => Self::Byte(dim, fill(rows, dim, copy)?),
                }
            }
        }
        .checked()
    }

    pub fn take(&self, numbers: &[usize]) -> Result<Self> {
        require(numbers.iter().all(|&i| i < self.len()), "no such row")?;
        self.gather(numbers.iter().map(|&i| self.row(i)))
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        let kind = match self {
            Self::Bits(..) => 0,
            Self::Single(..) => 1,
            Self::Double(..) => 2,
            Self::Sets(_) => 3,
            Self::Byte(..) => 4,
            Self::Sparse(..) => 5,
        };
        out.counts(&[kind, self.len(), self.dim().unwrap_or(0)])?;
        match self {
            Self::Bits(_, words) => out.array(words),
            Self::Byte(_, values) => out.array(values),
            Self::Single(_, values) => out.array(values),
            Self::Double(_, values) => out.array(values),
            Self::Sets(runs) | Self::Sparse(_, runs) => out.ragged(runs),
        }
        Ok(())
    }

    pub fn read(from: &mut BlobReader) -> Result<Self> {
        let [kind, len, dim] = from.counts()?;
        let rows = match kind {
            0 => Self::Bits(dim, from.shaped(&[len, dim.div_ceil(64)])?).checked(),
            1 => Self::Single(dim, from.shaped(&[len, dim])?).checked(),
            2 => Self::Double(dim, from.shaped(&[len, dim])?).checked(),
            3 => Self::Sets(from.ragged()?).checked(),
            4 => Self::Byte(dim, from.shaped(&[len, dim])?).checked(),
            5 => Self::Sparse(dim, from.ragged()?).checked(),
            _ => Err(Error::Invalid("unknown kind of rows".into())),
        };
        intact(rows.is_ok(), "rows")?;
        rows
    }
}

fn fill<'a, T: Pod>(
    rows: impl Iterator<Item = Row<'a>> + Clone,
    stride: usize,
    put: impl Fn(Row, &mut [T]),
) -> Result<Array<T>> {
    let mut buffer = Buffer::zeroed(rows.clone().count() * stride)?;
    buffer.chunks_exact_mut(stride).zip(rows).for_each(|(out, row)| put(row, out));
    Ok(buffer.freeze())
}
