//! Sets that are collected in a temporary file and then mapped, so that they need not fit in memory.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use bytemuck::cast_slice;

use crate::base::{Array, Error, Ragged, Result, mapped, require};
use crate::space::{RowKind, Rows};

pub struct SetSpool {
    file: BufWriter<File>,
    bounds: Vec<u64>,
}

impl SetSpool {
    /// Takes over the empty file at `path` and removes its name, so that nothing else can write into
    /// it and not even a killed process leaves it behind.
    pub fn new(path: &Path) -> Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        fs::remove_file(path)?;
        Ok(Self { file: BufWriter::with_capacity(1 << 20, file), bounds: vec![0] })
    }

    pub fn push(&mut self, sets: &Rows) -> Result<()> {
        require(sets.kind() == RowKind::Sets, "the rows must be sets")?;
        let too_many = |_| Error::Memory("there are too many sets".into());
        self.bounds.try_reserve(sets.len()).map_err(too_many)?;
        for words in (0..sets.len()).map(|row| sets.row(row).words()) {
            self.file.write_all(cast_slice(words))?;
            self.bounds.push(self.bounds[self.bounds.len() - 1] + words.len() as u64);
        }
        Ok(())
    }

    /// All the sets so far. Later ones are appended, so they change nothing that is mapped.
    pub fn rows(&mut self) -> Result<Rows> {
        self.file.flush()?;
        let words = mapped(self.file.get_ref())?.cast().unwrap_or_else(Array::empty);
        Rows::Sets(Ragged::new(Array::copy_of(&self.bounds)?, words)?).checked()
    }
}
