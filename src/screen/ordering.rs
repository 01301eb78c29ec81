//! Ordering points so that near ones lie together. Only speed depends on how well this goes.

use crate::base::{Array, Buffer, CallContext, Result};

/// The leading axes that the order looks at.
const ORDER_AXES: usize = 48;
pub type Point = [f32; ORDER_AXES];
/// No split cuts a run of these lengths that it need not, so that blocks stay whole.
const RUNS: [usize; 2] = [32, 16];
/// Points of a node that choose its split.
const VOTERS: usize = 96;

fn dot(a: &Point, b: &Point) -> f32 {
    let mut lanes = [0.0; 8];
    for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
        (0..8).for_each(|i| lanes[i] += a[i] * b[i]);
    }
    lanes.iter().sum()
}

fn mean<'a>(points: impl ExactSizeIterator<Item = &'a Point>) -> Point {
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

/// Halves the points again and again across the direction of `spread`, on the boundaries of `RUNS`.
pub fn order_points(points: &[Point], context: &CallContext) -> Result<Array<u32>> {
    let mut members = Buffer::<Member>::zeroed(points.len())?;
    members.iter_mut().zip(0..).for_each(|(member, row)| member.row = row);
    let mut nodes = vec![&mut members[..]];
    while let Some(node) = nodes.pop() {
        let Some(run) = RUNS.into_iter().find(|&run| run < node.len()) else { continue };
        context.check()?;
        let direction = spread(points, node);
        node.iter_mut().for_each(|m| m.key = dot(&points[m.row as usize], &direction));
        let middle = node.len().div_ceil(run) / 2 * run;
        node.select_nth_unstable_by(middle, |a, b| a.key.total_cmp(&b.key));
        nodes.extend(<[_; 2]>::from(node.split_at_mut(middle)));
    }
    Array::from_fn(points.len(), |i| members[i].row)
}
