//! Each screen against brute force, on rows made to break its bounds.

use rand::RngExt;

use super::*;
use crate::base::{Array, Rng, rng_stream};
use crate::space::Frame;

pub(super) fn rng() -> Rng {
    rng_stream(&[3; 32], 0)
}

/// Records what a screen offers, and keeps the nearest if they are wanted.
pub(super) struct Offers<'a> {
    rows: &'a Rows,
    distances: &'a [Vec<f64>],
    radii: Vec<f64>,
    wanted: Option<Nearest>,
    /// For each query: distances and rows, ascending.
    pub found: Vec<Vec<(f64, usize)>>,
}

impl Target for Offers<'_> {
    fn nearest(&self) -> Option<Nearest> {
        self.wanted
    }

    fn radius(&self, query: usize) -> f64 {
        let last = self.wanted.and_then(|wanted| self.found[query].get(wanted.k - 1));
        last.map_or(self.radii[query], |last| last.0)
    }

    fn is_live(&self, _: usize) -> bool {
        true
    }

    fn rows(&self) -> Option<Rows> {
        Some(self.rows.clone())
    }

    fn prefetch_row(&self, _: usize) {}

    fn offer(&mut self, query: usize, row: usize) -> Result<()> {
        let (found, hit) = (&mut self.found[query], (self.distances[query][row], row));
        let at = found.partition_point(|&other| other < hit);
        assert_ne!(found.get(at), Some(&hit), "a row is offered twice");
        found.insert(at, hit);
        Ok(())
    }
}

/// Rows, queries, and every distance between them.
pub(super) struct Truth {
    pub metric: Metric,
    pub rows: Rows,
    pub queries: Rows,
    distances: Vec<Vec<f64>>,
    sorted: Vec<Vec<(f64, usize)>>,
}

impl Truth {
    pub fn new(metric: Metric, rows: Rows, queries: Rows) -> Self {
        let from = |query| (0..rows.len()).map(|i| metric.distance(rows.row(i), query)).collect();
        let distances: Vec<Vec<_>> = (0..queries.len()).map(|i| from(queries.row(i))).collect();
        let mut sorted: Vec<Vec<_>> =
            distances.iter().map(|row| row.iter().copied().zip(0..).collect()).collect();
        sorted.iter_mut().for_each(|row| row.sort_by(|a, b| a.0.total_cmp(&b.0)));
        Self { metric, rows, queries, distances, sorted }
    }

    fn ask(&self, screen: &Screen, radii: Vec<f64>, wanted: Option<Nearest>) -> Offers<'_> {
        let found = vec![vec![]; radii.len()];
        let mut offers =
            Offers { rows: &self.rows, distances: &self.distances, radii, wanted, found };
        screen.scan(self.metric, &self.queries, &mut offers, &CallContext::unwatched(1)).unwrap();
        offers
    }

    /// A query's distances and rows, ascending.
    pub fn sorted(&self, query: usize) -> &[(f64, usize)] {
        &self.sorted[query]
    }

    /// Each radius is exactly a row's distance. Returns the share of the rows that the least offers.
    pub fn check(&self, screen: &Screen, name: &str) -> f64 {
        let offered = [0, 3, 40].map(|rank| {
            let offers =
                self.ask(screen, self.sorted.iter().map(|row| row[rank].0).collect(), None);
            for (found, sorted) in offers.found.iter().zip(&self.sorted) {
                let ball = sorted.partition_point(|hit| hit.0 <= sorted[rank].0);
                assert_eq!(found.get(..ball), Some(&sorted[..ball]), "{name}");
            }
            offers.found.iter().map(Vec::len).sum::<usize>()
        });
        for (k, c) in [(1, 1.0), (7, 1.0), (1, 1.01), (7, 1.1), (1, 1.3), (7, 2.0), (3, 1e9)] {
            let c = if self.metric.is_product() { 1.0 } else { c };
            let radii = vec![f64::INFINITY; self.queries.len()];
            let offers = self.ask(screen, radii, Some(Nearest { k, c, effort: None }));
            for (found, sorted) in offers.found.iter().zip(&self.sorted) {
                let within = |i: usize| found.get(i).is_some_and(|hit| hit.0 <= c * sorted[i].0);
                assert!((0..k).all(within), "{name}, {:?}, k = {k}, c = {c}", self.metric);
                assert!(c > 1.0 || found[..k] == sorted[..k], "{name}");
            }
        }
        offered[0] as f64 / (self.rows.len() * self.queries.len()) as f64
    }
}

pub(super) const DIM: usize = 48;

/// The coordinate axes, so that rows on a lattice stay on one.
pub(super) fn axes(truth: &Truth, centre: f64, scale: f64) -> Axes {
    let dim = DIM + usize::from(truth.metric.is_product());
    let centre = Array::from_fn(dim, |_| centre).unwrap();
    // A lifted coordinate comes first.
    let is_one = |i: usize| (i / dim + DIM) % dim == i % dim;
    let directions = Array::from_fn(dim * dim, |i| f64::from(is_one(i))).unwrap();
    Axes::new(Frame { centre, scale, unit: false }, directions).unwrap()
}

/// Calls `test` with a name, some vectors and axes for them. Those named "plain" are not hostile.
pub(super) fn hostile_vectors(count: usize, test: impl Fn(&str, &Truth, &Axes)) {
    let rng = &mut rng();
    let mut case =
        |name, metric, [centre, size]: [f64; 2], value: &dyn Fn(usize, usize, f64) -> f64| {
            let mut draw = |i| centre + size * value(i / DIM, i % DIM, rng.random_range(-1.0..1.0));
            let values: Vec<_> = (0..(count + 24) * DIM).map(&mut draw).collect();
            let all = Rows::from_vectors(DIM, &values).unwrap();
            // The first few queries are stored rows.
            let truth = Truth::new(metric, all.slice(20..count + 24), all.slice(0..24));
            let (centre, scale) = if metric.is_angular() || metric.is_product() {
                (0.0, 1.0)
            } else {
                (centre, 1.0 / size)
            };
            test(name, &truth, &axes(&truth, centre, scale));
        };
    // In few dimensions the bounds are nearly tight, so that a small slip loses a row.
    let flat = |_, axis, x: f64| if axis < 3 { x } else { x / 300.0 };
    let lattice = |_, axis, x: f64| if axis < 3 { (6.0 * x).round() } else { 0.0 };
    let line = |_, axis, x: f64| if axis == 0 { x } else { 0.0 };
    let late = |_, axis, x: f64| if axis % 16 == 15 { x } else { 0.0 };
    let wild = |row: usize, axis, x| flat(row, axis, x) * if row % 37 == 1 { 1e7 } else { 1.0 };
    let far = |row: usize, axis, x| match row {
        ..20 => flat(row, axis, x) * 1.4f64.powi(row as i32),
        _ => flat(row, axis, x) * if row.is_multiple_of(900) { 3.0 } else { 1.0 },
    };
    for metric in [Metric::Euclidean, Metric::Cosine, Metric::InnerProduct] {
        case("plain", metric, [0.0, 1.0], &flat);
        case("spread", metric, [0.0, 1.0], &|_, _, x| x);
        case("wild rows", metric, [0.0, 1.0], &wild);
        case("far from the origin", metric, [1e6, 1e-3], &flat);
        case("tiny", metric, [0.0, 1e-290], &flat);
        case("huge", metric, [0.0, if metric.is_product() { 1e149 } else { 1e290 }], &flat);
        case("equal rows", metric, [1.0, 1.0], &|row, axis, _| f64::from(row % 3 == axis));
    }
    let lengths = |row: usize, axis, x| flat(row, axis, x) * (row % 23) as f64;
    case("lengths from 0", Metric::InnerProduct, [0.0, 1.0], &lengths);
    case("products near 0", Metric::InnerProduct, [0.0, 1e-8], &lengths);
    case("negative products", Metric::InnerProduct, [0.0, 1.0], &|row, axis, x| {
        flat(row, axis, x).abs() * if row < 20 { -1.0 } else { 1.0 }
    });
    // Unless the tail has the last axis, the queries' residuals are most of their distances.
    let off_axes = |row: usize, axis, x: f64| match (row, axis + 1) {
        (..20, DIM) => row as f64 / 10.0,
        (_, DIM) => x / 20.0,
        _ => flat(row, axis, x),
    };
    case("off the axes", Metric::Euclidean, [0.0, 1.0], &off_axes);
    case("plain", Metric::Manhattan, [0.0, 1.0], &flat);
    case("lattice", Metric::Euclidean, [0.0, 1.0], &lattice);
    case("line", Metric::Euclidean, [0.0, 1.0], &line);
    case("an axis in each stage", Metric::Euclidean, [0.0, 1.0], &late);
    case("far queries", Metric::Euclidean, [0.0, 1.0], &far);
    // The rows are narrow in the later stages and the queries are not, so those must be scaled down.
    let askew = |row: usize, axis: usize, x: f64| match (row, axis % 16) {
        (..20, 0) => x * if row < 10 { 1.3f64 } else { 3.2 }.powi(row as i32 + 1),
        (_, 0) => x / (1 + axis / 4) as f64,
        _ => 0.0,
    };
    case("far queries, askew", Metric::Euclidean, [0.0, 1.0], &askew);
}

#[test]
fn bit_planes_lose_no_code() {
    let rng = &mut rng();
    for bytes in [1, 8, 33] {
        // From nearly all zeros to nearly all ones, since rows are sorted by their ones.
        let code = |row: usize| {
            let bit = |_| u8::from(rng.random_range(0..100) < row % 101);
            let bits: Vec<_> = (0..8 * bytes).map(bit).collect();
            bits.chunks(8).map(|bits| bits.iter().fold(0, |byte, bit| byte << 1 | bit)).collect()
        };
        let packed = (0..1300).map(code).collect::<Vec<Vec<u8>>>().concat();
        let all = Rows::from_packed(8 * bytes, &packed).unwrap();
        let truth = Truth::new(Metric::Hamming, all.slice(95..1300), all.slice(0..101));
        let planes = BitScreen::build(&truth.rows, bytes.div_ceil(8), &CallContext::unwatched(1));
        truth.check(&Screen::Bits(planes.unwrap()), "codes");
    }
}
