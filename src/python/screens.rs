//! The planner's descriptions of a screen for vectors.

use numpy::{PyReadonlyArray1, PyReadonlyArray2};
use pyo3::prelude::*;

use super::rows::flat;
use crate::base::Array;
use crate::screen::Axes;
use crate::screen::ivf::Shape;
use crate::space::Frame;

/// A `planning.pca.Axes`: the centre, the scale and the directions.
#[derive(FromPyObject)]
pub struct PyAxes<'py>(PyReadonlyArray1<'py, f64>, f64, PyReadonlyArray2<'py, f64>);

impl PyAxes<'_> {
    pub fn checked(&self) -> PyResult<Axes> {
        let frame =
            Frame { centre: Array::copy_of(self.0.as_slice()?)?, scale: self.1, unit: false };
        Ok(Axes::new(frame, Array::copy_of(flat(&self.2)?)?)?)
    }
}

/// A `planning.ivf.Shape`.
#[derive(FromPyObject)]
pub struct PyShape(Vec<usize>, usize, usize);

impl From<PyShape> for Shape {
    fn from(PyShape(stages, centroid_stages, tail): PyShape) -> Self {
        Self { stages, centroid_stages, tail }
    }
}
