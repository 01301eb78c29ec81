//! The chance that a filter takes a near pair, and the choice of a node's filters.
//!
//! The proof uses `both`, `filters_needed` and `lowered`. It also needs `choose` to round the angle
//! up and keep it below pi / 2, and `best` to size the count for the success that the children are
//! given. The rest estimates costs, as if the rows
//! were spread evenly round the centre, and decides only the work.

use std::array::from_fn;
use std::f64::consts::{PI, SQRT_2};
use std::sync::OnceLock;

use super::node::head_words;

/// Angles are rounded up to a multiple of this. Beyond the last one no filter pays.
const ANGLE_STEP: f64 = PI / 720.0;
const ANGLES: usize = 320;
/// Cap i is 2^(-(i + 3) / 2) of the sphere, and size i is 2^(i / 2) rows.
const CAPS: usize = 24;
const SIZES: usize = 66;
/// What a node may ask of its children: the chance of finding a given near row.
const SUCCESSES: [f64; 6] = [0.2, 0.3, 0.4, 0.55, 0.7, 0.98];
/// When memory is short, a filter is priced as 4, 16, ... entries, which makes the leaves larger.
const PRICES: usize = 8;

/// The chance that a standard normal exceeds `x`.
fn tail(x: f64) -> f64 {
    libm::erfc(x / SQRT_2) / 2.0
}

/// The highest of 2^`bits` even steps from `low` to `low + 4` that `holds`, or else `low`.
fn bisect(low: f64, bits: i32, holds: impl Fn(f64) -> bool) -> f64 {
    let step = |x: f64, bit| Some(x + 4.0 / f64::from(1 << bit)).filter(|&x| holds(x)).unwrap_or(x);
    (1..=bits).fold(low, step)
}

/// A lower bound on the chance that a Gaussian z has <z, u> >= `eta` and <z, v> >= `query_eta`, for
/// unit vectors at most `angle` apart, which lies between 0 and pi / 2.
///
/// By Slepian's inequality the chance is least at that angle. There, given <z, u> = x, the second
/// test passes with probability tail((`query_eta` - x cos) / sin). That rises with x, so its value
/// at the left end of each step of x bounds it from below.
pub fn both(eta: f64, query_eta: f64, angle: f64, steps: u32) -> f64 {
    let ((sin, cos), mut beyond) = (libm::sincos(angle), tail(eta));
    let x = |step: u32| eta + 4.0 * f64::from(step * step) / f64::from(steps * steps);
    let term = |step| {
        let from_here = std::mem::replace(&mut beyond, tail(x(step + 1)));
        (from_here - beyond) * tail((query_eta - x(step) * cos) / sin)
    };
    (0..steps).map(term).sum::<f64>() * (1.0 - 1e-9)
}

/// A threshold for the query at which a pair at up to `angle` passes with at least `chance`. That
/// is at most the chance that the row passes, so minus infinity will always do. The query has a
/// direction: `choose` makes filters only where none within reach of a row is at the centre.
fn lowered(eta: f64, angle: f64, chance: f64) -> f64 {
    let found = bisect(eta - 4.0, 7, |query_eta| both(eta, query_eta, angle, 32) >= chance);
    if found > eta - 4.0 { found } else { f64::NEG_INFINITY }
}

/// How many independent tries, each of this chance, all fail with at most exp(`log_miss`).
fn filters_needed(chance: f64, log_miss: f64) -> f64 {
    (log_miss / libm::log1p(-chance) * (1.0 + 1e-12)).ceil()
}

pub struct Filters {
    pub count: usize,
    /// The threshold of rows and of usual queries, and that of any other query.
    pub etas: [f64; 2],
    /// What each child may miss.
    pub child_log_miss: f64,
}

#[derive(Clone, Copy)]
struct Cap {
    eta: f64,
    /// Of the sphere.
    share: f64,
    /// That it holds both of a near pair.
    chance: f64,
}

/// A node's cap, its number of filters, and the success that it asks of its children.
type Choice = (Cap, f64, f64);

/// What a subtree is expected to cost a query, and to store.
#[derive(Clone, Copy)]
struct Cost {
    /// The work, if a filter counts as its price.
    priced: f64,
    work: f64,
    nodes: f64,
    filters: f64,
    entries: f64,
}

/// The cheapest subtrees for one angle and one price of a filter, by size and success.
struct Costs {
    caps: [Cap; CAPS],
    price: f64,
    by_size: Vec<[Cost; SUCCESSES.len()]>,
}

impl Costs {
    fn new(angle: f64, price: f64) -> Self {
        let caps = from_fn(|cap| {
            let share = libm::exp2(-(cap as f64 + 3.0) / 2.0);
            let eta = bisect(0.0, 16, |eta| tail(eta) > share);
            Cap { eta, share, chance: both(eta, eta, angle, 512) }
        });
        let mut costs = Self { caps, price, by_size: Vec::new() };
        for size in 0..SIZES {
            let rows = libm::exp2(size as f64 / 2.0);
            let leaf = Cost { priced: rows, work: rows, nodes: 0.0, filters: 0.0, entries: rows };
            let cheapest = SUCCESSES.map(|success| {
                let node = costs.best(rows, libm::log1p(-success)).map(|(cost, _)| cost);
                node.filter(|cost| cost.priced < rows).unwrap_or(leaf)
            });
            costs.by_size.push(cheapest);
        }
        costs
    }

    /// The cheapest filter node over `rows`, unless they are too few for any.
    fn best(&self, rows: f64, log_miss: f64) -> Option<(Cost, Choice)> {
        let size = (2.0 * libm::log2(rows)).round() as usize;
        let scale = rows / libm::exp2(size as f64 / 2.0);
        let mut best: Option<(Cost, Choice)> = None;
        for (i, &cap) in self.caps.iter().enumerate().take(size.saturating_sub(2)) {
            for (child, success) in self.by_size[size - i - 3].iter().zip(SUCCESSES) {
                let count = filters_needed(cap.chance * success, log_miss);
                let priced = 1.0 + count * (self.price + cap.share * child.priced * scale);
                if best.is_none_or(|(cost, _)| priced < cost.priced) {
                    let work = 1.0 + count * (1.0 + cap.share * child.work * scale);
                    let all = count * scale;
                    let (nodes, filters) = (1.0 + all * child.nodes, count + all * child.filters);
                    let cost = Cost { priced, work, nodes, filters, entries: all * child.entries };
                    best = Some((cost, (cap, count, success)));
                }
            }
        }
        best
    }
}

/// Chooses filters, and remembers its estimates for the length of one build.
pub struct Chooser {
    dim: usize,
    costs: Vec<OnceLock<Box<Costs>>>,
}

impl Chooser {
    pub fn new(dim: usize) -> Self {
        Self { dim, costs: (0..ANGLES * PRICES).map(|_| OnceLock::new()).collect() }
    }

    /// The filters of the cheapest subtree that is expected to fit `words`, or `None` for a leaf;
    /// and whether a cheaper one did not fit. `angles` bound the angle between a row and a usual
    /// query within reach of it, and that for any query.
    pub fn choose(
        &self,
        rows: usize,
        angles: [f64; 2],
        log_miss: f64,
        words: usize,
    ) -> (Option<Filters>, bool) {
        let steps = angles.map(|angle| (angle / ANGLE_STEP).ceil() as usize);
        if steps.iter().any(|&step| step >= ANGLES) {
            return (None, false);
        }
        for price in 0..PRICES {
            let new = || Costs::new(steps[0] as f64 * ANGLE_STEP, f64::from(1 << (2 * price)));
            let costs = self.costs[steps[0] * PRICES + price].get_or_init(|| Box::new(new()));
            let best =
                costs.best(rows as f64, log_miss).filter(|(cost, _)| cost.work < rows as f64);
            let Some((cost, (Cap { eta, chance, .. }, count, success))) = best else {
                return (None, price > 0);
            };
            let heads = cost.nodes * head_words(self.dim) as f64;
            if heads + cost.filters * (self.dim + 2) as f64 + cost.entries <= words as f64 {
                let (etas, count) = ([eta, lowered(eta, angles[1], chance)], count as usize);
                let child_log_miss = libm::log1p(-success);
                return (Some(Filters { count, etas, child_log_miss }), price > 0);
            }
        }
        (None, true)
    }
}
