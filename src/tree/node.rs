//! A node and all below it as one run of 32-bit words, and a query's walk through it.
//!
//! A leaf is a 0 and then its rows. Any other node is: the number of its children; its `Gate`; its
//! centre (f64); unless it is a split, a filter for each child (f32); where each child ends, from
//! the start of the first; and the children.

use std::ops::ControlFlow;

use bytemuck::{Pod, Zeroable, cast, cast_slice, cast_slice_mut};

use super::geometry::{distance, to_direction};
use crate::base::{Result, try_vec};
use crate::kernel::{dot, level};

/// The root is at depth 0, and no node is deeper than this.
pub const MAX_DEPTH: usize = 48;
/// Ends are 32-bit numbers.
pub const MAX_WORDS: usize = u32::MAX as usize;
const GATE_WORDS: usize = size_of::<Gate>() / 4;

/// How a node treats a query, by the query's distance from its centre.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Gate {
    /// The least and the greatest distance at which it is entered.
    pub entered: [f64; 2],
    /// From this distance on, a query is usual. A nearer one may be at a wider angle to a near row.
    pub usual: f64,
    /// For rows and usual queries, and for the other queries. A split has zeros.
    pub thresholds: [f32; 2],
}

pub fn leaf(rows: &[u32]) -> Result<Vec<u32>> {
    let mut words = try_vec(1 + rows.len())?;
    words.push(0);
    words.extend(rows);
    Ok(words)
}

/// All of an inner node but its children.
pub struct Inner<'a> {
    pub centre: &'a [f64],
    pub gate: Gate,
    pub filters: &'a [f32],
}

/// The words of an inner node, without its filters and children.
pub fn head_words(dim: usize) -> usize {
    1 + GATE_WORDS + 2 * dim
}

impl Inner<'_> {
    /// The words of this node if each child is a leaf of these rows.
    pub fn words_with_leaves(&self, children: &[Vec<u32>]) -> usize {
        let leaves: usize = children.iter().map(|rows| 2 + rows.len()).sum();
        head_words(self.centre.len()) + self.filters.len() + leaves
    }

    /// There must be a child.
    pub fn encode(&self, children: Vec<Vec<u32>>) -> Result<Vec<u32>> {
        let mut words = try_vec(self.words_with_leaves(&children) - children.len())?;
        words.push(children.len() as u32);
        words.extend(cast::<_, [u32; GATE_WORDS]>(self.gate));
        words.extend(cast_slice::<_, u32>(self.centre));
        words.extend(cast_slice::<_, u32>(self.filters));
        words.extend(children.iter().scan(0, |end, child| {
            *end += child.len() as u32;
            Some(*end)
        }));
        children.into_iter().for_each(|child| words.extend(child));
        Ok(words)
    }
}

struct Parsed<'a> {
    gate: Gate,
    centre: &'a [u32],
    filters: &'a [f32],
    ends: &'a [u32],
    children: &'a [u32],
}

impl<'a> Parsed<'a> {
    fn new(words: &'a [u32], dim: usize) -> Option<Self> {
        let (&count, rest) = words.split_first()?;
        let (&gate, rest) = rest.split_first_chunk::<GATE_WORDS>()?;
        let gate: Gate = cast(gate);
        let (centre, rest) = rest.split_at_checked(2 * dim)?;
        let filters = if gate.thresholds[0] == 0.0 { 0 } else { count as usize };
        let (filters, rest) = rest.split_at_checked(filters * dim)?;
        let (ends, children) = rest.split_at_checked(count as usize)?;
        Some(Self { gate, centre, filters: cast_slice(filters), ends, children })
    }

    fn child(&self, i: usize) -> Option<&'a [u32]> {
        let start = i.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.children.get(start as usize..self.ends[i] as usize)
    }
}

/// Whether the words of a file are a node at `depth`, with no row from `rows` on.
pub fn is_sound(words: &[u32], dim: usize, rows: usize, depth: usize) -> bool {
    if let [0, held @ ..] = words {
        return held.iter().all(|&row| (row as usize) < rows);
    }
    let sound = |child| is_sound(child, dim, rows, depth + 1);
    let node = Parsed::new(words, dim).filter(|_| depth < MAX_DEPTH);
    node.is_some_and(|node| (0..node.ends.len()).all(|i| node.child(i).is_some_and(sound)))
}

/// See `Forest::walk`.
pub fn walk<'a, T>(
    words: &'a [u32],
    point: &[f64],
    work: &mut usize,
    visit: &mut impl FnMut(&'a [u32]) -> ControlFlow<T>,
) -> ControlFlow<T> {
    if let [0, rows @ ..] = words {
        return visit(rows);
    }
    let dim = point.len();
    let Some(node) = Parsed::new(words, dim) else { return ControlFlow::Continue(()) };
    let mut scratch = [point, point].concat();
    let (centre, direction) = scratch.split_at_mut(dim);
    cast_slice_mut(centre).copy_from_slice(node.centre);
    let from_centre = distance(point, centre);
    *work += 1;
    let Gate { entered, usual, thresholds } = node.gate;
    if from_centre < entered[0] || from_centre > entered[1] {
        return ControlFlow::Continue(());
    }
    to_direction(direction, centre, from_centre);
    let threshold = f64::from(thresholds[usize::from(from_centre < usual)]);
    let mut filters = node.filters.chunks_exact(dim);
    for i in 0..node.ends.len() {
        let enters = filters.next().is_none_or(|filter| {
            *work += 1;
            dot(level(), direction, filter) >= threshold
        });
        if enters && let Some(child) = node.child(i) {
            walk(child, point, work, visit)?;
        }
    }
    ControlFlow::Continue(())
}
