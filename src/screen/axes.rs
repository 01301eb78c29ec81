//! PCA axes, as the planner found them.

use crate::base::{Array, Result, require};
use crate::kernel::{dot_products, level};
use crate::space::Frame;

const MAX_AXES: usize = 513;
/// How far from orthonormal the axes may be. It is itself measured to 4e-9.
const SKEW: f64 = 1e-11;

/// Orthonormal directions in a frame.
#[derive(Clone)]
pub struct Axes {
    frame: Frame,
    /// `[axis][dim]`
    directions: Array<f64>,
}

impl Axes {
    pub fn new(frame: Frame, directions: Array<f64>) -> Result<Self> {
        let (dim, len) = (frame.dim(), directions.len());
        let is_shaped = dim > 0 && len.is_multiple_of(dim) && (1..=MAX_AXES).contains(&(len / dim));
        require(is_shaped, "the axes do not fit the vectors")?;
        require(frame.scale.is_normal() && frame.scale > 0.0, "the scale is not usable")?;
        let count = len / dim;
        let mut gram = vec![0.0; count * count];
        dot_products(level(), &directions, &directions, dim, &mut gram);
        gram.iter_mut().step_by(count + 1).for_each(|diagonal| *diagonal -= 1.0);
        let skew = gram.iter().map(|x| x * x).sum::<f64>().sqrt();
        require(skew <= SKEW, "the axes are not orthonormal")?;
        Ok(Self { frame, directions })
    }

    pub fn dim(&self) -> usize {
        self.frame.dim()
    }

    pub fn frame(&self) -> &Frame {
        &self.frame
    }

    pub fn directions(&self) -> impl Iterator<Item = &[f64]> {
        self.directions.chunks_exact(self.dim())
    }
}
