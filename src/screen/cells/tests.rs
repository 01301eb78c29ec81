//! The cells against brute force, with good centres and bad ones.

use rand::RngExt;

use super::centres::Points;
use super::*;
use crate::base::Rng;
use crate::screen::Screen;
use crate::screen::tests::{Truth, hostile_vectors};

fn shape() -> Shape {
    Shape { stages: vec![16, 16], centre_stages: 2, tail: 16 }
}

fn check_with(train: impl Fn(&Grid, Points, &mut Rng) -> Vec<i8>, shape: Shape) {
    hostile_vectors(3000, |name, truth, axes| {
        let (grid, context) = (Grid::on(axes, shape.clone()).unwrap(), CallContext::unwatched(1));
        let train = |grid: &Grid, rows: Points, rng: &mut Rng| Ok(train(grid, rows, rng));
        let mut cells = CellScreen::on_grid(&grid, &truth.rows, train, &context).unwrap();
        // The promise must hold even if the stages are told to use all of c.
        cells.calibration.shares.fill(0.0);
        truth.check(&Screen::Cells(Box::new(cells)), name);
    });
}

fn drawn(grid: &Grid, rows: Points, count: usize, rng: &mut Rng) -> Vec<i8> {
    let draw = |_| &rows.get(rng.random_range(0..rows.len()))[..grid.shape.centre_axes()];
    (0..count).flat_map(draw).copied().collect()
}

#[test]
fn cells_lose_no_row_and_skip_most() {
    hostile_vectors(10_000, |name, truth, axes| {
        let (rows, context) = ((truth.metric, &truth.rows), CallContext::unwatched(2));
        let (cells, work) = CellScreen::build(rows, axes, shape(), None, &context).unwrap();
        assert!(
            cells.bytes() <= shape().bytes(truth.rows.len(), axes.dim()) || name == "wild rows"
        );
        let offered = truth.check(&Screen::Cells(Box::new(cells)), name);
        if name == "plain" {
            let first_stage_of_all = 6.0 * 10_000.0 / STRIP_ROWS as f64;
            assert!(
                offered < 0.01 && ((work.groups / work.queries) as f64) < first_stage_of_all / 3.0,
                "{offered} {work:?}"
            );
        }
    });
}

/// Small cells put most rows near a wall, and a lattice puts many exactly on one.
#[test]
fn many_small_cells_lose_no_row() {
    check_with(|grid, rows, rng| drawn(grid, rows, 500, rng), shape());
}

#[test]
fn equal_centres_lose_no_row() {
    let shape = Shape { stages: vec![16, 32], centre_stages: 1, tail: 0 };
    check_with(|grid, rows, rng| drawn(grid, rows, 7, rng).repeat(9), shape);
}

/// They lie side by side near the origin, so that the walls between them are steep.
#[test]
fn centres_that_ignore_the_rows_lose_no_row() {
    let train = |_: &Grid, _: Points, rng: &mut Rng| {
        (0..70 * 64).map(|_| rng.random_range(-1..=1)).collect()
    };
    check_with(train, Shape { stages: vec![64], centre_stages: 1, tail: 0 });
}

/// More queries visit a cell than go through it together, whether it has one strip or many.
#[test]
fn crowded_cells_lose_no_row() {
    hostile_vectors(600, |name, truth, axes| {
        let queries = truth.rows.slice(0..2 * pipeline::VISITS_TOGETHER + 1);
        let truth = Truth::new(truth.metric, truth.rows.slice(0..300), queries);
        let (grid, context) = (Grid::on(axes, shape()).unwrap(), CallContext::unwatched(1));
        for count in [2, 20] {
            let train =
                |grid: &Grid, rows: Points, rng: &mut Rng| Ok(drawn(grid, rows, count, rng));
            let cells = CellScreen::on_grid(&grid, &truth.rows, train, &context).unwrap();
            truth.check(&Screen::Cells(Box::new(cells)), name);
        }
    });
}
