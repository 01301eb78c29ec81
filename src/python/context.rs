use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;

use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;

use crate::base::{CallContext, Result};

/// How calls are run: on how many threads, and who is told the share that is done.
#[pyclass(frozen, name = "CallContext", module = "robust_ann._core")]
pub struct PyCallContext {
    threads: usize,
    progress: Option<Py<PyAny>>,
}

#[pymethods]
impl PyCallContext {
    #[new]
    #[pyo3(signature = (threads, progress=None))]
    fn new(threads: usize, progress: Option<Py<PyAny>>) -> Self {
        Self { threads, progress }
    }
}

impl PyCallContext {
    /// Runs `job` without the GIL. A signal handler's exception stops it and is raised.
    pub fn run<T: Send>(
        &self,
        py: Python,
        job: impl FnOnce(&CallContext) -> Result<T> + Send,
    ) -> PyResult<T> {
        let raised = OnceLock::new();
        let watch = |share: f64| {
            let outcome = Python::try_attach(|py| {
                py.check_signals()?;
                self.progress.iter().try_for_each(|progress| progress.call1(py, (share,)).map(drop))
            });
            outcome.is_some_and(|outcome| outcome.map_err(|error| raised.set(error)).is_ok())
        };
        let outcome = py.detach(|| {
            catch_unwind(AssertUnwindSafe(|| job(&CallContext::new(self.threads, &watch))))
        });
        match (raised.into_inner(), outcome) {
            (Some(error), _) => Err(error),
            (None, Ok(result)) => Ok(result?),
            (None, Err(_)) => Err(PyRuntimeError::new_err("a bug in robust_ann stopped this call")),
        }
    }
}
