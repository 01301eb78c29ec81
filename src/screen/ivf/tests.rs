//! The cells against brute force, with good centroids and bad ones.

use rand::RngExt;

use super::centroids::Points;
use super::*;
use crate::base::Rng;
use crate::screen::Screen;
use crate::screen::tests::{Truth, hostile_vectors};

fn shape() -> Shape {
    Shape { stages: vec![16, 16], centroid_stages: 2, tail: 16 }
}

fn check_with(train: impl Fn(&Quantizer, Points, &mut Rng) -> Vec<i8>, shape: Shape) {
    hostile_vectors(3000, |name, truth, axes| {
        let (quantizer, context) =
            (Quantizer::on(axes, shape.clone()).unwrap(), CallContext::unwatched(1));
        let train =
            |quantizer: &Quantizer, rows: Points, rng: &mut Rng| Ok(train(quantizer, rows, rng));
        let mut cells = Region::with_quantizer(&quantizer, &truth.rows, train, &context).unwrap();
        // The promise must hold even if the stages are told to use all of c.
        cells.calibration.shares.fill(0.0);
        truth.check(&Screen::Cells(Box::new(cells)), name);
    });
}

fn drawn(quantizer: &Quantizer, rows: Points, count: usize, rng: &mut Rng) -> Vec<i8> {
    let draw = |_| &rows.get(rng.random_range(0..rows.len()))[..quantizer.shape.centroid_axes()];
    (0..count).flat_map(draw).copied().collect()
}

#[test]
fn cells_lose_no_row_and_skip_most() {
    hostile_vectors(10_000, |name, truth, axes| {
        let (rows, context) = ((truth.metric, &truth.rows), CallContext::unwatched(2));
        let (cells, work) = Region::build(rows, axes, shape(), None, &context).unwrap();
        assert!(
            cells.bytes() <= shape().bytes(truth.rows.len(), axes.dim()) || name == "wild rows"
        );
        let offered = truth.check(&Screen::Cells(Box::new(cells)), name);
        if name == "plain" {
            let first_stage_of_all = 6.0 * 10_000.0 / BLOCK_ROWS as f64;
            assert!(
                offered < 0.01 && ((work.groups / work.queries) as f64) < first_stage_of_all / 3.0,
                "{offered} {work:?}"
            );
        }
    });
}

/// Small cells put most rows near a bisector, and a lattice puts many exactly on one.
#[test]
fn many_small_cells_lose_no_row() {
    check_with(|quantizer, rows, rng| drawn(quantizer, rows, 500, rng), shape());
}

#[test]
fn equal_centroids_lose_no_row() {
    let shape = Shape { stages: vec![16, 32], centroid_stages: 1, tail: 0 };
    check_with(|quantizer, rows, rng| drawn(quantizer, rows, 7, rng).repeat(9), shape);
}

/// They lie side by side near the origin, so that the bisectors between them are steep.
#[test]
fn centroids_that_ignore_the_rows_lose_no_row() {
    let train = |_: &Quantizer, _: Points, rng: &mut Rng| {
        (0..70 * 64).map(|_| rng.random_range(-1..=1)).collect()
    };
    check_with(train, Shape { stages: vec![64], centroid_stages: 1, tail: 0 });
}

/// More queries probe a cell than go through it together, whether it has one block or many.
#[test]
fn crowded_cells_lose_no_row() {
    hostile_vectors(600, |name, truth, axes| {
        let queries = truth.rows.slice(0..2 * pipeline::PROBES_TOGETHER + 1);
        let truth = Truth::new(truth.metric, truth.rows.slice(0..300), queries);
        let (quantizer, context) =
            (Quantizer::on(axes, shape()).unwrap(), CallContext::unwatched(1));
        for count in [2, 20] {
            let train = |quantizer: &Quantizer, rows: Points, rng: &mut Rng| {
                Ok(drawn(quantizer, rows, count, rng))
            };
            let cells = Region::with_quantizer(&quantizer, &truth.rows, train, &context).unwrap();
            truth.check(&Screen::Cells(Box::new(cells)), name);
        }
    });
}
