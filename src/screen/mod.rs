//! Screens: compact copies of the rows that rule most of them out, and never one within the radius.
//!
//! A screen holds no secret and decides no answer: whatever passes is measured exactly.

mod axes;
mod bits;
pub mod ivf;
mod kd_tree;
mod ordering;
mod target;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

pub use axes::Axes;
pub use bits::BitScreen;
pub use ivf::InvertedFile;
pub use kd_tree::{KdTree, MAX_DIM as KD_TREE_DIM};
pub use ordering::order_points;
pub use target::{Nearest, Target};

use crate::base::{CallContext, Result};
use crate::space::{Metric, Rows};

#[derive(Clone)]
pub enum Screen {
    /// For codes and sets.
    Bits(BitScreen),
    /// For dense vectors.
    Ivf(InvertedFile),
    /// For vectors of few dimensions.
    Tree(KdTree),
}

impl Screen {
    /// Offers each row at most once for each query.
    pub fn scan(
        &self,
        metric: Metric,
        queries: &Rows,
        target: &mut impl Target,
        context: &CallContext,
    ) -> Result<()> {
        match self {
            Self::Bits(screen) => screen.scan(metric, queries, target, context),
            Self::Ivf(file) => ivf::search(&[file], metric, queries, target, context).map(drop),
            Self::Tree(tree) => tree.scan(metric, queries, target, context),
        }
    }

    /// A screen of the same make for other rows, unless it would take more than `memory` bytes.
    pub fn like(&self, rows: &Rows, memory: usize, context: &CallContext) -> Result<Option<Self>> {
        Ok(match self {
            Self::Bits(model) => model.like(rows, memory, context)?.map(Self::Bits),
            Self::Ivf(model) => model.like(rows, memory, context)?.map(Self::Ivf),
            Self::Tree(model) => model.like(rows, memory, context)?.map(Self::Tree),
        })
    }

    /// The row numbers in the order in which a scan meets them, and maybe numbers that are no row.
    pub fn order(&self) -> Result<Cow<'_, [u32]>> {
        match self {
            Self::Bits(screen) => Ok(Cow::Borrowed(&screen.order)),
            Self::Ivf(file) => file.order(),
            Self::Tree(tree) => Ok(Cow::Borrowed(&tree.order)),
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Bits(screen) => screen.bytes(),
            Self::Ivf(file) => file.bytes(),
            Self::Tree(tree) => tree.bytes(),
        }
    }
}
