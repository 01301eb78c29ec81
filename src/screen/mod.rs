//! Screens: compact copies of the rows that rule most of them out, and never one within the radius.
//!
//! A screen holds no secret and decides no answer: whatever passes is measured exactly.

mod axes;
mod fine;
mod habits;
mod planes;
mod rounded;
mod sweep;
mod tiles;
mod visits;

pub use axes::Axes;
pub use planes::Planes;
pub use rounded::{Rounded, Stages};

use crate::base::{BlobReader, BlobWriter, Result, Run};
use crate::space::{Metric, Rows};

/// Where a screen sends the rows that it cannot rule out.
pub trait Target {
    /// How many rows each query wants, if only the nearest. Radii then fall as rows are offered, so
    /// likely rows should come first.
    fn nearest(&self) -> Option<usize>;
    fn radius(&self, query: usize) -> f64;
    /// These tell what will soon be offered.
    fn expect_query(&self, query: usize);
    fn expect_row(&self, row: usize);
    fn offer(&mut self, query: usize, row: usize) -> Result<()>;
}

#[derive(Clone)]
pub enum Screen {
    /// For codes and sets.
    Planes(Planes),
    /// For vectors.
    Rounded(Box<Rounded>),
}

impl Screen {
    /// Offers each row at most once for each query.
    pub fn scan(
        &self,
        metric: Metric,
        queries: &Rows,
        target: &mut impl Target,
        run: &Run,
    ) -> Result<()> {
        match self {
            Self::Planes(planes) => planes.scan(metric, queries, target, run),
            Self::Rounded(rounded) => sweep::scan(rounded, metric, queries, target, run),
        }
    }

    /// A screen of the same make for other rows, unless it would take more than `memory` bytes.
    pub fn like(&self, rows: &Rows, memory: usize, run: &Run) -> Result<Option<Self>> {
        Ok(match self {
            Self::Planes(model) => model.like(rows, memory, run)?.map(Self::Planes),
            Self::Rounded(model) => model.like(rows, memory, run)?.map(Box::new).map(Self::Rounded),
        })
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Planes(planes) => planes.bytes(),
            Self::Rounded(rounded) => rounded.bytes(),
        }
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        match self {
            Self::Planes(planes) => planes.write(out),
            Self::Rounded(rounded) => rounded.write(out),
        }
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        Ok(match of {
            Rows::Byte(dim, _) | Rows::Single(dim, _) | Rows::Double(dim, _) => {
                Self::Rounded(Box::new(Rounded::read(from, of.len(), *dim)?))
            }
            _ => Self::Planes(Planes::read(from, of)?),
        })
    }
}
