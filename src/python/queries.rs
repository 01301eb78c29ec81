use numpy::ndarray::Array2;
use numpy::{
    PyArray1, PyArray2, PyArrayDyn, PyArrayMethods, PyReadonlyArray1, PyUntypedArrayMethods,
};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use super::context::PyCallContext;
use super::rows::{Distances, Ids, PyMetric, PyRows};
use super::segment::{PySegment, borrowed};
use crate::base::{CallContext, Key, Result, try_vec};
use crate::screen::{KD_TREE_DIM, KdTree, Nearest};
use crate::search::{self, Answer, Goal, Hit, Promise, Request};
use crate::space::Rows;

/// Hits as two flat arrays.
pub struct Columns(Vec<i64>, Vec<f64>);

impl Columns {
    pub fn new(len: usize, hits: impl Iterator<Item = Hit>, context: &CallContext) -> Result<Self> {
        let (mut ids, mut distances) = (try_vec(len)?, try_vec(len)?);
        for (i, hit) in hits.enumerate() {
            if i % (1 << 20) == 0 {
                context.check()?;
            }
            ids.push(hit.id);
            distances.push(hit.distance);
        }
        Ok(Self(ids, distances))
    }

    pub fn into_arrays(self, py: Python<'_>) -> (Ids<'_>, Distances<'_>) {
        (PyArray1::from_vec(py, self.0), PyArray1::from_vec(py, self.1))
    }

    /// With `width` hits in each row.
    fn into_tables(self, py: Python<'_>, width: usize) -> Tables<'_> {
        fn table<T>(items: Vec<T>, width: usize) -> Array2<T> {
            let rows = items.len().checked_div(width).unwrap_or(0);
            Array2::from_shape_vec((rows, width), items).expect("every row is full")
        }
        let (ids, distances) = (table(self.0, width), table(self.1, width));
        (PyArray2::from_owned_array(py, ids), PyArray2::from_owned_array(py, distances))
    }
}

type Tables<'py> = (Bound<'py, PyArray2<i64>>, Bound<'py, PyArray2<f64>>);

/// The offsets at which each answer's hits start, and all the hits.
pub fn flatten(answers: Vec<Vec<Answer>>, context: &CallContext) -> Result<(Vec<i64>, Columns)> {
    let mut offsets = try_vec(1 + answers.iter().map(Vec::len).sum::<usize>())?;
    let mut len = 0;
    offsets.push(0);
    for answer in answers.iter().flatten() {
        len += answer.hits.len();
        offsets.push(len as i64);
    }
    let hits = answers.into_iter().flatten().flat_map(|answer| answer.hits);
    Ok((offsets, Columns::new(len, hits, context)?))
}

/// A `Request`, as the tuple (metric, segments, queries, radii, excluded).
#[derive(FromPyObject)]
pub struct PyRequest<'py>(
    Bound<'py, PyMetric>,
    Vec<Bound<'py, PySegment>>,
    Bound<'py, PyRows>,
    PyReadonlyArray1<'py, f64>,
    Option<PyExcluded<'py>>,
);

/// Some ids, and for each query where its own begin and end among them.
#[derive(FromPyObject)]
struct PyExcluded<'py>(
    PyReadonlyArray1<'py, i64>,
    PyReadonlyArray1<'py, i64>,
    PyReadonlyArray1<'py, i64>,
);

impl PyExcluded<'_> {
    fn lists(&self) -> PyResult<Vec<&[i64]>> {
        let (ids, starts, ends) = (self.0.as_slice()?, self.1.as_slice()?, self.2.as_slice()?);
        let list = |(&start, &end): (&i64, &i64)| ids.get(start as usize..end as usize);
        let lists: Option<_> = starts.iter().zip(ends).map(list).collect();
        lists.ok_or_else(|| PyValueError::new_err("a list of excluded ids is out of bounds"))
    }
}

impl PyRequest<'_> {
    pub fn run<T: Send>(
        &self,
        call: &PyCallContext,
        job: impl FnOnce(Request, &CallContext) -> Result<T> + Send,
    ) -> PyResult<T> {
        let (segments, radii) = (&borrowed(&self.1), self.3.as_slice()?);
        let excluded = &self.4.as_ref().map(PyExcluded::lists).transpose()?.unwrap_or_default();
        let (metric, queries) = (self.0.get().0, &self.2.get().0);
        let request = Request { metric, segments, queries, radii, excluded };
        call.run(self.0.py(), |context| job(request, context))
    }
}

type Balls<'py> = (Ids<'py>, Ids<'py>, Distances<'py>);

fn balls(request: Request, context: &CallContext) -> Result<(Vec<i64>, Columns)> {
    flatten(search::answer(request, Goal::All, context)?, context)
}

fn ball_arrays(py: Python<'_>, (offsets, hits): (Vec<i64>, Columns)) -> Balls<'_> {
    let (ids, distances) = hits.into_arrays(py);
    (PyArray1::from_vec(py, offsets), ids, distances)
}

#[pyfunction(name = "search")]
fn search_balls<'py>(
    py: Python<'py>,
    request: PyRequest,
    call: &PyCallContext,
) -> PyResult<Balls<'py>> {
    Ok(ball_arrays(py, request.run(call, balls)?))
}

/// `search`, if `query` is a plain array of one code's bytes and there is a radius. Making a request
/// in Python would take longer than such a search.
#[pyfunction]
fn search_code<'py>(
    metric: &PyMetric,
    segments: &Bound<'py, PyTuple>,
    query: &Bound<'py, PyAny>,
    radius: Option<f64>,
    call: &PyCallContext,
) -> PyResult<Option<Balls<'py>>> {
    let segments: Vec<Bound<PySegment>> =
        segments.iter().map(Bound::cast_into).collect::<std::result::Result<_, _>>()?;
    let segments = &borrowed(&segments);
    let (Some(Rows::Bits(bits, _)), Some(radius), Ok(array)) =
        (segments.first().map(|first| &first.rows), radius, query.cast_exact::<PyArrayDyn<u8>>())
    else {
        return Ok(None);
    };
    let is_one_code = matches!(array.shape(), [bytes] | [1, bytes] if 8 * bytes == *bits);
    let Some(packed) = is_one_code.then(|| array.to_vec().ok()).flatten() else { return Ok(None) };
    let (metric, queries) = (metric.0, &Rows::from_packed(*bits, &packed)?);
    let request = Request { metric, segments, queries, radii: &[radius], excluded: &[] };
    let found = call.run(query.py(), |context| balls(request, context))?;
    Ok(Some(ball_arrays(query.py(), found)))
}

#[pyfunction]
fn count<'py>(py: Python<'py>, request: PyRequest, call: &PyCallContext) -> PyResult<Ids<'py>> {
    let answers =
        request.run(call, |request, context| search::answer(request, Goal::Count, context))?;
    Ok(PyArray1::from_iter(py, answers.iter().flatten().map(|answer| answer.count as i64)))
}

#[pyfunction]
fn nearest<'py>(
    py: Python<'py>,
    request: PyRequest,
    k: usize,
    c: f64,
    call: &PyCallContext,
) -> PyResult<Tables<'py>> {
    let goal = Goal::Nearest(Nearest { c, ..Nearest::exact(k) });
    let hits = request.run(call, |request, context| {
        padded(search::answer(request, goal, context)?, k, context)
    })?;
    Ok(hits.into_tables(py, k))
}

/// `promise` is the factor c and the index's radius, each if there is one.
#[pyfunction]
fn likely<'py>(
    request: PyRequest<'py>,
    k: usize,
    effort: f64,
    promise: (Option<f64>, Option<f64>),
    call: &PyCallContext,
) -> PyResult<Tables<'py>> {
    let promise = Promise { c: promise.0, radius: promise.1 };
    let hits = request.run(call, |request, context| {
        padded(search::likely(request, k, effort, promise, context)?, k, context)
    })?;
    Ok(hits.into_tables(request.0.py(), k))
}

/// What a call with `recall` must know of its segments. One call is quicker than several for each.
#[pyfunction]
fn fast_path_facts(segments: Vec<Bound<PySegment>>, k: usize) -> (usize, usize, bool, bool) {
    let segments = borrowed(&segments);
    (
        segments.iter().map(|segment| segment.live()).sum(),
        segments.iter().map(|segment| segment.len()).sum(),
        segments.iter().any(|segment| search::fast_path(segment, k).is_some()),
        segments.iter().any(|segment| !segment.tables.is_empty()),
    )
}

/// Exactly `k` hits for each answer.
fn padded(answers: Vec<Vec<Answer>>, k: usize, context: &CallContext) -> Result<Columns> {
    let len = answers.iter().map(Vec::len).sum::<usize>().saturating_mul(k);
    let hits = |answer: Answer| answer.hits.into_iter().chain(std::iter::repeat(Hit::NONE)).take(k);
    Columns::new(len, answers.into_iter().flatten().flat_map(hits), context)
}

/// `None` if the vectors are too long for one.
#[pyfunction]
fn kd_tree_bytes(rows: usize, dim: usize) -> Option<usize> {
    (dim <= KD_TREE_DIM).then(|| KdTree::bytes_for(rows, dim))
}

#[pyfunction]
fn fast_path_bytes(rows: usize, dim: usize, axes: usize) -> usize {
    crate::fastscan::bytes_at_most(rows, dim, axes)
}

#[pyfunction]
fn sample<'py>(
    py: Python<'py>,
    request: PyRequest,
    size: usize,
    key: Key,
    call: &PyCallContext,
) -> PyResult<(Ids<'py>, Distances<'py>)> {
    let hits = request.run(call, |request, context| {
        let draws = search::sample(request, size, &key, context)?.into_iter().flatten();
        Columns::new(request.queries.len().saturating_mul(size), draws, context)
    })?;
    Ok(hits.into_arrays(py))
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_function(wrap_pyfunction!(search_balls, module)?)?;
    module.add_function(wrap_pyfunction!(search_code, module)?)?;
    module.add_function(wrap_pyfunction!(count, module)?)?;
    module.add_function(wrap_pyfunction!(nearest, module)?)?;
    module.add_function(wrap_pyfunction!(likely, module)?)?;
    module.add_function(wrap_pyfunction!(fast_path_facts, module)?)?;
    module.add_function(wrap_pyfunction!(fast_path_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(kd_tree_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(sample, module)?)
}
