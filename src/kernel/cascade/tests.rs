//! Every level that the CPU has against distances worked out in float64.

use std::array::from_fn;

use rand::RngExt;

use super::*;
use crate::base::{Rng, rng_stream};
use crate::kernel::{Bounds, HALF_DOT_LIMIT, PAIR_LIMIT, TileBounds, half_sums};

const GROUPS: usize = 12;
const DEPTHS: [u32; 4] = [3, 4, 8, GROUPS as u32];
/// Several chunks, and a part of one.
const QUERIES: usize = 75;

/// A quantized vector that stands for itself, so that it has no error.
#[derive(Clone, Copy)]
struct Vector {
    integers: [i16; 4 * GROUPS],
    scale: f32,
    /// The length beyond the last depth.
    tail: f64,
}

impl Vector {
    /// Each half is nearly as long as the limits allow. A `lean` near 1 or -1 lines vectors up.
    fn random(rng: &mut Rng, lean: f64, scale: f32, tail: f64) -> Self {
        let along: [f64; 4 * GROUPS] =
            from_fn(|_| lean + (1.0 - lean.abs()) * rng.random_range(-1.0..1.0));
        let half = |h: usize| (0..4 * GROUPS).filter(move |i| i / 2 % 2 == h);
        let squares = [0, 1].map(|h| half(h).map(|i| along[i] * along[i]).sum::<f64>());
        let stretch = squares.map(|square| (f64::from(HALF_DOT_LIMIT) / square).sqrt());
        let most = PAIR_LIMIT as i16 / 2;
        let integers = from_fn(|i| ((along[i] * stretch[i / 2 % 2]) as i16).clamp(-most, most));
        Self { integers, scale, tail: tail * f64::from(scale) }
    }

    /// The coordinates up to `depth`, then the norm of the residual.
    fn cut(&self, depth: u32) -> Vec<f64> {
        let mut along = self.integers.map(|x| f64::from(x) * f64::from(self.scale)).to_vec();
        let residual = along.drain(4 * depth as usize..).fold(self.tail, f64::hypot);
        along.push(f64::from(residual as f32));
        along
    }

    /// With the margin that `screen::vectors::axes` leaves.
    fn bounds(&self, depth: u32) -> Bounds {
        let cut = self.cut(depth);
        let square = (cut.iter().map(|x| x * x).sum::<f64>() * (1.0 - 4e-6)) as f32;
        Bounds { scale: self.scale, rest: cut[cut.len() - 1] as f32, square, error: 0.0 }
    }

    fn distance(&self, other: &Self) -> f64 {
        let [a, b] = [self, other].map(|vector| vector.cut(GROUPS as u32));
        a.iter().zip(b).map(|(x, y)| (x - y) * (x - y)).sum::<f64>().sqrt()
    }
}

struct Scene {
    rows: [Vector; TILE_ROWS],
    queries: [Vector; QUERIES],
    radii: [f32; QUERIES],
    /// The rows' error and the queries'.
    errors: [f32; 2],
}

impl Scene {
    /// Each radius only just reaches the query's `rank`-th nearest row.
    fn new(rows: [Vector; TILE_ROWS], queries: [Vector; QUERIES], rank: usize) -> Self {
        let radii = queries.map(|query| {
            let mut distances = rows.map(|row| row.distance(&query));
            (*distances.select_nth_unstable_by(rank, f64::total_cmp).1 * (1.0 + 1e-6)) as f32
        });
        Self { rows, queries, radii, errors: [0.0; 2] }
    }

    /// Returns the passes, and how many registers survived the first stage.
    fn scan(&self, level: Level, depth: usize) -> (Vec<Pass>, usize) {
        let codes: [[u32; TILE_ROWS]; GROUPS] = from_fn(|group| {
            self.rows.map(|row| u32::from_le_bytes(from_fn(|i| row.integers[4 * group + i] as u8)))
        });
        let bounds = DEPTHS.map(|depth| TileBounds {
            rest: self.rows.map(|row| row.bounds(depth).rest),
            square: self.rows.map(|row| row.bounds(depth).square),
            start: from_fn(|row| half_sums(&codes.map(|group| group[row])[..depth as usize])),
            error: self.errors[0],
            padding: [0.0; 15],
        });
        let tile = Tile { codes: &codes, scales: &self.rows.map(|row| row.scale), bounds: &bounds };
        let mut queries = TileQueries::new(&DEPTHS, QUERIES);
        for (i, query) in self.queries.iter().enumerate() {
            let bounds = DEPTHS.map(|at| Bounds { error: self.errors[1], ..query.bounds(at) });
            queries.push(&query.integers, &bounds);
            queries.set_radius(i, self.radii[i]);
        }
        let mut active: Vec<_> = (0..QUERIES as u32).collect();
        queries.sort_by_scale(&mut active[5..]);
        let (mut cascade, mut passes) = (Cascade::new(level, queries), Vec::new());
        let survivors = cascade.start(tile, depth, &active).count();
        cascade.finish(tile, &mut passes);
        (passes, survivors)
    }

    /// Every row within reach passes once, and none that is clearly beyond it.
    fn check(&self) {
        let distances = self.queries.map(|query| self.rows.map(|row| row.distance(&query)));
        let errors = f64::from(self.errors[0] + self.errors[1]);
        for level in Level::available() {
            for depth in 0..DEPTHS.len() {
                let mut passed = [[0; TILE_ROWS]; QUERIES];
                for Pass { query, lane, estimate } in self.scan(level, depth).0 {
                    let (query, lane) = (query as usize, lane as usize);
                    let sizes = [self.queries[query], self.rows[lane]].map(|v| v.bounds(1).square);
                    let off = f64::from(estimate.square) - distances[query][lane].powi(2);
                    assert!(off.abs() <= 1e-5 * f64::from(sizes[0] + sizes[1]));
                    assert!(estimate.allows(self.radii[query] * 1.001));
                    passed[query][lane] += 1;
                }
                for (query, passed) in passed.iter().enumerate() {
                    let reach = f64::from(self.radii[query]) + errors;
                    for (&times, distance) in passed.iter().zip(distances[query]) {
                        assert!(times == 1 || times == 0 && distance > reach, "{level:?} {depth}");
                    }
                }
            }
        }
    }
}

/// Rows' scales vary by up to `spread` times, and queries have three scales.
fn vectors(
    rng: &mut Rng,
    leans: [f64; 2],
    units: [f32; 2],
    spread: f32,
    tail: f64,
) -> ([Vector; TILE_ROWS], [Vector; QUERIES]) {
    let rows = from_fn(|_| {
        let scale = units[0] * spread.powf(-rng.random::<f32>());
        Vector::random(rng, leans[0], scale, tail)
    });
    let scales = [0.75, 1.0, 1.5].map(|scale| scale * units[1]);
    (rows, from_fn(|i| Vector::random(rng, leans[1], scales[i % 3], tail)))
}

#[test]
fn rows_on_the_edge_of_the_radius_pass() {
    let rng = &mut rng_stream(&[7; 32], 0);
    // Opposite leans make the 16-bit sums wrap round.
    for leans in [[0.0, 0.0], [0.9, 0.9], [0.9, -0.9]] {
        for units in [[1.0, 1.0], [1.0, 30.0], [30.0, 1.0], [1e-12, 1e-12], [1e12, 1e12]] {
            for (spread, tail, rank) in [(1.2, 0.0, 0), (1e3, 0.0, 40), (2.0, 300.0, 3)] {
                let (rows, queries) = vectors(rng, leans, units, spread, tail);
                Scene::new(rows, queries, rank).check();
            }
        }
    }
}

#[test]
fn errors_widen_the_reach() {
    let (rows, queries) = vectors(&mut rng_stream(&[7; 32], 1), [0.0; 2], [1.0; 2], 1.2, 0.0);
    let scene = Scene::new(rows, queries, 2);
    Scene { radii: scene.radii.map(|radius| radius - 48.0), errors: [16.0, 32.0], ..scene }.check();
}

#[test]
fn what_is_unbounded_passes_everything() {
    let (rows, queries) = vectors(&mut rng_stream(&[7; 32], 2), [0.0; 2], [1.0; 2], 2.0, 50.0);
    let scene = Scene::new(rows, queries, 0);
    let blank = Vector { integers: [0; 4 * GROUPS], scale: 0.0, tail: 0.0 };
    Scene { radii: [f32::INFINITY; QUERIES], ..scene }.check();
    Scene { rows: [blank; TILE_ROWS], errors: [f32::INFINITY, 0.0], ..scene }.check();
    Scene { queries: [blank; QUERIES], errors: [0.0, f32::INFINITY], ..scene }.check();
}

#[test]
fn the_first_stage_rules_out_what_is_far() {
    let (rows, queries) = vectors(&mut rng_stream(&[7; 32], 3), [0.3; 2], [1.0; 2], 1.5, 0.0);
    let scene = Scene::new(rows, queries, 0);
    for level in Level::available() {
        let survivors = scene.scan(level, DEPTHS.len() - 1).1;
        assert!((QUERIES..QUERIES * 5 / 4).contains(&survivors), "{level:?} {survivors}");
    }
}

#[test]
fn the_first_stage_rules_out_a_query_of_a_much_larger_scale() {
    let (rows, queries) = vectors(&mut rng_stream(&[7; 32], 4), [0.0; 2], [1.0, 30.0], 1.5, 0.0);
    let scene = Scene { rows, queries, radii: [1.0; QUERIES], errors: [0.0; 2] };
    for level in Level::available() {
        assert_eq!(scene.scan(level, DEPTHS.len() - 1).1, 0, "{level:?}");
    }
}
