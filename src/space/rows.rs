use std::ops::Range;

use bytemuck::{cast_slice, cast_slice_mut};

use super::scalar::Narrow;
use super::{Dense, MAX_COLUMNS, Scalar, Sparse, sets};
use crate::base::{
    Array, BlobReader, BlobWriter, Buffer, CallContext, Error, Ragged, Result, intact, require,
};
use crate::kernel::Float;

/// Coordinates of a vector, or bits of a code. Every rounding bound assumes it.
pub const MAX_DIMENSIONS: usize = 1 << 16;
/// Rows are numbered with 32 bits.
pub const MAX_ROWS: usize = 4_000_000_000;

/// What files call a matrix of each type.
const DENSE_KINDS: [(usize, Scalar); 6] = [
    (1, Scalar::F32),
    (2, Scalar::F64),
    (4, Scalar::U8),
    (6, Scalar::I8),
    (7, Scalar::F16),
    (8, Scalar::Bf16),
];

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
    Dense(Dense),
    /// Each encoded as `sets` describes.
    Sets(Ragged<u64>),
    /// Vectors, each encoded as `sparse` describes.
    Sparse(usize, Ragged<u64>),
}

#[derive(Clone, Copy)]
pub enum Row<'a> {
    Bits(&'a [u64]),
    Byte(&'a [u8]),
    Narrow(Narrow<'a>),
    Single(&'a [f32]),
    Double(&'a [f64]),
    Set(&'a [u64]),
    Sparse(u32, &'a [u64]),
}

/// `$body` with `$values` a dense vector's coordinates, of any `Float`; `$other` for other rows.
macro_rules! with_coordinates {
    ($row:expr, |$values:ident| $body:expr, $other:expr) => {
        match $row {
            Row::Byte($values) => $body,
            Row::Narrow(narrow) => narrow.widened(|$values| $body),
            Row::Single($values) => $body,
            Row::Double($values) => $body,
            Row::Bits(_) | Row::Set(_) | Row::Sparse(..) => $other,
        }
    };
}
pub(super) use with_coordinates;

impl Scalar {
    /// The type of a dense row.
    pub(super) fn of(row: Row) -> Self {
        match row {
            Row::Byte(_) => Self::U8,
            Row::Narrow(Narrow::I8(_)) => Self::I8,
            Row::Narrow(Narrow::F16(_)) => Self::F16,
            Row::Narrow(Narrow::Bf16(_)) => Self::Bf16,
            Row::Single(_) => Self::F32,
            _ => Self::F64,
        }
    }

    /// The rows' type if they have one, and else the narrowest that holds them all.
    pub(super) fn for_rows<'a>(rows: impl Iterator<Item = Row<'a>> + Clone) -> Self {
        let mut types = rows.clone().map(Self::of);
        let first = types.next().unwrap_or(Self::U8);
        if types.all(|scalar| scalar == first) {
            return first;
        }
        // Each type holds all values of every narrower one.
        let holds = |scalar: Self, row: Row| {
            let own = Self::of(row);
            own == scalar
                || own.bytes() < scalar.bytes()
                || with_coordinates!(row, |values| scalar.holds(values), false)
        };
        let holds_all = |&scalar: &Self| rows.clone().all(|row| holds(scalar, row));
        Self::ALL.into_iter().find(holds_all).unwrap_or(Self::F64)
    }
}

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
        match self {
            Self::Byte(values) => values,
            Self::Narrow(narrow) => narrow.bytes(),
            Self::Single(values) => cast_slice(values),
            Self::Double(values) => cast_slice(values),
            Self::Bits(words) | Self::Set(words) | Self::Sparse(_, words) => cast_slice(words),
        }
    }

    /// Writes a vector's coordinates, each through `convert`.
    pub fn write_to<T>(self, out: &mut [T], convert: impl Fn(f64) -> T) {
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
            Self::Bits(dim, _) | Self::Sparse(dim, _) => Some(*dim),
            Self::Dense(matrix) => Some(matrix.dim()),
            Self::Sets(_) => None,
        }
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Bits(bits, words) => words.len() / bits.div_ceil(64),
            Self::Dense(matrix) => matrix.len(),
            Self::Sets(runs) | Self::Sparse(_, runs) => runs.count(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn kind(&self) -> RowKind {
        match self {
            Self::Bits(..) => RowKind::Codes,
            Self::Dense(_) => RowKind::Vectors,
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
            Self::Dense(matrix) => matrix.bytes(),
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
            Self::Dense(matrix) => matrix.row(i),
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
        match self {
            Self::Bits(bits, words) => {
                let stride = bits.div_ceil(64);
                Self::Bits(*bits, words.slice(rows.start * stride..rows.end * stride))
            }
            Self::Dense(matrix) => Self::Dense(matrix.slice(rows)),
            Self::Sets(sets) => Self::Sets(sets.slice(rows)),
            Self::Sparse(dim, runs) => Self::Sparse(*dim, runs.slice(rows)),
        }
    }

    /// Copies `rows`, which are comparable with `self`. Vectors get a type that holds them all.
    pub fn gather<'a>(&self, rows: impl Iterator<Item = Row<'a>> + Clone) -> Result<Self> {
        self.gather_after(&[], rows)
    }

    /// The same, where `rows` start with all the rows of `leading`, whose memory may be shared.
    pub fn gather_after<'a>(
        &self,
        leading: &[&Self],
        rows: impl Iterator<Item = Row<'a>> + Clone,
    ) -> Result<Self> {
        match self {
            Self::Sets(_) => Self::Sets(Ragged::collect(rows.map(Row::words))?),
            Self::Sparse(dim, _) => Self::Sparse(*dim, Ragged::collect(rows.map(Row::words))?),
            Self::Bits(bits, _) => {
                let stride = bits.div_ceil(64);
                let mut words = Buffer::zeroed(rows.clone().count() * stride)?;
                let pairs = words.chunks_exact_mut(stride).zip(rows);
                pairs.for_each(|(out, row)| out.copy_from_slice(row.words()));
                Self::Bits(*bits, words.freeze())
            }
            Self::Dense(matrix) => {
                let leading: Vec<_> = leading.iter().map_while(|part| part.dense()).collect();
                Self::Dense(Dense::gather(matrix.dim(), &leading, rows)?)
            }
        }
        .checked()
    }

    pub fn dense(&self) -> Option<&Dense> {
        if let Self::Dense(matrix) = self { Some(matrix) } else { None }
    }

    pub fn take(&self, numbers: &[usize]) -> Result<Self> {
        require(numbers.iter().all(|&i| i < self.len()), "no such row")?;
        self.gather(numbers.iter().map(|&i| self.row(i)))
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        let kind = match self {
            Self::Bits(..) => 0,
            Self::Sets(_) => 3,
            Self::Dense(matrix) => {
                let kind = DENSE_KINDS.iter().find(|(_, scalar)| *scalar == matrix.scalar());
                kind.expect("every type has a kind").0
            }
            Self::Sparse(..) => 5,
        };
        out.counts(&[kind, self.len(), self.dim().unwrap_or(0)])?;
        match self {
            Self::Bits(_, words) => out.array(words),
            Self::Dense(matrix) => matrix.write(out),
            Self::Sets(runs) | Self::Sparse(_, runs) => out.ragged(runs),
        }
        Ok(())
    }

    pub fn read(from: &mut BlobReader) -> Result<Self> {
        let [kind, len, dim] = from.counts()?;
        let rows = match kind {
            0 => Self::Bits(dim, from.shaped(&[len, dim.div_ceil(64)])?).checked(),
            3 => Self::Sets(from.ragged()?).checked(),
            5 => Self::Sparse(dim, from.ragged()?).checked(),
            _ => match DENSE_KINDS.iter().find(|(number, _)| *number == kind) {
                Some(&(_, scalar)) => Self::Dense(Dense::read(from, scalar, len, dim)?).checked(),
                None => Err(Error::Invalid("unknown kind of rows".into())),
            },
        };
        let holds = |rows: &Self| {
            kind != 5 || (0..rows.len()).all(|i| Sparse::of(rows.row(i)).has_its_order_and_square())
        };
        intact(rows.as_ref().is_ok_and(holds), "rows")?;
        rows
    }
}
