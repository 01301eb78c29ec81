//! Data-dependent hashing: the tree of Andoni, Laarhoven, Razenshteyn and Waingarten
//! (arXiv:1608.03580), whose leaves take the place of the buckets of hash tables.
//!
//! Rows are points of a Euclidean space (`geometry.rs`). A node is one of:
//! - a **leaf**, which is read whole;
//! - a **split** of its rows into dense clusters and the rest, or into shells (`carve.rs`);
//! - a **filter** node, with a child for each of some Gaussian vectors z. The child holds the rows
//!   whose direction u from the node's centre has <z, u> >= eta. A query enters it on such a test.
//!
//! Every node but a leaf has a centre of its own, and a query skips it if its rows' distances from
//! that centre are out of reach. `grow.rs` proves the miss bound, which holds for any rows.

mod carve;
mod filters;
mod geometry;
mod grow;
mod node;
#[cfg(test)]
mod tests;

use std::ops::{ControlFlow, Range};

use crate::base::{BlobReader, BlobWriter, CallContext, Key, Ragged, Result, intact, require};
use crate::space::{Metric, Row, Rows};
use geometry::Geometry;
use grow::Grower;

/// No row is ever put in more trees of one copy than this: see `Forest::extended`.
pub const MOST_TREES_PER_ROW: usize = 64;

/// What the planner asks for.
#[derive(Clone, Copy)]
pub struct Spec {
    pub radius: f64,
    /// Independent copies.
    pub copies: usize,
    /// ln of the chance with which one copy may miss a given row within the radius of a query.
    pub log_miss: f64,
    /// What one copy may take. A tree is never smaller than one leaf, of 4 bytes per row.
    pub bytes_per_row: f64,
    /// Without it every centre is the origin, and nothing is split: to measure what carving gains.
    pub carve: bool,
}

/// A tree for each copy, over one run of the rows.
#[derive(Clone)]
struct Part {
    rows: Range<usize>,
    trees: Ragged<u32>,
}

/// Independent copies. Each has every row in exactly one of its trees, so its miss is that tree's.
#[derive(Clone)]
pub struct Forest {
    geometry: Geometry,
    copies: usize,
    parts: Vec<Part>,
}

impl Forest {
    /// A forest over no rows yet. `like` gives only their kind and dimension.
    pub fn new(metric: Metric, like: &Rows, spec: &Spec) -> Result<Self> {
        let geometry = Geometry::new(metric, like, spec.radius)?;
        Ok(Self { geometry, copies: spec.copies, parts: Vec::new() })
    }

    /// The forest over `rows`, which begin with those that it holds, and whether memory made any
    /// node pass over its best filters. `key` must be fresh.
    ///
    /// New rows get new trees, which also take in the last earlier runs while those are at most
    /// twice as long. So there are few runs, and a row's run grows by half whenever it is built
    /// again. Which runs are joined depends on their lengths alone.
    pub fn extended(
        &self,
        rows: &Rows,
        spec: &Spec,
        key: &Key,
        context: &CallContext,
    ) -> Result<(Self, bool)> {
        let mut forest = self.clone();
        let mut new = self.parts.last().map_or(0, |part| part.rows.end)..rows.len();
        require(new.start <= new.end && self.geometry.suits(rows), "these are other rows")?;
        require(spec.copies == self.copies && spec.log_miss < 0.0, "no such trees")?;
        while let Some(part) = forest.parts.pop_if(|part| part.rows.len() <= 2 * new.len()) {
            new.start = part.rows.start;
        }
        let grower = Grower::new(&self.geometry, rows, spec.carve, context);
        let trees = grower.trees(new.clone(), spec, key)?;
        let trees = Ragged::collect(trees.iter().map(Vec::as_slice))?;
        forest.parts.push(Part { rows: new, trees });
        Ok((forest, grower.was_narrowed()))
    }

    pub fn copies(&self) -> usize {
        self.copies
    }

    /// The point as which `walk` takes a query.
    pub fn place(&self, query: Row) -> Vec<f64> {
        let mut point = vec![0.0; self.geometry.dim()];
        self.geometry.place(query, &mut point);
        point
    }

    /// Shows `visit` the rows of each leaf of one copy that `point` enters, which ascend. Adds to
    /// `work` the centres and filters that it was tested against.
    pub fn walk<'a, T>(
        &'a self,
        copy: usize,
        point: &[f64],
        work: &mut usize,
        mut visit: impl FnMut(&'a [u32]) -> ControlFlow<T>,
    ) -> ControlFlow<T> {
        let mut trees = self.parts.iter().map(|part| part.trees.get(copy));
        trees.try_for_each(|tree| node::walk(tree, point, work, &mut visit))
    }

    pub fn bytes(&self) -> usize {
        self.parts.iter().map(|part| part.trees.bytes()).sum()
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.geometry.write(out)?;
        out.counts(&[self.copies, self.parts.len()])?;
        self.parts.iter().try_for_each(|part| {
            out.ragged(&part.trees);
            out.counts(&[part.rows.end])
        })
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        let (geometry, [copies, count]) = (Geometry::read(from, of)?, from.counts()?);
        let (mut parts, mut start) = (Vec::new(), 0);
        for _ in 0..count {
            let (trees, [end]) = (from.ragged::<u32>()?, from.counts()?);
            let sound = |copy| node::is_sound(trees.get(copy), geometry.dim(), end, 0);
            intact(start <= end && trees.count() == copies && (0..copies).all(sound), "trees")?;
            parts.push(Part { rows: start..end, trees });
            start = end;
        }
        intact(count > 0 && start == of.len(), "rows of the trees")?;
        Ok(Self { geometry, copies, parts })
    }
}
