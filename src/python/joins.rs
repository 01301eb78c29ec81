//! Questions that an index asks about its own rows.

use std::iter::repeat_n;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;

use super::context::PyCallContext;
use super::queries::Columns;
use super::rows::{Distances, Ids, PyMetric, PyRows};
use super::segment::{PySegment, borrowed};
use crate::base::{require, try_vec};
use crate::lists::{self, partitions};
use crate::screen::Nearest;
use crate::search::{self, Link, Pairs};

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

type Given<'py, T> = PyReadonlyArray1<'py, T>;
type Made<'py, T> = Bound<'py, PyArray1<T>>;

#[pyfunction]
fn duplicates<'py>(
    metric: &PyMetric,
    segments: Vec<Bound<PySegment>>,
    radius: f64,
    order: Given<'py, i64>,
    known: (Given<i64>, Given<i64>, Given<f64>),
    call: &PyCallContext,
) -> PyResult<(Ids<'py>, Distances<'py>)> {
    let (py, segments, order) = (order.py(), borrowed(&segments), order.as_slice()?);
    let (lefts, rights, apart) = (known.0.as_slice()?, known.1.as_slice()?, known.2.as_slice()?);
    let known = lefts.iter().zip(rights).zip(apart);
    let known = known.map(|((&left, &right), &distance)| Link { left, right, distance });
    let witnesses = call.run(py, |context| {
        let witnesses = search::duplicates(metric.0, &segments, radius, order, known, context)?;
        Columns::new(witnesses.len(), witnesses.into_iter(), context)
    })?;
    Ok(witnesses.into_arrays(py))
}

#[pyfunction]
fn crowded<'py>(
    py: Python<'py>,
    metric: &PyMetric,
    segments: Vec<Bound<PySegment>>,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<Ids<'py>> {
    let segments = borrowed(&segments);
    let ids = call.run(py, |context| search::crowded(metric.0, &segments, radius, context))?;
    Ok(PyArray1::from_vec(py, ids))
}

#[pyfunction]
fn paired_distances<'py>(
    metric: &PyMetric,
    segments: Vec<Bound<PySegment>>,
    lefts: Given<'py, i64>,
    rights: Given<i64>,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<Distances<'py>> {
    let (py, segments) = (lefts.py(), borrowed(&segments));
    let ids = [lefts.as_slice()?, rights.as_slice()?];
    let found =
        call.run(py, |context| search::distances(metric.0, &segments, ids, radius, context));
    Ok(PyArray1::from_vec(py, found?))
}

#[pyfunction]
fn row_sizes<'py>(py: Python<'py>, rows: &PyRows) -> PyResult<Ids<'py>> {
    let mut sizes = try_vec(rows.0.len())?;
    py.detach(|| sizes.extend((0..rows.0.len()).map(|row| rows.0.row(row).size() as i64)));
    Ok(PyArray1::from_vec(py, sizes))
}

#[pyfunction]
fn item_frequencies<'py>(
    py: Python<'py>,
    sample: &PyRows,
    call: &PyCallContext,
) -> PyResult<Made<'py, u8>> {
    require(sample.0.kind() == crate::space::RowKind::Sets, "the rows must be sets")?;
    Ok(PyArray1::from_slice(py, &call.run(py, |context| lists::frequencies(&sample.0, context))?))
}

#[pyfunction]
fn postings<'py>(
    metric: &PyMetric,
    rows: &PyRows,
    numbers: Given<'py, i64>,
    radius: f64,
    frequencies: Given<u8>,
    parts: usize,
    call: &PyCallContext,
) -> PyResult<(Made<'py, u64>, Ids<'py>)> {
    let (py, numbers, frequencies) = (numbers.py(), numbers.as_slice()?, frequencies.as_slice()?);
    let (postings, starts) = call.run(py, |context| {
        partitions::postings(metric.0, (&rows.0, numbers), radius, frequencies, parts, context)
    })?;
    Ok((PyArray1::from_vec(py, postings.into_flattened()), PyArray1::from_vec(py, starts)))
}

#[pyfunction]
fn pair_up<'py>(
    metric: &PyMetric,
    postings: Given<'py, u64>,
    radius: f64,
    call: &PyCallContext,
) -> PyResult<(Made<'py, u64>, Made<'py, u32>)> {
    let (py, postings) = (postings.py(), postings.as_slice()?.as_chunks().0);
    let (pairs, crowded) =
        call.run(py, |context| partitions::pair_up(metric.0, postings, radius, context))?;
    Ok((PyArray1::from_vec(py, pairs), PyArray1::from_vec(py, crowded)))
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
    module.add_function(wrap_pyfunction!(duplicates, module)?)?;
    module.add_function(wrap_pyfunction!(crowded, module)?)?;
    module.add_function(wrap_pyfunction!(paired_distances, module)?)?;
    module.add_function(wrap_pyfunction!(row_sizes, module)?)?;
    module.add_function(wrap_pyfunction!(item_frequencies, module)?)?;
    module.add_function(wrap_pyfunction!(postings, module)?)?;
    module.add_function(wrap_pyfunction!(pair_up, module)?)?;
    module.add_function(wrap_pyfunction!(distinct, module)?)?;
    module.add_function(wrap_pyfunction!(groups, module)?)?;
    module.add_function(wrap_pyfunction!(knn_graph, module)?)
}
