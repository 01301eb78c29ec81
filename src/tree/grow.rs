//! Building a tree, and the proof of its miss bound.
//!
//! **Claim.** Fix a task's rows, memory, depth and `log_miss`, one row x among the rows, and a query
//! within reach of x, all independently of the task's key. The query's walk through `Grower::node`
//! of that task reaches a leaf with x, except with probability at most exp(`log_miss`).
//!
//! **Proof,** by induction from the greatest depth. A leaf never misses. Any other node is entered,
//! by the triangle inequality.
//! - A split puts x in one child, which the query enters and which has the same `log_miss`. The
//!   split does not depend on the key.
//! - A filter node fixes its centre, thresholds, number of filters T and its children's success s
//!   before it uses its key. Seen from the centre, x and a usual query are at most `worst_angle`
//!   apart, so each filter takes both with probability at least p = `filters::both`, independently.
//!   A query nearer to the centre may be at a wider angle, and `filters::lowered` keeps p for it.
//!   Now fix all T filters, and with them each child's rows and memory. The children's keys
//!   follow the filters in the node's stream, and are independent of them and of each other.
//!   So each one that took both finds x with probability at least s,
//!   independently. Hence the miss is at most (1 - p s)^T, and T is `filters::filters_needed`.
//!
//! A node whose children turn out too big for its memory becomes a leaf, which can only turn a miss
//! into a find. It never draws again. A filter that takes no row is dropped, which changes no walk's
//! leaves. So the rows decide the work, and never the bound.
//!
//! **Rounding.** A filter is stored as f32, which with `to_direction` and the sum puts <z, u> off by
//! under 7e-8 |z|. A stored threshold is `SLACK` below the ideal, so whatever passes the ideal test
//! passes the computed one if |z| <= 10^4. In 2^16 dimensions a longer z has a chance below
//! exp(-10^7), far less than the margin in `filters::both`. `SLACK` also covers storing a threshold
//! as f32, which moves it by under 3e-7. The sampler's output is taken as Gaussian.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rand::RngExt;
use rand_distr::StandardNormal;

use super::filters::{Chooser, Filters};
use super::geometry::{Geometry, MARGIN, distance, to_direction};
use super::node::{self, Gate, Inner, MAX_DEPTH, MAX_WORDS};
use super::{Spec, carve};
use crate::base::{CallContext, Key, Result, Rng, rng_stream, try_vec};
use crate::kernel::{dot_products, level};
use crate::space::Rows;

const SLACK: f64 = 1e-3;
/// So few rows are read faster than any node could sort them out.
const SMALL: usize = 24;
/// One row in so many is nearer to the centre than a usual query.
const UNUSUAL: usize = 16;
/// Fewer rows do not repay threads.
const WORTH_THREADS: usize = 2048;
/// The sides of one matrix product.
const ROWS_AT_ONCE: usize = 128;
const FILTERS_AT_ONCE: usize = 512;

/// A node to build, but for its rows.
#[derive(Clone, Copy)]
struct Task {
    log_miss: f64,
    key: Key,
    /// What it may take; at least what a leaf does.
    words: usize,
    depth: usize,
    /// Whether it has the call's threads to itself.
    parallel: bool,
    /// Its share of the call's progress.
    share: f64,
}

pub struct Grower<'a> {
    geometry: &'a Geometry,
    rows: &'a Rows,
    carve: bool,
    context: &'a CallContext<'a>,
    chooser: Chooser,
    narrowed: AtomicBool,
}

impl<'a> Grower<'a> {
    pub fn new(
        geometry: &'a Geometry,
        rows: &'a Rows,
        carve: bool,
        context: &'a CallContext<'a>,
    ) -> Self {
        let chooser = Chooser::new(geometry.dim());
        Self { geometry, rows, carve, context, chooser, narrowed: AtomicBool::new(false) }
    }

    pub fn was_narrowed(&self) -> bool {
        self.narrowed.load(Relaxed)
    }

    /// A tree for each copy. No two share randomness or memory, so they are independent.
    pub fn trees(&self, rows: Range<usize>, spec: &Spec, key: &Key) -> Result<Vec<Vec<u32>>> {
        let words = (spec.bytes_per_row / 4.0 * rows.len() as f64) as usize;
        let words = words.clamp(1 + rows.len(), MAX_WORDS);
        let (mut numbers, parallel) = (try_vec(rows.len())?, spec.copies < self.context.threads());
        numbers.extend(rows.map(|row| row as u32));
        let (log_miss, share) = (spec.log_miss, 1.0 / spec.copies as f64);
        self.map(!parallel, (0..spec.copies).collect(), |copy| {
            let key = rng_stream(key, copy).random();
            self.node(&numbers, Task { log_miss, key, words, depth: 0, parallel, share })
        })
    }

    fn node(&self, rows: &[u32], mut task: Task) -> Result<Vec<u32>> {
        if rows.len() <= SMALL || task.depth >= MAX_DEPTH {
            return self.leaf(rows, task);
        }
        task.parallel &= rows.len() >= WORTH_THREADS;
        let (dim, reach) = (self.geometry.dim(), self.geometry.reach);
        let centre = match self.carve {
            true => self.mean(&carve::sample(rows, carve::CENTRE_SAMPLE)),
            false => vec![0.0; dim],
        };
        let mut distances = self.in_blocks(rows, task, |block| {
            Ok(self
                .points(block)?
                .chunks_exact(dim)
                .map(|point| distance(point, &centre))
                .collect())
        })?;
        let widen = |[inner, outer]: [f64; 2], &x: &f64| [inner.min(x), outer.max(x)];
        let [inner, outer] = distances.iter().fold([f64::INFINITY, 0.0], widen);
        let entered =
            [inner * (1.0 - MARGIN) - reach * (1.0 + MARGIN), (outer + reach) * (1.0 + MARGIN)];
        let gate = Gate { entered, usual: 0.0, thresholds: [0.0; 2] };
        let split = Inner { centre: &centre, gate, filters: &[] };
        let mut rng = rng_stream(&task.key, 0);
        // A query that enters a smaller ball than this is near most of it, however it is split.
        if self.carve && outer > reach / 2.0 {
            let shells = || carve::groups(rows, carve::shells(&distances, [inner, outer], reach)?);
            if let Some(groups) = self.clusters(rows, &centre, task)?.or_else(shells) {
                return self.parent(rows, split, groups, task, &mut rng);
            }
        }
        let usual = *distances.select_nth_unstable_by(rows.len() / UNUSUAL, f64::total_cmp).1;
        let angles = [usual, 0.0].map(|query| self.geometry.worst_angle(&centre, inner, query));
        let (chosen, narrowed) = self.chooser.choose(rows.len(), angles, task.log_miss, task.words);
        self.narrowed.fetch_or(narrowed, Relaxed);
        let Some(chosen) = chosen else {
            // A centre lets far queries skip the leaf, and pays if it is small beside the rows.
            let leaf = self.leaf(rows, task)?;
            let pays = node::head_words(dim) < rows.len().min(task.words - leaf.len());
            return if pays { split.encode(vec![leaf]) } else { Ok(leaf) };
        };
        let gate = Gate { usual, thresholds: chosen.etas.map(|eta| (eta - SLACK) as f32), ..gate };
        let (filters, children) =
            self.filtered(rows, &centre, &chosen, gate.thresholds[0], task, &mut rng)?;
        let task = Task { log_miss: chosen.child_log_miss, ..task };
        self.parent(rows, Inner { gate, filters: &filters, ..split }, children, task, &mut rng)
    }

    fn leaf(&self, rows: &[u32], task: Task) -> Result<Vec<u32>> {
        self.context.advance(task.share);
        node::leaf(rows)
    }

    /// The rows of each dense cluster, and the rest.
    fn clusters(&self, rows: &[u32], centre: &[f64], task: Task) -> Result<Option<Vec<Vec<u32>>>> {
        let sample = self.directions(&carve::sample(rows, carve::CLUSTER_SAMPLE), centre)?;
        let pivots = carve::dense_caps(&sample, centre.len());
        if pivots.is_empty() {
            return Ok(None);
        }
        let caps = self.in_blocks(rows, task, |block| {
            let directions = self.directions(block, centre)?;
            Ok(directions.chunks_exact(centre.len()).map(|u| carve::cap_of(&pivots, u)).collect())
        })?;
        Ok(carve::groups(rows, caps))
    }

    /// Draws the filters, and returns those that take a row, with their rows.
    fn filtered(
        &self,
        rows: &[u32],
        centre: &[f64],
        chosen: &Filters,
        threshold: f32,
        task: Task,
        rng: &mut Rng,
    ) -> Result<(Vec<f32>, Vec<Vec<u32>>)> {
        let dim = centre.len();
        let (mut kept, mut children) = (try_vec(chosen.count * dim)?, try_vec(chosen.count)?);
        for first in (0..chosen.count).step_by(FILTERS_AT_ONCE) {
            let count = FILTERS_AT_ONCE.min(chosen.count - first);
            let draw = |_| f64::from(rng.sample::<f64, _>(StandardNormal) as f32);
            let mut filters = try_vec(count * dim)?;
            filters.extend((0..count * dim).map(draw));
            let taken = self.in_blocks(rows, task, |block| {
                let (mut dots, mut taken) = (vec![0.0; block.len() * count], Vec::new());
                dot_products(level(), &self.directions(block, centre)?, &filters, dim, &mut dots);
                for (&row, dots) in block.iter().zip(dots.chunks_exact(count)) {
                    let passed = (0u32..).zip(dots).filter(|(_, dot)| **dot >= threshold.into());
                    taken.extend(passed.map(|(filter, _)| (filter, row)));
                }
                Ok(taken)
            })?;
            let mut held = vec![Vec::new(); count];
            taken.into_iter().for_each(|(filter, row)| held[filter as usize].push(row));
            for (filter, rows) in filters.chunks_exact(dim).zip(held).filter(|x| !x.1.is_empty()) {
                kept.extend(filter.iter().map(|&x| x as f32));
                children.push(rows);
            }
        }
        Ok((kept, children))
    }

    /// `inner` over these children, which get the `log_miss` of `task` and share its spare memory.
    fn parent(
        &self,
        rows: &[u32],
        inner: Inner,
        children: Vec<Vec<u32>>,
        task: Task,
        rng: &mut Rng,
    ) -> Result<Vec<u32>> {
        let Some(spare) = task.words.checked_sub(inner.words_with_leaves(&children)) else {
            self.narrowed.store(true, Relaxed);
            return self.leaf(rows, task);
        };
        if children.is_empty() {
            return self.leaf(&[], task);
        }
        let entries: usize = children.iter().map(Vec::len).sum();
        // The children of a split are few and uneven, so each in turn gets all the threads.
        let side_by_side = task.parallel && !inner.filters.is_empty();
        let jobs = children.into_iter().map(|rows| {
            let words =
                1 + rows.len() + (spare as u64 * rows.len() as u64 / entries as u64) as usize;
            let (key, share) = (rng.random(), task.share * rows.len() as f64 / entries as f64);
            let (depth, parallel) = (task.depth + 1, task.parallel && !side_by_side);
            (rows, Task { key, words, depth, parallel, share, ..task })
        });
        inner.encode(self.map(side_by_side, jobs.collect(), |(rows, task)| self.node(&rows, task))?)
    }

    fn mean(&self, rows: &[u32]) -> Vec<f64> {
        let [mut mean, mut point] = [(); 2].map(|()| vec![0.0; self.geometry.dim()]);
        for &row in rows {
            self.geometry.place(self.rows.row(row as usize), &mut point);
            mean.iter_mut().zip(&point).for_each(|(sum, x)| *sum += x * (1.0 / rows.len() as f64));
        }
        mean
    }

    fn points(&self, rows: &[u32]) -> Result<Vec<f64>> {
        let mut points = try_vec(rows.len() * self.geometry.dim())?;
        points.resize(rows.len() * self.geometry.dim(), 0.0);
        for (point, &row) in points.chunks_exact_mut(self.geometry.dim()).zip(rows) {
            self.geometry.place(self.rows.row(row as usize), point);
        }
        Ok(points)
    }

    fn directions(&self, rows: &[u32], centre: &[f64]) -> Result<Vec<f64>> {
        let mut points = self.points(rows)?;
        for point in points.chunks_exact_mut(centre.len()) {
            to_direction(point, centre, distance(point, centre));
        }
        Ok(points)
    }

    /// What `work` makes of each block of `rows`, end to end.
    fn in_blocks<T: Send>(
        &self,
        rows: &[u32],
        task: Task,
        work: impl Fn(&[u32]) -> Result<Vec<T>> + Sync,
    ) -> Result<Vec<T>> {
        let blocks = self.map(task.parallel, rows.chunks(ROWS_AT_ONCE).collect(), work)?;
        let mut all = try_vec(blocks.iter().map(Vec::len).sum())?;
        blocks.into_iter().for_each(|block| all.extend(block));
        Ok(all)
    }

    fn map<J: Send, T: Send>(
        &self,
        parallel: bool,
        jobs: Vec<J>,
        work: impl Fn(J) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        if parallel {
            return self.context.map(jobs, work);
        }
        jobs.into_iter().map(|job| self.context.check().and_then(|()| work(job))).collect()
    }
}
