use std::fs::File;
use std::io::BufWriter;
use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::types::PyBytes;

use super::context::PyCallContext;
use super::segment::{PySegment, borrowed};
use crate::base::{Array, Blob, CallContext, Result};
use crate::store::file::{Contents, Source, VERSION, file_bytes, read_blobs, write_blobs};

/// What a file holds.
#[pyclass(frozen, get_all, module = "robust_ann._core")]
struct Loaded {
    version: u32,
    description: Vec<u8>,
    segments: Vec<PySegment>,
}

fn blobs(description: &[u8], segments: &[Bound<PySegment>]) -> Result<Vec<Blob>> {
    let segments = borrowed(segments).into_iter().cloned().collect();
    Contents { description: Array::copy_of(description)?, segments }.blobs()
}

fn load(source: Source, context: &CallContext) -> Result<Loaded> {
    let (version, blobs) = read_blobs(source, context)?;
    let Contents { description, segments } = Contents::from_blobs(version, blobs)?;
    let segments = segments.into_iter().map(PySegment).collect();
    Ok(Loaded { version, description: description.to_vec(), segments })
}

#[pyfunction]
fn write_file(
    py: Python,
    path: PathBuf,
    description: &[u8],
    segments: Vec<Bound<PySegment>>,
    call: &PyCallContext,
) -> PyResult<()> {
    let blobs = blobs(description, &segments)?;
    call.run(py, |context| {
        let file = File::options().write(true).open(path)?;
        write_blobs(&blobs, &mut BufWriter::new(&file), context)
    })
}

#[pyfunction]
fn read_file(py: Python, path: PathBuf, mmap: bool, call: &PyCallContext) -> PyResult<Loaded> {
    call.run(py, |context| {
        let mut file = File::open(path)?;
        let size = file.metadata()?.len() as usize;
        load(
            if mmap && size > 0 { Source::map(&file)? } else { Source::Stream(&mut file, size) },
            context,
        )
    })
}

#[pyfunction]
fn spilled(
    py: Python,
    segment: &PySegment,
    folder: PathBuf,
    call: &PyCallContext,
) -> PyResult<PySegment> {
    Ok(PySegment(call.run(py, |context| crate::store::spilled(&segment.0, &folder, context))?))
}

#[pyfunction]
fn in_one_type(
    py: Python,
    segments: Vec<Bound<PySegment>>,
    folder: PathBuf,
    call: &PyCallContext,
) -> PyResult<Vec<PySegment>> {
    let segments = borrowed(&segments);
    let alike = call.run(py, |context| crate::store::in_one_type(&segments, &folder, context))?;
    Ok(alike.into_iter().map(PySegment).collect())
}

#[pyfunction]
fn to_bytes<'py>(
    py: Python<'py>,
    description: &[u8],
    segments: Vec<Bound<PySegment>>,
    call: &PyCallContext,
) -> PyResult<Bound<'py, PyBytes>> {
    let blobs = blobs(description, &segments)?;
    PyBytes::new_with(py, file_bytes(&blobs), |mut out| {
        call.run(py, |context| write_blobs(&blobs, &mut out, context))
    })
}

#[pyfunction]
fn from_bytes(py: Python, mut bytes: &[u8], call: &PyCallContext) -> PyResult<Loaded> {
    let size = bytes.len();
    call.run(py, |context| load(Source::Stream(&mut bytes, size), context))
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("FORMAT_VERSION", VERSION)?;
    module.add_class::<Loaded>()?;
    module.add_function(wrap_pyfunction!(write_file, module)?)?;
    module.add_function(wrap_pyfunction!(read_file, module)?)?;
    module.add_function(wrap_pyfunction!(spilled, module)?)?;
    module.add_function(wrap_pyfunction!(in_one_type, module)?)?;
    module.add_function(wrap_pyfunction!(to_bytes, module)?)?;
    module.add_function(wrap_pyfunction!(from_bytes, module)?)
}
