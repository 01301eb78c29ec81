//! Finding the tight clusters that a region's bytes blur. Only speed depends on which are found.
//!
//! All the rows of such a cluster get nearly the same bytes, so a query would have to measure them all.
//! k-means has already put a centroid on it, or several, so it shows as a crowd round a centroid.

use super::centroids::Membership;
use super::embedding::Role;
use super::members::Members;
use super::quantizer::Quantizer;
use crate::base::{CallContext, Result, try_vec};
use crate::kernel::{level, squared_sum};

/// The radius of a tight cluster, in units of the rounding error. It takes in rows twice as far out.
const TIGHT: f64 = 10.0;
/// The rows round a centroid that make a crowd, and the neighbours that a usual query wants.
const CROWD: usize = 32;
const NEIGHBOURS: usize = 10;
/// Each cluster has several arrays, and a process may map only so many.
const MOST_CLUSTERS: usize = 2048;

/// A query tests its distance from every cluster, which takes half as long as measuring a row. With
/// clusters of this size, testing all of them takes as long as measuring one.
fn least_rows(segment_rows: usize) -> usize {
    (segment_rows / 2).isqrt().max(segment_rows / MOST_CLUSTERS).max(256)
}

struct Cluster {
    /// Where one of its rows lies in the frame.
    leader: Vec<f64>,
    members: Vec<u32>,
}

/// The members of each cluster, ascending. No member is in two. `error` is that of the rows' bytes.
pub(super) fn find(
    quantizer: &Quantizer,
    members: &Members,
    homes: &[Membership],
    error: f64,
    context: &CallContext,
) -> Result<Vec<Vec<u32>>> {
    let (radius, least) = (TIGHT * error, least_rows(members.rows.len()));
    let is_within = |home: &Membership, radius: f64| (home.square as f64) <= radius * radius;
    let close = || homes.iter().zip(0u32..).filter(|(home, _)| is_within(home, 2.0 * radius));
    let mut near = try_vec(close().count())?;
    near.extend(close());
    near.sort_unstable_by_key(|&(home, member)| (home.cell, home.square, member));

    let (embedding, mut clusters) = (&quantizer.embedding, Vec::<Cluster>::new());
    let mut room = embedding.room();
    for cell in near.chunk_by(|a, b| a.0.cell == b.0.cell) {
        if !is_within(cell[cell.len() / 2].0, radius) {
            continue;
        }
        context.check()?;
        embedding.place(members.row(cell[0].1 as usize), Role::Row, f64::INFINITY, &mut room);
        let is_near = |cluster: &Cluster| apart(&cluster.leader, &room.coordinates) <= radius;
        let known = clusters.iter().position(is_near);
        if known.is_none() && cell.len() < CROWD {
            continue;
        }
        let leader = known.map_or(&room.coordinates, |at| &clusters[at].leader).clone();
        let mut distances = try_vec(cell.len())?;
        for (at, &(_, member)) in cell.iter().enumerate() {
            if at % 4096 == 4095 {
                context.check()?;
            }
            embedding.place(members.row(member as usize), Role::Row, f64::INFINITY, &mut room);
            distances.push(apart(&leader, &room.coordinates));
        }
        let own = cell.iter().zip(&distances).filter(|(_, distance)| **distance <= 2.0 * radius);
        let own: Vec<_> = own.map(|(&(_, member), _)| member).collect();
        match known {
            Some(at) => clusters[at].members.extend(own),
            None if is_blurred(distances, radius, error) => {
                clusters.push(Cluster { leader, members: own })
            }
            None => {}
        }
    }
    let large =
        clusters.into_iter().map(|cluster| cluster.members).filter(|own| own.len() >= least);
    let mut large: Vec<_> = large.collect();
    large.iter_mut().for_each(|own| own.sort_unstable());
    Ok(large)
}

fn apart(a: &[f64], b: &[f64]) -> f64 {
    squared_sum(level(), a, b).sqrt()
}

/// Whether most rows of a cell, at these `distances` from one of them, cannot be told from its
/// neighbours. Copies do not count, since no bytes can tell them apart.
fn is_blurred(mut distances: Vec<f64>, radius: f64, error: f64) -> bool {
    let count = distances.len();
    distances.retain(|&distance| 0.0 < distance && distance <= radius);
    distances.sort_unstable_by(f64::total_cmp);
    match (distances.get(NEIGHBOURS), distances.get(count / 2)) {
        (Some(neighbour), Some(usual)) => *usual <= neighbour + 2.0 * error,
        _ => false,
    }
}
