use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray1, PyReadonlyArray2, PyUntypedArrayMethods};
use pyo3::exceptions::{PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::{PyBytes, PyDict, PyFrozenSet, PyString};

use super::context::PyCallContext;
use crate::base::{Result, intact, require, try_vec};
use crate::kernel::Float;
use crate::space::sets::{self, Item, SetBuilder};
use crate::space::{Dense, Metric, Rows, Scalar, Sparse};

pub type Ids<'py> = Bound<'py, PyArray1<i64>>;
pub type Distances<'py> = Bound<'py, PyArray1<f64>>;

/// Items read between two checks for a signal.
const STRETCH: usize = 1 << 16;

#[pyclass(frozen, name = "Metric", module = "robust_ann._core")]
pub struct PyMetric(pub Metric);

#[pymethods]
impl PyMetric {
    #[new]
    fn new(name: &str, p: Option<f64>) -> PyResult<Self> {
        Ok(Self(Metric::new(name, p)?))
    }

    fn distance_cost(&self, row_bytes: f64) -> f64 {
        self.0.distance_cost(row_bytes)
    }

    fn distances<'py>(
        &self,
        py: Python<'py>,
        left: &PyRows,
        right: &PyRows,
        call: &PyCallContext,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (left, right) = (&left.0, &right.0);
        let distances = call.run(py, |context| {
            self.0.check(left)?;
            require(left.comparable(right), "the rows differ in kind or dimension")?;
            let mut distances = try_vec(left.len().saturating_mul(right.len()))?;
            for i in 0..left.len() {
                context.check()?;
                distances
                    .extend((0..right.len()).map(|j| self.0.distance(left.row(i), right.row(j))));
            }
            Ok(distances)
        })?;
        Ok(PyArray1::from_vec(py, distances).reshape([left.len(), right.len()])?.into_any())
    }
}

#[pyclass(frozen, name = "Rows", module = "robust_ann._core")]
pub struct PyRows(pub Rows);

/// Row numbers from Python, each below `len`.
pub fn row_numbers(numbers: &PyReadonlyArray1<i64>, len: usize) -> Result<Vec<usize>> {
    let given = numbers.as_array();
    let mut numbers = try_vec(given.len())?;
    numbers.extend(given.iter().map(|&number| number as usize));
    require(numbers.iter().all(|&number| number < len), "no such row")?;
    Ok(numbers)
}

/// The items of a matrix, row after row.
pub fn flat<'a, T: numpy::Element>(matrix: &'a PyReadonlyArray2<T>) -> PyResult<&'a [T]> {
    require(matrix.is_c_contiguous(), "the array must be in C order")?;
    Ok(matrix.as_slice()?)
}

/// Vectors are copied under the GIL and checked afterwards, so that no later change can slip in.
fn copied(vectors: &Bound<PyAny>) -> PyResult<Rows> {
    fn copy<T: Float + numpy::Element>(vectors: &Bound<PyAny>) -> Option<PyResult<Rows>> {
        let matrix: PyReadonlyArray2<T> = vectors.extract().ok()?;
        Some(flat(&matrix).and_then(|flat| Ok(Rows::from_vectors(matrix.shape()[1], flat)?)))
    }
    (copy::<f32>(vectors).or_else(|| copy::<f64>(vectors)).or_else(|| copy::<u8>(vectors)))
        .ok_or_else(|| PyTypeError::new_err("vectors must be a matrix of floats or bytes"))?
}

/// Dense rows as a NumPy matrix.
fn floats<'py, T: numpy::Element + Copy>(
    py: Python<'py>,
    rows: &Rows,
    convert: impl Fn(f64) -> T,
) -> PyResult<Bound<'py, PyAny>> {
    let dim = rows.dim().unwrap_or(1);
    let mut values = try_vec(rows.len() * dim)?;
    values.resize(rows.len() * dim, convert(0.0));
    values
        .chunks_exact_mut(dim)
        .enumerate()
        .for_each(|(i, out)| rows.row(i).write_to(out, &convert));
    Ok(PyArray1::from_vec(py, values).reshape([rows.len(), dim])?.into_any())
}

fn push_item(builder: &mut SetBuilder, item: &Bound<PyAny>, row: usize) -> PyResult<()> {
    let parsed = if let Ok(text) = item.cast::<PyString>() {
        let unpaired =
            |_| PyValueError::new_err(format!("row {row} holds text that is not Unicode"));
        Item::Text(text.to_str().map_err(unpaired)?.as_bytes())
    } else if let Ok(value) = item.extract::<i64>() {
        u64::try_from(value).map_or(Item::Negative(value), Item::Natural)
    } else if let Ok(bytes) = item.cast::<PyBytes>() {
        Item::Bytes(bytes.as_bytes())
    } else if let Ok(value) = item.extract::<u64>() {
        Item::Natural(value)
    } else if item.is_instance_of::<pyo3::types::PyInt>() {
        return Err(PyValueError::new_err(format!("row {row} holds an integer of over 64 bits")));
    } else {
        let kind = item.get_type().name()?;
        let message = format!("row {row} holds a {kind}; a set's items are ints, strings or bytes");
        return Err(PyTypeError::new_err(message));
    };
    Ok(builder.push(parsed)?)
}

#[pymethods]
impl PyRows {
    #[staticmethod]
    fn from_packed(packed: PyReadonlyArray2<u8>, bits: usize) -> PyResult<Self> {
        require(packed.shape()[1] == bits.div_ceil(8), "the bytes do not match the bits")?;
        Ok(Self(Rows::from_packed(bits, flat(&packed)?)?))
    }

    #[staticmethod]
    fn from_vectors(
        vectors: &Bound<PyAny>,
        metric: &PyMetric,
        call: &PyCallContext,
    ) -> PyResult<Self> {
        let rows = copied(vectors)?;
        Ok(Self(call.run(vectors.py(), |context| rows.admitted(metric.0, context))?))
    }

    #[staticmethod]
    fn from_vector_runs(
        runs: &Bound<PyAny>,
        metric: &PyMetric,
        call: &PyCallContext,
    ) -> PyResult<Self> {
        let parts = runs.try_iter()?.map(|run| copied(&run?)).collect::<PyResult<Vec<_>>>()?;
        let parts: Vec<_> = parts.iter().collect();
        Ok(Self(call.run(runs.py(), |context| {
            let alike = !parts.is_empty() && parts.iter().all(|part| part.comparable(parts[0]));
            require(alike, "the runs differ in dimension")?;
            let rows = parts.iter().flat_map(|part| (0..part.len()).map(|row| part.row(row)));
            parts[0].gather_after(&parts, rows)?.admitted(metric.0, context)
        })?))
    }

    #[staticmethod]
    fn page_rows(dim: usize) -> usize {
        Dense::page_rows(dim)
    }

    #[staticmethod]
    fn from_sets(sets: &Bound<PyAny>) -> PyResult<Self> {
        let (mut builder, mut read) = (SetBuilder::default(), 0usize);
        for (row, set) in sets.try_iter()?.enumerate() {
            let set = set?;
            let misread = set.is_instance_of::<PyString>()
                || set.is_instance_of::<PyBytes>()
                || set.is_instance_of::<PyDict>();
            let Some(items) = set.try_iter().ok().filter(|_| !misread) else {
                return Err(PyTypeError::new_err(format!(
                    "row {row} is a {}, not a set: give each row as a set or list of ints or \
                     strings, such as a text's words or shingles",
                    set.get_type().name()?
                )));
            };
            for item in items {
                push_item(&mut builder, &item?, row)?;
                read += 1;
                if read.is_multiple_of(STRETCH) {
                    sets.py().check_signals()?;
                }
            }
            builder.close_set()?;
        }
        Ok(Self(Rows::Sets(builder.finish()?).checked()?))
    }

    fn __len__(&self) -> usize {
        self.0.len()
    }

    #[getter]
    fn dim(&self) -> Option<usize> {
        self.0.dim()
    }

    #[getter]
    fn is_dense(&self) -> bool {
        self.0.dense().is_some()
    }

    #[getter]
    fn bytes(&self) -> usize {
        self.0.bytes()
    }

    #[getter]
    fn mean_size(&self) -> f64 {
        let total: usize = (0..self.0.len()).map(|row| self.0.row(row).size()).sum();
        total as f64 / self.0.len().max(1) as f64
    }

    fn __getitem__(&self, rows: &Bound<pyo3::types::PySlice>) -> PyResult<Self> {
        let rows = rows.indices(self.0.len() as isize)?;
        require(rows.step == 1, "a slice of rows takes no step")?;
        Ok(Self(self.0.slice(rows.start as usize..rows.start as usize + rows.slicelength)))
    }

    fn take(&self, numbers: PyReadonlyArray1<i64>) -> PyResult<Self> {
        Ok(Self(self.0.take(&row_numbers(&numbers, self.0.len())?)?))
    }

    fn export<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let item = |words| match Item::decode(words) {
            Item::Natural(value) => Ok(value.into_pyobject(py)?.into_any()),
            Item::Negative(value) => Ok(value.into_pyobject(py)?.into_any()),
            Item::Text(text) => Ok(PyString::new(py, &String::from_utf8_lossy(text)).into_any()),
            Item::Bytes(bytes) => Ok(PyBytes::new(py, bytes).into_any()),
        };
        match &self.0 {
            Rows::Bits(bits, words) => {
                let mut bytes = try_vec(words.bytes())?;
                bytes.extend_from_slice(bytemuck::cast_slice::<_, u8>(words));
                let shape = [self.0.len(), bits.div_ceil(64) * 8];
                Ok(PyArray1::from_vec(py, bytes).reshape(shape)?.into_any())
            }
            Rows::Dense(matrix) if matrix.scalar() == Scalar::F64 => floats(py, &self.0, |x| x),
            Rows::Dense(_) => floats(py, &self.0, |x| x as f32),
            Rows::Sparse(..) => to_csr(py, &self.0),
            Rows::Sets(all) => {
                let set = |i| sets::items(all.get(i)).map(item).collect::<PyResult<Vec<_>>>();
                let frozen = (0..all.count()).map(|i| PyFrozenSet::new(py, set(i)?));
                frozen.collect::<PyResult<Vec<_>>>()?.into_pyobject(py)
            }
        }
    }
}

/// Sparse vectors as (starts, columns, values).
fn to_csr<'py>(py: Python<'py>, rows: &Rows) -> PyResult<Bound<'py, PyAny>> {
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
