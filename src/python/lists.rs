//! Building and pricing a segment's inverted index.

use pyo3::prelude::*;

use super::context::PyCallContext;
use super::rows::PyRows;
use super::segment::PySegment;
use crate::base::require;
use crate::lists::{Lists, PREFIX_GAIN, PrefixFilter, WHOLE};
use crate::space::{Metric, RowKind};
use crate::store::Segment;

#[pyfunction]
fn list_bytes(rows: &PyRows, radius: f64) -> Option<usize> {
    Lists::bytes_for(&rows.0, radius)
}

#[pyfunction]
fn with_lists(
    py: Python,
    segment: &PySegment,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<PySegment> {
    let lists = call.run(py, |context| Lists::build(&segment.0.rows, radius, context))?;
    Ok(PySegment(Segment::with_lists(&segment.0, lists)))
}

#[pyfunction]
fn prefix_work(
    py: Python,
    rows: &PyRows,
    queries: &PyRows,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<Option<Vec<(f64, f64)>>> {
    call.run(py, |context| {
        require(queries.0.kind() == RowKind::Sets, "the queries must be sets")?;
        let lists = Lists::build(&rows.0, radius, context)?;
        let (mut filter, mut found) = (PrefixFilter::new(Metric::Jaccard, &lists)?, Vec::new());
        let work = |query| {
            context.check()?;
            filter.candidates(queries.0.row(query), radius, 0, f64::INFINITY, &mut found)?;
            Ok((filter.work.fixed, filter.work.growing))
        };
        lists.covers(radius).then(|| (0..queries.0.len()).map(work).collect()).transpose()
    })
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("PREFIX_GAIN", PREFIX_GAIN)?;
    module.add("WHOLE_LISTS", WHOLE)?;
    module.add_function(wrap_pyfunction!(list_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(with_lists, module)?)?;
    module.add_function(wrap_pyfunction!(prefix_work, module)?)
}
