//! The `robust_ann._core` module: convert, release the GIL, call, convert. See `_core.pyi`.

mod context;
mod files;
mod joins;
mod lists;
mod lookups;
mod queries;
mod ragged;
mod rows;
mod screens;
mod segment;
mod sizes;
mod trees;

use pyo3::exceptions::{
    PyImportError, PyKeyboardInterrupt, PyMemoryError, PyOSError, PyValueError,
};
use pyo3::prelude::*;

use crate::base::Error;
use crate::kernel::Level;

pyo3::import_exception!(robust_ann.errors, IndexFileError);

impl From<Error> for PyErr {
    fn from(error: Error) -> Self {
        match error {
            Error::Invalid(message) => PyValueError::new_err(message),
            Error::Memory(message) => PyMemoryError::new_err(message),
            Error::File(message) => IndexFileError::new_err(message),
            // PyO3's own conversion leaves out the number, by which callers know a full disk.
            Error::Io(error) => match error.raw_os_error() {
                Some(code) => {
                    let text = error.to_string();
                    let text = text.split(" (os error").next().unwrap_or_default().to_owned();
                    if cfg!(windows) {
                        PyOSError::new_err((0, text, None::<&str>, code))
                    } else {
                        PyOSError::new_err((code, text))
                    }
                }
                None => error.into(),
            },
            Error::Interrupted => PyKeyboardInterrupt::new_err(()),
        }
    }
}

#[pyfunction]
fn available_memory() -> Option<usize> {
    crate::base::available_memory()
}

/// The standard library heeds the affinity mask, and the CPU quota of a cgroup and its ancestors.
#[pyfunction]
fn available_threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

#[pymodule]
fn _core(module: &Bound<PyModule>) -> PyResult<()> {
    let level = Level::requested().map_err(PyImportError::new_err)?;
    module.add("SIMD_LEVEL", level.name())?;
    module.add("SIMD_SLOWDOWN", level.slowdown())?;
    module
        .add("SIMD_LEVELS", Level::available().into_iter().map(Level::name).collect::<Vec<_>>())?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add("MAX_ROWS", crate::space::MAX_ROWS)?;
    module.add("MAX_DIMENSIONS", crate::space::MAX_DIMENSIONS)?;
    module.add("MAX_SET_SIZE", crate::space::sets::MAX_SET_SIZE)?;
    module.add_function(wrap_pyfunction!(available_memory, module)?)?;
    module.add_function(wrap_pyfunction!(available_threads, module)?)?;
    module.add_class::<context::PyCallContext>()?;
    module.add_class::<rows::PyMetric>()?;
    module.add_class::<rows::PyRows>()?;
    module.add_class::<segment::PySegment>()?;
    queries::register(module)?;
    joins::register(module)?;
    lists::register(module)?;
    ragged::register(module)?;
    lookups::register(module)?;
    sizes::register(module)?;
    trees::register(module)?;
    files::register(module)
}
