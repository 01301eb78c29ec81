//! The look-ups and randomness of the paper's algorithms.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use rand::RngExt;
use rand_distr::Exp1;

use super::context::PyCallContext;
use super::queries::{Columns, PyRequest, flatten};
use crate::base::{CallContext, Key, Result, require, rng_stream, try_vec};
use crate::search::Request;
use crate::search::paper::{self, Copies, Found};

type Flat<'py, T> = Bound<'py, PyArray1<T>>;
/// Ids, distances, work, and whether each look-up finished.
type Results<'py> = (Flat<'py, i64>, Flat<'py, f64>, Flat<'py, i64>, Flat<'py, bool>);

/// A `Copies`, as the tuple (set, tables, limit or `None`).
#[derive(FromPyObject)]
struct PyCopies(usize, usize, Option<usize>);

impl From<PyCopies> for Copies {
    fn from(PyCopies(set, tables, limit): PyCopies) -> Self {
        Self { set, tables, limit }
    }
}

fn look_up<'py>(
    py: Python<'py>,
    request: PyRequest,
    call: &PyCallContext,
    job: impl FnOnce(Request, &CallContext) -> Result<Vec<Vec<Found>>> + Send,
) -> PyResult<Results<'py>> {
    let (hits, spent, finished) = request.run(call, |request, context| {
        let batches = job(request, context)?;
        let (all, len) = (batches.iter().flatten(), batches.iter().map(Vec::len).sum());
        let (mut spent, mut finished) = (try_vec(len)?, try_vec(len)?);
        spent.extend(all.clone().map(|found| found.work as i64));
        finished.extend(all.clone().map(|found| found.finished));
        Ok((Columns::new(len, all.map(|found| found.hit), context)?, spent, finished))
    })?;
    let (ids, distances) = hits.into_arrays(py);
    Ok((ids, distances, PyArray1::from_vec(py, spent), PyArray1::from_vec(py, finished)))
}

#[pyfunction]
fn classic<'py>(
    py: Python<'py>,
    request: PyRequest,
    copies: PyCopies,
    drawn: PyReadonlyArray1<i64>,
    call: &PyCallContext,
) -> PyResult<Results<'py>> {
    let drawn = drawn.as_slice()?;
    look_up(py, request, call, |request, context| {
        paper::classic(request, copies.into(), drawn, context)
    })
}

#[pyfunction]
fn first_in_scan<'py>(
    py: Python<'py>,
    request: PyRequest,
    call: &PyCallContext,
) -> PyResult<Results<'py>> {
    look_up(py, request, call, paper::first_in_scan)
}

#[pyfunction]
fn fair<'py>(
    py: Python<'py>,
    request: PyRequest,
    copies: PyCopies,
    racers: usize,
    drawn: PyReadonlyArray1<i64>,
    key: Key,
    call: &PyCallContext,
) -> PyResult<Results<'py>> {
    let drawn = drawn.as_slice()?;
    look_up(py, request, call, |request, context| {
        paper::fair(request, copies.into(), racers, drawn, &key, context)
    })
}

#[pyfunction]
fn covering_first<'py>(
    py: Python<'py>,
    request: PyRequest,
    side: f64,
    sample: Option<usize>,
    key: Key,
    call: &PyCallContext,
) -> PyResult<Results<'py>> {
    look_up(py, request, call, |request, context| {
        paper::covering_first(request, side, sample, &key, context)
    })
}

#[pyfunction]
fn covering_balls<'py>(
    py: Python<'py>,
    request: PyRequest,
    side: f64,
    call: &PyCallContext,
) -> PyResult<(Flat<'py, i64>, Flat<'py, i64>, Flat<'py, f64>)> {
    let (offsets, hits) = request.run(call, |request, context| {
        flatten(paper::covering_balls(request, side, context)?, context)
    })?;
    let (ids, distances) = hits.into_arrays(py);
    Ok((PyArray1::from_vec(py, offsets), ids, distances))
}

#[pyfunction]
fn uniform_integers(py: Python<'_>, below: i64, count: usize, key: Key) -> PyResult<Flat<'_, i64>> {
    require(below > 0, "there is nothing to draw from")?;
    let (mut rng, mut draws) = (rng_stream(&key, 0), try_vec(count)?);
    draws.extend((0..count).map(|_| rng.random_range(0..below)));
    Ok(PyArray1::from_vec(py, draws))
}

#[pyfunction]
fn laplace_noise(py: Python<'_>, count: usize, key: Key) -> PyResult<Flat<'_, f64>> {
    let (mut rng, mut draws) = (rng_stream(&key, 0), try_vec(count)?);
    draws.extend((0..count).map(|_| rng.sample::<f64, _>(Exp1) - rng.sample::<f64, _>(Exp1)));
    Ok(PyArray1::from_vec(py, draws))
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(classic, module)?)?;
    module.add_function(wrap_pyfunction!(first_in_scan, module)?)?;
    module.add_function(wrap_pyfunction!(fair, module)?)?;
    module.add_function(wrap_pyfunction!(covering_first, module)?)?;
    module.add_function(wrap_pyfunction!(covering_balls, module)?)?;
    module.add_function(wrap_pyfunction!(uniform_integers, module)?)?;
    module.add_function(wrap_pyfunction!(laplace_noise, module)?)
}
