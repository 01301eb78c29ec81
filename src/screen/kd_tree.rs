//! The screen for vectors of few dimensions: a k-d tree on the coordinates themselves.
//!
//! Bytes on one scale cannot tell the places of a town apart, and here nothing is rounded to them.
//!
//! **Claim.** No row within the radius is skipped.
//!
//! Proof. Such a row is within `Metric::euclidean_reach` of the query, after `Frame::place`, which
//! here only scales to length 1 under cosine. A box holds its rows, and rounding is monotone, so the
//! computed square to a box is at most that to any of its rows. That is at most 1 + 2^-49 times the
//! true square, plus what underflows; `GROW` and `FLOOR` cover both. If it overflows, so does the
//! limit of any radius that holds the row.

use super::Target;
use crate::base::{Array, BlobReader, BlobWriter, Buffer, CallContext, Result, intact, require};
use crate::space::{Frame, Metric, Rows};

pub const MAX_DIM: usize = 8;
/// The most rows of a leaf.
const LEAF_ROWS: usize = 24;
const GROW: f64 = 1.0 + 1e-12;
const FLOOR: f64 = 1e-300;
/// Nodes that a query visits between two checks for an interrupt.
const CHECK_EVERY: usize = 1 << 12;

/// The root is node 1, and node n has the children 2n and 2n + 1, which halve its rows.
#[derive(Clone)]
pub struct KdTree {
    frame: Frame,
    /// The rows, leaf after leaf, and their coordinates.
    pub(super) order: Array<u32>,
    points: Array<f64>,
    /// `[node][coordinate]`: the least and the greatest value.
    boxes: Array<[f64; 2]>,
}

/// A node, and the places of its rows in `order`.
#[derive(Clone, Copy)]
struct Node {
    number: usize,
    start: usize,
    end: usize,
}

impl Node {
    fn root(rows: usize) -> Self {
        Self { number: 1, start: 0, end: rows }
    }

    fn children(self) -> Option<[Self; 2]> {
        let (number, middle) = (2 * self.number, self.start.midpoint(self.end));
        let halves = [
            Self { number, end: middle, ..self },
            Self { number: number + 1, start: middle, ..self },
        ];
        (self.end - self.start > LEAF_ROWS).then_some(halves)
    }
}

fn node_count(rows: usize) -> usize {
    2 * rows.div_ceil(LEAF_ROWS).next_power_of_two()
}

impl KdTree {
    pub fn bytes_for(rows: usize, dim: usize) -> usize {
        rows * (size_of::<u32>() + dim * size_of::<f64>())
            + node_count(rows) * dim * size_of::<[f64; 2]>()
    }

    /// With `unit`, the rows are scaled to length 1.
    pub fn build(rows: &Rows, unit: bool, context: &CallContext) -> Result<Self> {
        let (len, dim) = (rows.len(), rows.dim().unwrap_or(0));
        require(
            rows.dense().is_some() && (1..=MAX_DIM).contains(&dim),
            "a k-d tree needs short vectors",
        )?;
        let frame = Frame { centre: Array::from_fn(dim, |_| 0.0)?, scale: 1.0, unit };
        let (mut placed, mut order) = (Buffer::zeroed(len * dim)?, Buffer::<u32>::zeroed(len)?);
        placed
            .chunks_exact_mut(dim)
            .enumerate()
            .for_each(|(row, out)| frame.place(rows.row(row), out));
        order.iter_mut().zip(0..).for_each(|(slot, row)| *slot = row);
        let placed = &placed[..];
        let mut boxes = Buffer::<[f64; 2]>::zeroed(node_count(len) * dim)?;
        let mut nodes = vec![Node::root(len)];
        while let Some(node) = nodes.pop() {
            let (members, own) =
                (&mut order[node.start..node.end], &mut boxes[node.number * dim..][..dim]);
            if members.len() > CHECK_EVERY {
                context.check()?;
            }
            own.fill([f64::INFINITY, f64::NEG_INFINITY]);
            for &row in &*members {
                for ([low, high], &x) in own.iter_mut().zip(&placed[row as usize * dim..]) {
                    (*low, *high) = (low.min(x), high.max(x));
                }
            }
            let Some(children) = node.children() else {
                members.sort_unstable();
                context.advance(members.len() as f64 / len as f64);
                continue;
            };
            let width = |axis: &usize| own[*axis][1] - own[*axis][0];
            let widest = (0..dim).max_by(|a, b| width(a).total_cmp(&width(b))).unwrap_or(0);
            let value = |row: &u32| placed[*row as usize * dim + widest];
            members.select_nth_unstable_by(children[0].end - node.start, |a, b| {
                value(a).total_cmp(&value(b)).then(a.cmp(b))
            });
            nodes.extend(children);
        }
        let points =
            Array::from_fn(len * dim, |at| placed[order[at / dim] as usize * dim + at % dim])?;
        Ok(Self { frame, order: order.freeze(), points, boxes: boxes.freeze() })
    }

    pub(super) fn like(
        &self,
        rows: &Rows,
        memory: usize,
        context: &CallContext,
    ) -> Result<Option<Self>> {
        let fits = Self::bytes_for(rows.len(), self.frame.dim()) <= memory;
        fits.then(|| Self::build(rows, self.frame.unit, context)).transpose()
    }

    pub(super) fn bytes(&self) -> usize {
        Self::bytes_for(self.order.len(), self.frame.dim())
    }

    fn square_to_box(&self, node: Node, query: &[f64]) -> f64 {
        let gap = |(&[low, high], x): (&[f64; 2], &f64)| (low - x).max(x - high).max(0.0);
        self.boxes[node.number * query.len()..]
            .iter()
            .zip(query)
            .map(gap)
            .map(|gap| gap * gap)
            .sum()
    }

    /// Visits the nearer child first, so that the radius of a search for the nearest falls early.
    pub(super) fn scan(
        &self,
        metric: Metric,
        queries: &Rows,
        target: &mut impl Target,
        context: &CallContext,
    ) -> Result<()> {
        let (dim, first, is_nearest) =
            (self.frame.dim(), target.first_position(), target.nearest().is_some());
        let limit_of = |radius| metric.euclidean_reach(radius, dim).powi(2) * GROW + FLOOR;
        let (mut placed, mut nodes, mut near, mut visited) =
            ([0.0; MAX_DIM], Vec::new(), Vec::new(), 0);
        for query in 0..queries.len() {
            self.frame.place(queries.row(query), &mut placed[..dim]);
            let (placed, mut limit) = (&placed[..dim], limit_of(target.radius(query)));
            nodes.push((0.0, Node::root(self.order.len())));
            while let Some((square, node)) = nodes.pop() {
                visited += 1;
                if visited % CHECK_EVERY == 0 {
                    context.check()?;
                }
                if square > limit || node.end <= first {
                    continue;
                }
                if let Some(children) = node.children() {
                    let [a, b] = children.map(|child| (self.square_to_box(child, placed), child));
                    nodes.extend(if a.0 <= b.0 { [b, a] } else { [a, b] });
                    continue;
                }
                let points = self.points[node.start * dim..node.end * dim].chunks_exact(dim);
                for (point, &row) in points.zip(&self.order[node.start..node.end]) {
                    let square: f64 =
                        point.iter().zip(placed).map(|(a, b)| (a - b) * (a - b)).sum();
                    if square <= limit && target.is_live(row as usize) {
                        target.prefetch_row(row as usize);
                        near.push((square, row as usize));
                    }
                }
                if is_nearest {
                    near.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
                }
                for (square, row) in near.drain(..) {
                    if square <= limit {
                        target.offer(query, row)?;
                        limit = limit_of(target.radius(query));
                    }
                }
            }
        }
        Ok(())
    }

    pub fn write(&self, out: &mut BlobWriter) -> Result<()> {
        self.frame.write(out)?;
        out.array(&self.order);
        out.array(&self.points);
        out.array(&self.boxes);
        Ok(())
    }

    pub fn read(from: &mut BlobReader, of: &Rows) -> Result<Self> {
        let (len, dim) = (of.len(), of.dim().unwrap_or(0));
        intact(of.dense().is_some() && (1..=MAX_DIM).contains(&dim), "screen")?;
        let (frame, order) = (Frame::read(from, dim)?, from.row_numbers(&[len], len)?);
        Ok(Self {
            frame,
            order,
            points: from.shaped(&[len, dim])?,
            boxes: from.shaped(&[node_count(len), dim])?,
        })
    }
}
