//! The inverted file against brute force, with good centroids and bad ones.

use rand::RngExt;

use super::centroids::Points;
use super::*;
use crate::kernel::blocks::{BLOCK_ROWS, SLOTS};
use crate::screen::Screen;
use crate::screen::tests::{DIM, Truth, axes, hostile_vectors, rng};

fn shape() -> Shape {
    Shape { stages: vec![16, 16], centroid_stages: 2, tail: 16 }
}

/// With margins and with the centroids that `train` gives.
fn check_one(
    truth: &Truth,
    name: &str,
    model: &Quantizer,
    train: impl Fn(&Quantizer, Points) -> Vec<i8>,
) {
    let (context, recipe) =
        (&CallContext::unwatched(1), Recipe { for_nearest: true, folder: None, splits: 0 });
    let build = |(quantizer, members): (_, Members)| {
        let train =
            |quantizer: &Quantizer, rows: Points, _, _: &CallContext| Ok(train(quantizer, rows));
        let draft = Draft::new(quantizer, &members, recipe, train, context).unwrap();
        let region = draft.finish(None, context).unwrap();
        // The promise must hold even if the stages are told to use all of c.
        Region { shares: [0.0; _], ..region }
    };
    let groups = model.for_regions(Members::all(&truth.rows), context).unwrap();
    truth.check(
        &Screen::Ivf(InvertedFile {
            regions: groups.into_iter().map(build).collect(),
            ..Default::default()
        }),
        name,
    );
}

fn check_with(train: impl Fn(&Quantizer, Points) -> Vec<i8>, shape: Shape) {
    hostile_vectors(3000, |name, truth, axes| {
        check_one(truth, name, &Quantizer::on(truth.metric, axes, shape.clone()).unwrap(), &train);
    });
}

fn drawn(quantizer: &Quantizer, rows: Points, count: usize) -> Vec<i8> {
    let mut rng = rng();
    let draw = |_| &rows.get(rng.random_range(0..rows.len()))[..quantizer.shape.centroid_axes()];
    (0..count).flat_map(draw).copied().collect()
}

fn built(truth: &Truth, regions: &[(Axes, Shape)], assignment: &[u8]) -> (InvertedFile, Work) {
    let blueprint =
        Blueprint { regions, assignment, radius: None, memory: usize::MAX, folder: None };
    InvertedFile::build(truth.metric, &truth.rows, blueprint, &CallContext::unwatched(2)).unwrap()
}

#[test]
fn cells_lose_no_row_and_skip_most() {
    hostile_vectors(10_000, |name, truth, axes| {
        let (file, work) = built(truth, &[(axes.clone(), shape())], &[]);
        let is_foreseen = file.bytes() <= shape().bytes(truth.rows.len(), axes.dim());
        assert!(is_foreseen || name == "wild rows" || file.regions.len() > 1, "{name}");
        let offered = truth.check(&Screen::Ivf(file), name);
        if name == "plain" {
            let first_stage_of_all = 6 * 10_000 / BLOCK_ROWS;
            let skips_most = work.groups / work.queries < first_stage_of_all / 3;
            assert!(offered < 0.01 && skips_most, "{offered} {work:?}");
        }
    });
}

/// Rows near the centre are as near to where such a query is pulled in as its neighbours are.
#[test]
fn far_queries_skip_the_short_rows() {
    let mut rng = rng();
    let mut draw = |count: usize, size: f64| {
        let values: Vec<_> = (0..count * DIM).map(|_| size * rng.random_range(-1.0..1.0)).collect();
        Rows::from_vectors(DIM, &values).unwrap()
    };
    let truth = Truth::new(Metric::Euclidean, draw(3000, 1.0), draw(24, 1e4));
    let (file, _) = built(&truth, &[(axes(&truth, 0.0, 1.0), shape())], &[]);
    let offered = truth.check(&Screen::Ivf(file), "far queries");
    assert!(offered < 0.01, "{offered}");
}

#[test]
fn sifting_keeps_the_ball_and_little_else() {
    hostile_vectors(1000, |name, truth, axes| {
        let (mut file, _) = built(truth, &[(axes.clone(), shape())], &[]);
        file.add_heads(truth.rows.len(), usize::MAX, &CallContext::unwatched(1)).unwrap();
        for (query, rank) in (0..truth.queries.len()).flat_map(|query| [(query, 0), (query, 30)]) {
            let (sorted, mut rows) = (truth.sorted(query), (0..truth.rows.len()).collect());
            let radius = sorted[rank].0;
            file.sift(truth.metric, truth.queries.row(query), radius, &mut rows);
            let mut ball = sorted.iter().take_while(|hit| hit.0 <= radius);
            assert!(ball.all(|hit| rows.contains(&hit.1)), "{name}");
            let is_plain = name == "plain" && truth.metric == Metric::Euclidean;
            assert!(!is_plain || rows.len() < 100, "{}", rows.len());
        }
    });
}

/// The regions are slices of space, so that neighbours lie at the edges of their extents.
#[test]
fn regions_lose_no_row() {
    hostile_vectors(2000, |name, truth, axes| {
        let mut by_length: Vec<_> = (0..truth.rows.len()).collect();
        by_length
            .sort_by(|&a, &b| truth.rows.row(a).length().total_cmp(&truth.rows.row(b).length()));
        let mut assignment = vec![0; by_length.len()];
        by_length
            .iter()
            .zip(0u32..)
            .for_each(|(&row, rank)| assignment[row] = (rank + 1).ilog(3) as u8);
        let short = Shape { stages: vec![16], centroid_stages: 1, tail: 0 };
        let (file, _) = built(truth, &vec![(axes.clone(), short); 8], &assignment);
        truth.check(&Screen::Ivf(file), name);
    });
}

/// Small cells put most rows near a bisector, and a lattice puts many exactly on one.
#[test]
fn many_small_cells_lose_no_row() {
    check_with(|quantizer, rows| drawn(quantizer, rows, 500), shape());
}

#[test]
fn equal_centroids_lose_no_row() {
    let shape = Shape { stages: vec![16, 16], centroid_stages: 1, tail: 0 };
    check_with(|quantizer, rows| drawn(quantizer, rows, 7).repeat(9), shape);
}

/// They lie side by side near the origin, so that the bisectors between them are steep.
#[test]
fn centroids_that_ignore_the_rows_lose_no_row() {
    let train = |_: &Quantizer, _: Points| {
        let mut rng = rng();
        (0..70 * 64).map(|_| rng.random_range(-1..=1)).collect()
    };
    check_with(train, Shape { stages: vec![64], centroid_stages: 1, tail: 0 });
}

/// More queries probe a cell than go through it together, whether it has one block or many. With so
/// many queries, those that the cells cannot help go by products.
#[test]
fn crowded_cells_lose_no_row() {
    hostile_vectors(600, |name, truth, axes| {
        let queries = truth.rows.slice(0..2 * SLOTS + 1);
        let truth = Truth::new(truth.metric, truth.rows.slice(0..300), queries);
        for (count, centroid_stages) in [(2, 1), (20, 2)] {
            let model =
                Quantizer::on(truth.metric, axes, Shape { centroid_stages, ..shape() }).unwrap();
            check_one(&truth, name, &model, |quantizer, rows| drawn(quantizer, rows, count));
        }
    });
}

/// So many centroids are trained in groups, some of which get no centroid if rows are copies. Means of
/// the wrong rows would be farther from the rows than the drawn centroids that k-means starts with.
#[test]
fn centroids_that_are_trained_in_groups_move_towards_the_rows() {
    hostile_vectors(3000, |name, truth, axes| {
        let model = Quantizer::on(truth.metric, axes, shape()).unwrap();
        check_one(truth, name, &model, |quantizer, rows| {
            let train = |rounds: &[usize]| {
                kmeans::lloyd(quantizer, rows, 1056, rounds, &CallContext::unwatched(1)).unwrap()
            };
            let trained = train(&[8, 8]);
            if name == "plain" && truth.metric == Metric::Euclidean {
                let [before, after] =
                    [&train(&[]), &trained].map(|bytes| squared_error(quantizer, rows, bytes));
                assert!(after < 0.85 * before, "{after} {before}");
            }
            trained
        });
    });
}

/// Rows get their cells a part at a time. The queries lie among the rows of both parts, which drift.
#[test]
fn rows_past_the_first_part_are_not_lost() {
    let (mut rng, len) = (rng(), voronoi::GROUPED_ROWS + 10_000);
    let value = |i: usize| match i % DIM {
        0 => (i / DIM) as f64 / len as f64,
        1 | 2 => rng.random_range(0.0..1.0),
        _ => 0.0,
    };
    let rows = Rows::from_vectors(DIM, &(0..len * DIM).map(value).collect::<Vec<_>>()).unwrap();
    let queries = rows.gather((0..len).step_by(4000).map(|row| rows.row(row))).unwrap();
    let truth = Truth::new(Metric::Euclidean, rows, queries);
    let model = Quantizer::on(truth.metric, &axes(&truth, 0.0, 1.0), shape()).unwrap();
    check_one(&truth, "drifting", &model, |quantizer, rows| drawn(quantizer, rows, 1056));
}

/// The sum of the rows' squared distances from their nearest centroids, by brute force.
fn squared_error(quantizer: &Quantizer, rows: Points, centroids: &[i8]) -> f64 {
    let stages = quantizer.shape.spans().zip(quantizer.weights.iter());
    let weights: Vec<_> = stages.flat_map(|(span, &weight)| span.map(move |_| weight)).collect();
    let square = |row: &[i8], centroid: &[i8]| -> f64 {
        let apart = row.iter().zip(centroid).map(|(&a, &b)| f64::from(a) - f64::from(b));
        apart.zip(&weights).map(|(apart, &weight)| apart * apart * f64::from(weight)).sum()
    };
    let centroids = centroids.chunks(quantizer.shape.centroid_axes());
    let least = |row| centroids.clone().map(|own| square(row, own)).fold(f64::INFINITY, f64::min);
    (0..rows.len()).map(|row| least(rows.get(row))).sum()
}
