//! The sizes and limits that the planner needs, so that it keeps no copy of them.

use pyo3::prelude::*;

use super::screens::PyShape;
use crate::family::MAX_SLOT_BITS;
use crate::kernel::{BLOCK_ROWS, blocks};
use crate::screen::BitScreen;
use crate::screen::ivf::Shape;
use crate::table::{self, Tables};

#[pyfunction]
fn bit_screen_bytes(rows: usize, words: usize) -> usize {
    BitScreen::bytes_for(rows, words)
}

#[pyfunction]
fn inverted_file_bytes(rows: usize, dim: usize, shape: PyShape) -> usize {
    Shape::from(shape).bytes(rows, dim)
}

#[pyfunction]
#[pyo3(signature = (*, tables, width, slot_bits, check_bytes, rows, projected_dim))]
fn table_bytes(
    tables: f64,
    width: f64,
    slot_bits: f64,
    check_bytes: f64,
    rows: f64,
    projected_dim: f64,
) -> f64 {
    Tables::bytes_for(
        tables,
        width,
        slot_bits.exp2(),
        8.0 * (projected_dim + 1.0),
        rows,
        check_bytes,
    )
}

#[pyfunction]
fn chain_keys(tables: usize, width: usize) -> usize {
    table::chain_keys(tables, width)
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("MAX_SLOT_BITS", MAX_SLOT_BITS)?;
    module.add("BLOCK_ROWS", BLOCK_ROWS)?;
    module.add("IVF_BLOCK_ROWS", blocks::BLOCK_ROWS)?;
    module.add_function(wrap_pyfunction!(bit_screen_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(inverted_file_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(chain_keys, module)?)?;
    module.add_function(wrap_pyfunction!(table_bytes, module)?)
}
