//! The sizes and limits that the planner needs, so that it keeps no copy of them.

use pyo3::prelude::*;

use super::segment::PyShape;
use crate::family::MAX_SLOT_BITS;
use crate::kernel::strips::STRIP_ROWS;
use crate::kernel::{BLOCK_ROWS, TILE_ROWS};
use crate::screen::{BOX_AXES, BitScreen, ORDER_AXES, Shape, Stages};
use crate::table::Tables;

#[pyfunction]
fn bit_screen_bytes(rows: usize, words: usize) -> usize {
    BitScreen::bytes_for(rows, words)
}

#[pyfunction]
fn vector_screen_bytes(
    rows: usize,
    dim: usize,
    axes: usize,
    depths: Vec<u32>,
    fine: bool,
) -> usize {
    Stages { depths: &depths, first_depth: 0, fine }.bytes(rows, dim, axes)
}

#[pyfunction]
fn cell_screen_bytes(rows: usize, dim: usize, shape: PyShape) -> usize {
    Shape::from(shape).bytes(rows, dim)
}

#[pyfunction]
#[pyo3(signature = (*, tables, width, slot_bits, prefix_words, rows, projected_dim))]
fn table_bytes(
    tables: f64,
    width: f64,
    slot_bits: f64,
    prefix_words: f64,
    rows: f64,
    projected_dim: f64,
) -> f64 {
    Tables::bytes_for(
        tables,
        width,
        slot_bits.exp2(),
        8.0 * (projected_dim + 1.0),
        rows,
        prefix_words,
    )
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("MAX_SLOT_BITS", MAX_SLOT_BITS)?;
    module.add("BLOCK_ROWS", BLOCK_ROWS)?;
    module.add("TILE_ROWS", TILE_ROWS)?;
    module.add("BOX_AXES", BOX_AXES)?;
    module.add("STRIP_ROWS", STRIP_ROWS)?;
    module.add("ORDER_AXES", ORDER_AXES)?;
    module.add_function(wrap_pyfunction!(bit_screen_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(vector_screen_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(cell_screen_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(table_bytes, module)?)
}
