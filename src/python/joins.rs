//! Questions that an index asks about its own rows.

use std::iter::repeat_n;

use numpy::PyArray1;
use pyo3::prelude::*;

use super::context::PyCallContext;
use super::queries::Columns;
use super::rows::{Distances, Ids, PyMetric};
use super::segment::{PySegment, borrowed};
use crate::base::try_vec;
use crate::screen::Nearest;
use crate::search::{self, Pairs};

#[pyfunction]
fn pairs<'py>(
    py: Python<'py>,
    metric: &PyMetric,
    segments: Vec<Bound<PySegment>>,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<(Ids<'py>, Ids<'py>, Distances<'py>)> {
    let segments = borrowed(&segments);
    let (lefts, rights) = call.run(py, |context| {
        let Pairs { ids, counts, rights } = search::pairs(metric.0, &segments, radius, context)?;
        let len = rights.len();
        let rights = Columns::new(len, rights.into_iter(), context)?;
        let mut lefts = try_vec(len)?;
        lefts.extend(ids.into_iter().zip(counts).flat_map(|(id, count)| repeat_n(id, count)));
        Ok((lefts, rights))
    })?;
    let (rights, distances) = rights.into_arrays(py);
    Ok((PyArray1::from_vec(py, lefts), rights, distances))
}

#[pyfunction]
fn groups<'py>(
    py: Python<'py>,
    metric: &PyMetric,
    segments: Vec<Bound<PySegment>>,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<Ids<'py>> {
    let segments = borrowed(&segments);
    let members = call.run(py, |context| search::groups(metric.0, &segments, radius, context))?;
    Ok(PyArray1::from_vec(py, members.into_flattened()))
}

#[pyfunction]
fn distinct(py: Python, segment: &PySegment, call: &PyCallContext) -> PyResult<PySegment> {
    Ok(PySegment(call.run(py, |context| search::distinct(&segment.0, context))?))
}

#[pyfunction]
fn knn_graph<'py>(
    py: Python<'py>,
    metric: &PyMetric,
    segments: Vec<Bound<PySegment>>,
    k: usize,
    c: f64,
    itself: bool,
    call: &PyCallContext,
) -> PyResult<(Ids<'py>, Distances<'py>)> {
    let (segments, wanted) = (borrowed(&segments), Nearest { k, c, effort: None });
    let (ids, distances) =
        call.run(py, |context| search::knn_graph(metric.0, &segments, wanted, itself, context))?;
    Ok((PyArray1::from_vec(py, ids), PyArray1::from_vec(py, distances)))
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(pairs, module)?)?;
    module.add_function(wrap_pyfunction!(distinct, module)?)?;
    module.add_function(wrap_pyfunction!(groups, module)?)?;
    module.add_function(wrap_pyfunction!(knn_graph, module)?)
}
