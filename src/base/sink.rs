//! Arrays that are written from start to end, in memory or in a file that has no name.

use std::fs::File;
use std::io::Write;
use std::path::Path;

use bytemuck::{Pod, cast_slice};

use super::{Array, Buffer, Result, mapped};

pub enum Sink<T> {
    /// With the number of items so far.
    Memory(Buffer<T>, usize),
    /// Written and not mapped, so that a full disk is an error and not a signal.
    File(File),
}

impl<T: Pod> Sink<T> {
    /// For `len` items. With a `folder` they go to a file there, which the system frees with the array.
    pub fn new(len: usize, folder: Option<&Path>) -> Result<Self> {
        Ok(match folder.filter(|_| len > 0) {
            Some(folder) => Self::File(tempfile::tempfile_in(folder)?),
            None => Self::Memory(Buffer::zeroed(len)?, 0),
        })
    }

    pub fn push(&mut self, items: &[T]) -> Result<()> {
        match self {
            Self::Memory(buffer, filled) => {
                buffer[*filled..][..items.len()].copy_from_slice(items);
                *filled += items.len();
            }
            Self::File(file) => file.write_all(cast_slice(items))?,
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Array<T>> {
        Ok(match self {
            Self::Memory(buffer, _) => buffer.freeze(),
            Self::File(file) => mapped(&file)?.cast().expect("a mapping starts on a page"),
        })
    }
}
