//! A structure as a sequence of byte strings, which is all that the file format knows of it.

use bytemuck::Pod;

use super::{Array, Error, Ragged, Result};

/// Fails, as a damaged file, unless what was read `holds` together.
pub fn intact(holds: bool, what: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(what)) }
}

fn damaged(what: &str) -> Error {
    Error::File(format!("the file is damaged: inconsistent {what}"))
}

/// One array of a file, in pieces that are written end to end.
pub type Blob = Vec<Array<u8>>;

#[derive(Default)]
pub struct BlobWriter {
    pub blobs: Vec<Blob>,
}

impl BlobWriter {
    pub fn array<T: Pod>(&mut self, array: &Array<T>) {
        self.blobs.push(vec![array.cast().expect("anything can be viewed as bytes")]);
    }

    pub fn ragged<T: Pod>(&mut self, ragged: &Ragged<T>) {
        self.array(&ragged.bounds);
        self.array(&ragged.items);
    }

    pub fn counts(&mut self, counts: &[usize]) -> Result<()> {
        self.array(&Array::from_fn(counts.len(), |i| counts[i] as u64)?);
        Ok(())
    }

    pub fn floats(&mut self, floats: &[f64]) -> Result<()> {
        self.array(&Array::copy_of(floats)?);
        Ok(())
    }
}

pub struct BlobReader(pub std::vec::IntoIter<Array<u8>>);

impl BlobReader {
    pub fn array<T: Pod>(&mut self) -> Result<Array<T>> {
        self.0.next().and_then(|blob| blob.cast()).ok_or_else(|| damaged("list of arrays"))
    }

    pub fn skip(&mut self, arrays: usize) -> Result<()> {
        (0..arrays).try_for_each(|_| self.array::<u8>().map(drop))
    }

    /// An array whose length must be the product of `shape`.
    pub fn shaped<T: Pod>(&mut self, shape: &[usize]) -> Result<Array<T>> {
        let array = self.array()?;
        let len = shape.iter().try_fold(1usize, |len, &side| len.checked_mul(side));
        intact(len == Some(array.len()), "array length")?;
        Ok(array)
    }

    /// Numbers of rows, each of which must exist.
    pub fn row_numbers(&mut self, shape: &[usize], rows: usize) -> Result<Array<u32>> {
        let numbers = self.shaped::<u32>(shape)?;
        let highest = numbers.iter().fold(0, |highest, &row| row.max(highest));
        intact(numbers.is_empty() || (highest as usize) < rows, "row number")?;
        Ok(numbers)
    }

    pub fn ragged<T: Pod>(&mut self) -> Result<Ragged<T>> {
        Ragged::new(self.array()?, self.array()?).map_err(|_| damaged("bounds of runs"))
    }

    /// Each count is below 2^32, so a product of two cannot overflow.
    pub fn counts<const N: usize>(&mut self) -> Result<[usize; N]> {
        let counts = self.shaped::<u64>(&[N])?;
        intact(counts.iter().all(|&count| count <= u32::MAX.into()), "count")?;
        Ok(std::array::from_fn(|i| counts[i] as usize))
    }

    pub fn floats<const N: usize>(&mut self) -> Result<[f64; N]> {
        let floats = self.shaped::<f64>(&[N])?;
        Ok(std::array::from_fn(|i| floats[i]))
    }
}
