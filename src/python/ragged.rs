//! Rows of uneven length, in bulk: CSR matrices and texts.

use std::path::PathBuf;

use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyString};

use super::context::PyCallContext;
use super::rows::{PyMetric, PyRows};
use crate::base::{intact, try_vec};
use crate::space::{MAX_COLUMNS, Rows, Shingles, Sparse};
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

/// Sparse vectors as (starts, columns, values).
pub fn to_csr<'py>(py: Python<'py>, rows: &Rows) -> PyResult<Bound<'py, PyAny>> {
    let each = (0..rows.len()).map(|row| Sparse::of(rows.row(row)));
    let total = each.clone().map(|row| row.values.len()).sum();
    let (mut starts, mut columns) = (try_vec(rows.len() + 1)?, try_vec::<i64>(total)?);
    let mut values = try_vec::<f64>(total)?;
    starts.push(0);
    for row in each {
        columns.extend(row.columns.iter().map(|&column| i64::from(column)));
        values.extend(row.values);
        starts.push(values.len() as i64);
    }
    // SciPy trusts the columns, and these may come from a crafted file.
    intact(columns.iter().all(|&column| Some(column as usize) < rows.dim()), "columns")?;
    let (starts, columns) = (PyArray1::from_vec(py, starts), PyArray1::from_vec(py, columns));
    Ok((starts, columns, PyArray1::from_vec(py, values)).into_pyobject(py)?.into_any())
}

#[pyfunction]
fn sets_from_texts(
    py: Python,
    texts: Vec<Bound<PyString>>,
    size: usize,
    words: bool,
    call: &PyCallContext,
) -> PyResult<PyRows> {
    let unpaired = |row| PyValueError::new_err(format!("row {row} holds text that is not Unicode"));
    let texts = (texts.iter().enumerate())
        .map(|(row, text)| text.to_str().map_err(|_| unpaired(row)))
        .collect::<PyResult<Vec<_>>>()?;
    let shingles = if words { Shingles::Words(size) } else { Shingles::Characters(size) };
    Ok(PyRows(call.run(py, |context| shingles.of(&texts, context))?))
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
    module.add_function(wrap_pyfunction!(join_sets, module)?)
}
