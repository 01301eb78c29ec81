//! Screens: compact copies of the rows that rule most of them out, and never one within the radius.
//!
//! A screen holds no secret and decides no answer: whatever passes is measured exactly.

mod bits;
mod cells;
mod kd_tree;
#[cfg(test)]
mod tests;
mod vectors;

pub use bits::BitScreen;
pub use cells::{CellScreen, Shape, Work};
pub use kd_tree::{KdTree, MAX_DIM as KD_TREE_DIM};
pub use vectors::{Axes, BOX_AXES, ORDER_AXES, Stages, TileScreen, order_points};

use crate::base::{CallContext, Result};
use crate::space::{Metric, Rows};

/// A search for the `k` nearest rows, each at most `c` times as far as the true one of its rank.
#[derive(Clone, Copy, Debug)]
pub struct Nearest {
    pub k: usize,
    pub c: f64,
    /// If given, a segment's fast path may answer, with this effort. It may miss any row.
    pub effort: Option<f64>,
}

impl Nearest {
    pub fn exact(k: usize) -> Self {
        Self { k, c: 1.0, effort: None }
    }
}

/// Where a screen sends the rows that it cannot rule out.
pub trait Target {
    /// How many rows each query wants, if only the nearest. Radii then fall as rows are offered, so
    /// likely rows should come first.
    fn nearest(&self) -> Option<Nearest>;
    /// No row before this position in the screen's `order` is wanted.
    fn first_position(&self) -> usize;
    fn radius(&self, query: usize) -> f64;
    /// False for a row that `offer` would ignore.
    fn is_live(&self, row: usize) -> bool;
    /// False for a live row that `offer` would ignore for this query.
    fn wants(&self, _query: usize, _row: usize) -> bool {
        true
    }
    /// These tell what will soon be offered.
    fn prefetch_query(&self, query: usize);
    fn prefetch_row(&self, row: usize);
    fn offer(&mut self, query: usize, row: usize) -> Result<()>;

    /// Offers scattered rows, each prefetched while earlier ones are measured.
    fn offer_all(&mut self, query: usize, rows: &[usize]) -> Result<()> {
        const AHEAD: usize = 8;
        rows.iter().take(AHEAD).for_each(|&row| self.prefetch_row(row));
        for (i, &row) in rows.iter().enumerate() {
            if let Some(&ahead) = rows.get(i + AHEAD) {
                self.prefetch_row(ahead);
            }
            self.offer(query, row)?;
        }
        Ok(())
    }
}

#[derive(Clone)]
pub enum Screen {
    /// For codes and sets.
    Bits(BitScreen),
    /// For vectors.
    Tiles(Box<TileScreen>),
    /// For many vectors.
    Cells(Box<CellScreen>),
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
            Self::Tiles(screen) => vectors::scan(screen, metric, queries, target, context),
            Self::Cells(screen) => cells::scan(screen, metric, queries, target, context).map(drop),
            Self::Tree(tree) => tree.scan(metric, queries, target, context),
        }
    }

    /// A screen of the same make for other rows, unless it would take more than `memory` bytes.
    pub fn like(&self, rows: &Rows, memory: usize, context: &CallContext) -> Result<Option<Self>> {
        Ok(match self {
            Self::Bits(model) => model.like(rows, memory, context)?.map(Self::Bits),
            Self::Tiles(model) => model.like(rows, memory, context)?.map(Box::new).map(Self::Tiles),
            Self::Cells(model) => model.like(rows, memory, context)?.map(Box::new).map(Self::Cells),
            Self::Tree(model) => model.like(rows, memory, context)?.map(Self::Tree),
        })
    }

    /// The row numbers in the order in which a scan meets them, and maybe numbers that are no row.
    pub fn order(&self) -> &[u32] {
        match self {
            Self::Bits(screen) => &screen.order,
            Self::Tiles(screen) => &screen.order,
            Self::Cells(screen) => &screen.order,
            Self::Tree(tree) => &tree.order,
        }
    }

    pub fn bytes(&self) -> usize {
        match self {
            Self::Bits(screen) => screen.bytes(),
            Self::Tiles(screen) => screen.bytes(),
            Self::Cells(screen) => screen.bytes(),
            Self::Tree(tree) => tree.bytes(),
        }
    }
}
