//! Ordering rows so that each tile holds near ones. Only speed depends on how well this goes.

use super::shells::Shells;
use crate::base::{Array, Buffer, CallContext, Result};
use crate::kernel::TILE_ROWS;

/// The leading axes that the order looks at. Saved files depend on this number.
pub const ORDER_AXES: usize = 48;
pub type Point = [f32; ORDER_AXES];
/// Tiles for which a query's first depth is chosen at once.
pub(super) const BAND_TILES: usize = 8;
/// The rows of the widest register, which go deeper together.
const LEAF_ROWS: usize = 16;
/// Rows of a node that choose its split.
const VOTERS: usize = 96;
/// A rounding error is wild from this many times a usual one.
const WILD: f32 = 6.0;

fn dot(a: &Point, b: &Point) -> f32 {
    let mut lanes = [0.0; 8];
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        (0..8).for_each(|i| lanes[i] += a[i] * b[i]);
    }
    lanes.iter().sum()
}

pub(super) fn mean<'a>(points: impl ExactSizeIterator<Item = &'a Point>) -> Point {
    let (mut mean, share) = ([0.0; ORDER_AXES], 1.0 / points.len().max(1) as f32);
    points.for_each(|point| mean.iter_mut().zip(point).for_each(|(sum, x)| *sum += x * share));
    mean
}

/// A direction in which some of the members spread widely: a few rounds of 2-means.
fn spread(points: &[Point], members: &[Member]) -> Point {
    let voters = members.iter().step_by(members.len().div_ceil(VOTERS));
    let voters = voters.map(|member| &points[member.row as usize]);
    let centre = mean(voters.clone());
    let offsets: Vec<Point> = voters.map(|x| std::array::from_fn(|i| x[i] - centre[i])).collect();
    let farthest = offsets.iter().max_by(|a, b| dot(a, a).total_cmp(&dot(b, b)));
    let mut direction = farthest.copied().unwrap_or(centre);
    for _ in 0..5 {
        let mut next = [0.0; ORDER_AXES];
        for offset in &offsets {
            let side = dot(offset, &direction).signum();
            next.iter_mut().zip(offset).for_each(|(sum, x)| *sum += side * x);
        }
        direction = next;
    }
    direction
}

#[derive(Clone, Copy, bytemuck::Pod, bytemuck::Zeroable)]
#[repr(C)]
struct Member {
    key: f32,
    row: u32,
}

/// A tile is tested with the largest rounding `error` of its rows, so rows with a wild one go last,
/// into tiles of their own.
pub(super) fn order(
    points: &[Point],
    error: impl Fn(u32) -> f32,
    context: &CallContext,
) -> Result<Array<u32>> {
    let rows = 0..points.len() as u32;
    let mut sampled: Vec<_> = rows.clone().step_by(points.len() / VOTERS + 1).map(&error).collect();
    sampled.sort_unstable_by(f32::total_cmp);
    let limit = sampled.get(sampled.len() * 3 / 4).map_or(0.0, |usual| WILD * usual);
    let wild = |&row: &u32| error(row) > limit;
    let tame = |row: &u32| !wild(row);
    let sorted = rows.clone().filter(tame).chain(rows.clone().filter(wild));
    order_runs(points, sorted, &[rows.clone().filter(tame).count()], context)
}

/// The same order, without setting any points apart.
pub fn order_points(points: &[Point], context: &CallContext) -> Result<Array<u32>> {
    order_runs(points, 0..points.len() as u32, &[], context)
}

pub(super) fn order_in_shells(
    points: &[Point],
    shells: &Shells,
    context: &CallContext,
) -> Result<Array<u32>> {
    order_runs(points, shells.order.iter().copied(), &shells.sizes, context)
}

/// Cuts `rows` into runs of these `sizes` and one of the rest. Halves each again and again, on the
/// boundaries of bands and tiles, across the direction of `spread`.
fn order_runs(
    points: &[Point],
    rows: impl Iterator<Item = u32>,
    sizes: &[usize],
    context: &CallContext,
) -> Result<Array<u32>> {
    let mut members = Buffer::<Member>::zeroed(points.len())?;
    members.iter_mut().zip(rows).for_each(|(member, row)| member.row = row);
    let mut rest = &mut members[..];
    let mut nodes: Vec<_> = sizes.iter().filter_map(|&size| rest.split_off_mut(..size)).collect();
    nodes.push(rest);
    while let Some(node) = nodes.pop() {
        if node.len() <= LEAF_ROWS {
            continue;
        }
        let direction = spread(points, node);
        for stretch in node.chunks_mut(1 << 16) {
            context.check()?;
            stretch.iter_mut().for_each(|m| m.key = dot(&points[m.row as usize], &direction));
        }
        let unit = [BAND_TILES * TILE_ROWS, TILE_ROWS].into_iter().find(|&unit| unit < node.len());
        let unit = unit.unwrap_or(LEAF_ROWS);
        let middle = node.len().div_ceil(unit) / 2 * unit;
        node.select_nth_unstable_by(middle, |a, b| a.key.total_cmp(&b.key));
        nodes.extend(<[_; 2]>::from(node.split_at_mut(middle)));
    }
    Array::from_fn(points.len(), |i| members[i].row)
}
