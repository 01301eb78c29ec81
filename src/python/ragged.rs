//! Rows of uneven length, in bulk: CSR matrices and texts.

use std::path::PathBuf;

use numpy::PyReadonlyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyString};

use super::context::PyCallContext;
use super::rows::{PyMetric, PyRows};
use crate::space::{MAX_COLUMNS, Rows, Shingles};
use crate::store::SetSpool;

/// SciPy has these two types of index.
#[derive(FromPyObject)]
enum Columns<'py> {
    Narrow(PyReadonlyArray1<'py, i32>),
    Wide(PyReadonlyArray1<'py, i64>),
}

#[pyfunction]
fn sets_from_csr(
    starts: PyReadonlyArray1<u64>,
    columns: Columns,
    call: &PyCallContext,
) -> PyResult<Option<PyRows>> {
    let (py, starts) = (starts.py(), starts.as_slice()?);
    let rows = match &columns {
        Columns::Narrow(items) => {
            let items = items.as_slice()?;
            call.run(py, |context| Rows::from_ascending_sets(starts, items, context))?
        }
        Columns::Wide(items) => {
            let items = items.as_slice()?;
            call.run(py, |context| Rows::from_ascending_sets(starts, items, context))?
        }
    };
    Ok(rows.map(PyRows))
}

#[pyfunction]
fn vectors_from_csr(
    dim: usize,
    starts: PyReadonlyArray1<u64>,
    columns: PyReadonlyArray1<u32>,
    values: PyReadonlyArray1<f64>,
    metric: &PyMetric,
    call: &PyCallContext,
) -> PyResult<PyRows> {
    let matrix = (starts.as_slice()?, columns.as_slice()?, values.as_slice()?);
    Ok(PyRows(call.run(starts.py(), |context| Rows::from_sparse(dim, matrix, metric.0, context))?))
}

#[pyfunction]
fn sets_from_texts(
    py: Python,
    rows: Vec<Vec<Bound<PyString>>>,
    size: usize,
    word_breaks: Option<&str>,
    call: &PyCallContext,
) -> PyResult<PyRows> {
    let rows = (rows.iter().map(|texts| texts.iter().map(|text| text.to_str()).collect()))
        .collect::<PyResult<Vec<_>>>()?;
    let shingles = match word_breaks {
        None => Shingles::Characters(size),
        Some("scripts") => Shingles::Words(size),
        Some("spaces") => Shingles::SpacedWords(size),
        Some(other) => return Err(PyValueError::new_err(format!("unknown breaks {other:?}"))),
    };
    Ok(PyRows(call.run(py, |context| shingles.of(&rows, context))?))
}

#[pyfunction]
fn has_unspaced(text: &str) -> bool {
    Shingles::has_unspaced(text)
}

#[pyfunction]
fn join_sets(parts: &Bound<PyList>) -> PyResult<PyRows> {
    let rows = |part: Bound<PyAny>| Ok(part.cast::<PyRows>()?.get().0.clone());
    let owned = parts.iter().map(rows).collect::<PyResult<_>>()?;
    parts.del_slice(0, parts.len())?;
    Ok(PyRows(parts.py().detach(|| Rows::join_sets(owned))?))
}

#[pyclass(name = "SetSpool", module = "robust_ann._core")]
struct PySetSpool(SetSpool);

#[pymethods]
impl PySetSpool {
    #[new]
    fn new(path: PathBuf) -> PyResult<Self> {
        Ok(Self(SetSpool::new(&path)?))
    }

    fn push(&mut self, py: Python, sets: &PyRows) -> PyResult<()> {
        Ok(py.detach(|| self.0.push(&sets.0))?)
    }

    fn rows(&mut self) -> PyResult<PyRows> {
        Ok(PyRows(self.0.rows()?))
    }
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add_class::<PySetSpool>()?;
    module.add("MAX_COLUMNS", MAX_COLUMNS)?;
    module.add_function(wrap_pyfunction!(sets_from_csr, module)?)?;
    module.add_function(wrap_pyfunction!(vectors_from_csr, module)?)?;
    module.add_function(wrap_pyfunction!(sets_from_texts, module)?)?;
    module.add_function(wrap_pyfunction!(has_unspaced, module)?)?;
    module.add_function(wrap_pyfunction!(join_sets, module)?)
}
