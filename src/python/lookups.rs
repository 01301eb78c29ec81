//! The look-ups and coins of the paper's algorithms.

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use rand::RngExt;
use rand_distr::Exp1;

use super::queries::{Columns, PyRequest, flatten};
use super::work::Work;
use crate::base::{Key, Result, Run, coins, require, try_vec};
use crate::search::{self, Copies, Found, Request};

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
    work: &Work,
    job: impl FnOnce(Request, &Run) -> Result<Vec<Vec<Found>>> + Send,
) -> PyResult<Results<'py>> {
    let (hits, spent, finished) = request.run(work, |request, run| {
        let batches = job(request, run)?;
        let (all, len) = (batches.iter().flatten(), batches.iter().map(Vec::len).sum());
        let (mut spent, mut finished) = (try_vec(len)?, try_vec(len)?);
        spent.extend(all.clone().map(|found| found.work as i64));
        finished.extend(all.clone().map(|found| found.finished));
        Ok((Columns::new(len, all.map(|found| found.hit), run)?, spent, finished))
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
    work: &Work,
) -> PyResult<Results<'py>> {
    let drawn = drawn.as_slice()?;
    look_up(py, request, work, |request, run| search::classic(request, copies.into(), drawn, run))
}

#[pyfunction]
fn first_in_scan<'py>(py: Python<'py>, request: PyRequest, work: &Work) -> PyResult<Results<'py>> {
    look_up(py, request, work, search::first_in_scan)
}

#[pyfunction]
fn fair<'py>(
    py: Python<'py>,
    request: PyRequest,
    copies: PyCopies,
    racers: usize,
    drawn: PyReadonlyArray1<i64>,
    key: Key,
    work: &Work,
) -> PyResult<Results<'py>> {
    let drawn = drawn.as_slice()?;
    look_up(py, request, work, |request, run| {
        search::fair(request, copies.into(), racers, drawn, &key, run)
    })
}

#[pyfunction]
fn covering_first<'py>(
    py: Python<'py>,
    request: PyRequest,
    side: f64,
    sample: Option<usize>,
    key: Key,
    work: &Work,
) -> PyResult<Results<'py>> {
    look_up(py, request, work, |request, run| {
        search::covering_first(request, side, sample, &key, run)
    })
}

#[pyfunction]
fn covering_balls<'py>(
    py: Python<'py>,
    request: PyRequest,
    side: f64,
    work: &Work,
) -> PyResult<(Flat<'py, i64>, Flat<'py, i64>, Flat<'py, f64>)> {
    let (offsets, hits) = request
        .run(work, |request, run| flatten(search::covering_balls(request, side, run)?, run))?;
    let (ids, distances) = hits.into_arrays(py);
    Ok((PyArray1::from_vec(py, offsets), ids, distances))
}

#[pyfunction]
fn uniform_integers(py: Python<'_>, below: i64, count: usize, key: Key) -> PyResult<Flat<'_, i64>> {
    require(below > 0, "there is nothing to draw from")?;
    let (mut coins, mut draws) = (coins(&key, 0), try_vec(count)?);
    draws.extend((0..count).map(|_| coins.random_range(0..below)));
    Ok(PyArray1::from_vec(py, draws))
}

#[pyfunction]
fn laplace_noise(py: Python<'_>, count: usize, key: Key) -> PyResult<Flat<'_, f64>> {
    let (mut coins, mut draws) = (coins(&key, 0), try_vec(count)?);
    draws.extend((0..count).map(|_| coins.sample::<f64, _>(Exp1) - coins.sample::<f64, _>(Exp1)));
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
