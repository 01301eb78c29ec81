//! Building a segment's trees, and counting what they cost.

use std::ops::ControlFlow;

use pyo3::prelude::*;

use super::context::PyCallContext;
use super::rows::{PyMetric, PyRows};
use super::segment::PySegment;
use crate::base::{Error, Key, require};
use crate::tree::{Forest, MOST_TREES_PER_ROW, Spec};

/// The attributes of `algorithms._planning.trees.Trees`.
#[derive(FromPyObject)]
struct Trees {
    radius: f64,
    tables: usize,
    log_miss: f64,
    bytes_per_row: f64,
    carve: bool,
}

impl From<Trees> for Spec {
    fn from(Trees { radius, tables, log_miss, bytes_per_row, carve }: Trees) -> Self {
        Self { radius, copies: tables, log_miss, bytes_per_row, carve }
    }
}

#[pyfunction]
fn with_forest(
    segment: &Bound<PySegment>,
    metric: &PyMetric,
    trees: Trees,
    earlier: Option<&PySegment>,
    key: Key,
    call: &PyCallContext,
) -> PyResult<(PySegment, bool)> {
    let (py, mut segment, spec) = (segment.py(), segment.get().0.clone(), trees.into());
    let (forest, narrowed) = call.run(py, |context| {
        let start = match earlier.and_then(|earlier| earlier.0.forests.get(segment.forests.len())) {
            Some(forest) => forest.clone(),
            None => Forest::new(metric.0, &segment.rows, &spec)?,
        };
        start.extended(&segment.rows, &spec, &key, context)
    })?;
    segment.forests.push(forest);
    Ok((PySegment(segment), narrowed))
}

#[pyfunction]
fn forest_copies(segment: &PySegment) -> Vec<usize> {
    segment.0.forests.iter().map(Forest::copies).collect()
}

#[pyfunction]
fn walk_counts(
    py: Python,
    segment: &PySegment,
    queries: &PyRows,
    call: &PyCallContext,
) -> PyResult<[usize; 3]> {
    call.run(py, |context| {
        let forest = segment.0.forests.first().filter(|forest| forest.copies() > 0);
        let forest = forest.ok_or_else(|| Error::Invalid("there is no tree".into()))?;
        require(segment.0.rows.comparable(&queries.0), "the queries differ from the rows")?;
        let [mut tests, mut leaves, mut entries] = [0; 3];
        for query in 0..queries.0.len() {
            context.check()?;
            let _ = forest.walk::<()>(0, &forest.place(queries.0.row(query)), &mut tests, |leaf| {
                (leaves, entries) = (leaves + 1, entries + leaf.len());
                ControlFlow::Continue(())
            });
        }
        Ok([tests, leaves, entries])
    })
}

pub fn register(module: &Bound<PyModule>) -> PyResult<()> {
    module.add("MOST_TREES_PER_ROW", MOST_TREES_PER_ROW)?;
    module.add_function(wrap_pyfunction!(with_forest, module)?)?;
    module.add_function(wrap_pyfunction!(forest_copies, module)?)?;
    module.add_function(wrap_pyfunction!(walk_counts, module)?)
}
