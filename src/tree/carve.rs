//! Splitting a node's rows until they look random from their centre: no dense cluster, and one
//! thin shell. These choices decide only the work. They use no randomness.

use std::collections::BTreeMap;

use crate::kernel::{dot, dot_products, level};

/// Rows from which a centre is taken, those of them in which clusters are sought, and those of
/// these round which a cap is tried.
pub const CENTRE_SAMPLE: usize = 2048;
pub const CLUSTER_SAMPLE: usize = 128;
const PIVOTS: usize = 16;
/// A cap holds the directions with at least this cosine to its pivot.
const CAP_COSINE: f64 = 0.6;
/// It is dense if it holds this many rows of the sample.
const DENSE: usize = 10;
/// The ratio of a shell's radii, and the larger one up to which rows are left as one shell. The gap
/// keeps a shell from being cut again once it has a centre of its own.
const SHELL: f64 = 1.35;
const THICKEST: f64 = 1.6;

/// Up to `most` of `rows`, spread out by the golden ratio so that no period in their order shows.
pub fn sample(rows: &[u32], most: usize) -> Vec<u32> {
    let at = |i: usize| (u64::from((i as u32).wrapping_mul(0x9E37_79B9)) * rows.len() as u64) >> 32;
    if rows.len() <= most {
        rows.to_vec()
    } else {
        (0..most).map(|i| rows[at(i) as usize]).collect()
    }
}

/// The pivots of the dense caps among a sample's `directions`. A row counts for one cap only.
pub fn dense_caps(directions: &[f64], dim: usize) -> Vec<f64> {
    let len = directions.len() / dim;
    let pivots = directions.chunks_exact(dim).step_by(len.div_ceil(PIVOTS));
    let pivots: Vec<f64> = pivots.flatten().copied().collect();
    let mut cosines = vec![0.0; pivots.len() / dim * len];
    dot_products(level(), &pivots, directions, dim, &mut cosines);
    let (mut dense, mut free) = (Vec::new(), (0..len).collect::<Vec<_>>());
    for (pivot, cosines) in pivots.chunks_exact(dim).zip(cosines.chunks_exact(len)) {
        let (inside, outside): (Vec<_>, _) = free.iter().partition(|&&i| cosines[i] >= CAP_COSINE);
        if inside.len() >= DENSE {
            dense.extend(pivot);
            free = outside;
        }
    }
    dense
}

/// The first of the caps that holds `direction`, or else -1.
pub fn cap_of(pivots: &[f64], direction: &[f64]) -> i64 {
    let holds = |pivot| dot::<f64, f64>(level(), direction, pivot) >= CAP_COSINE;
    pivots.chunks_exact(direction.len()).position(holds).map_or(-1, |cap| cap as i64)
}

/// The shell of each of the `distances` from a centre, unless they are one shell. No filter helps
/// well within `reach` of the centre, so all rows there share a shell.
pub fn shells(distances: &[f64], [inner, outer]: [f64; 2], reach: f64) -> Option<Vec<i64>> {
    let clamped = |distance: f64| distance.max(0.7 * reach);
    (clamped(outer) > THICKEST * clamped(inner)).then(|| {
        let log = |&distance: &f64| libm::log(clamped(distance)) / libm::log(SHELL);
        let mut logs: Vec<_> = distances.iter().map(log).collect();
        let median = *logs.select_nth_unstable_by(distances.len() / 2, f64::total_cmp).1;
        distances.iter().map(|distance| (log(distance) - median).round() as i64).collect()
    })
}

/// The rows of each label, if there are several labels.
pub fn groups(rows: &[u32], labels: Vec<i64>) -> Option<Vec<Vec<u32>>> {
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    rows.iter().zip(labels).for_each(|(&row, label)| groups.entry(label).or_default().push(row));
    (groups.len() > 1).then(|| groups.into_values().collect())
}
