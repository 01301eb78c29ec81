//! The dimensions of a region: its stages of axes, its cells, and its size.

use crate::kernel::AXIS_BLOCK;
use crate::kernel::blocks::{BLOCK_ROWS, Line, MAX_STAGES, STAGE_GROUPS};

/// The tables of the Voronoi bound take the square of this, times four bytes.
pub(super) const MAX_CELLS: usize = 1 << 14;

/// Smaller cells leave more lanes empty. More cells than 4 sqrt(n) cost more to rank than they save,
/// and a search within a radius, which probes few of them, gains from only 3 sqrt(n).
pub(super) fn cell_count(rows: usize, for_nearest: bool) -> usize {
    let count =
        (rows / 192).min(if for_nearest { 4 } else { 3 } * rows.isqrt()).clamp(1, MAX_CELLS);
    if count > BLOCK_ROWS { count.next_multiple_of(BLOCK_ROWS) } else { count }
}

/// How the axes are divided.
#[derive(Clone, Debug)]
pub struct Shape {
    /// The axes in each stage of the head.
    pub stages: Vec<usize>,
    /// How many of those stages the centroids have.
    pub centroid_stages: usize,
    /// The axes after the head. They are stored row by row, and may be none.
    pub tail: usize,
}

impl Shape {
    pub fn head(&self) -> usize {
        self.stages.iter().sum()
    }

    pub fn centroid_axes(&self) -> usize {
        self.stages[..self.centroid_stages].iter().sum()
    }

    pub fn axes(&self) -> usize {
        self.head() + self.tail
    }

    /// Where each stage lies among the axes, and then the tail.
    pub fn spans(&self) -> impl Iterator<Item = std::ops::Range<usize>> {
        let widths = self.stages.iter().chain([&self.tail]);
        widths.scan(0, |end, width| Some(std::mem::replace(end, *end + width)..*end))
    }

    pub fn is_usable(&self) -> bool {
        self.stages.len() <= MAX_STAGES
            && self.stages.iter().all(|&axes| STAGE_GROUPS.map(|groups| 4 * groups).contains(&axes))
            && (1..=self.stages.len()).contains(&self.centroid_stages)
            && self.tail.is_multiple_of(16)
            && self.tail <= 1024
    }

    /// The size of a region of `rows` vectors, at most, if no eighth of them is outside the ball
    /// and no cluster is split off.
    pub fn bytes(&self, rows: usize, dim: usize) -> usize {
        let cells = cell_count(rows, true);
        let tables = 2 * cells * cells.next_multiple_of(BLOCK_ROWS) * size_of::<u16>();
        let blocks = rows / BLOCK_ROWS + cells;
        let (shortfalls, outside) = (blocks * BLOCK_ROWS, rows / 2);
        self.bytes_with(dim, cells, blocks) + tables + shortfalls + outside
    }

    pub(super) fn axis_bytes(&self, dim: usize) -> usize {
        dim * (size_of::<f64>() + size_of::<f32>() * self.axes().next_multiple_of(AXIS_BLOCK))
    }

    /// The size of the axes, the centroids and the blocks.
    pub(super) fn bytes_with(&self, dim: usize, cells: usize, blocks: usize) -> usize {
        let lines = |stages: &[usize]| stages.iter().map(|axes| axes / 4 + 1).sum::<usize>();
        let block = lines(&self.stages) * size_of::<Line>()
            + size_of::<([u32; BLOCK_ROWS], [u16; 2])>()
            + BLOCK_ROWS * self.tail;
        let centroid_block = lines(&self.stages[..self.centroid_stages]) * size_of::<Line>();
        self.axis_bytes(dim)
            + blocks * block
            + cells.div_ceil(BLOCK_ROWS) * centroid_block
            + 4 * cells
    }
}
