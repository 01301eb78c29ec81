use std::ops::ControlFlow;

use rand::RngExt;
use rand_distr::StandardNormal;

use super::*;
use crate::base::rng_stream;

/// Against the orthant's closed form, and against SciPy's bivariate normal.
#[test]
fn the_chance_of_a_pair_is_a_close_lower_bound() {
    let orthant = (0.0, 0.0, 1.0, (1.0 - 1.0 / std::f64::consts::PI) / 2.0);
    let scipy = [
        (1.5, 1.5, 0.6, 3.685676e-02),
        (3.5, 2.0, 1.3, 3.513892e-05),
        (0.4, 0.4, 0.05, 3.372325e-01),
    ];
    for (eta, query_eta, angle, exact) in scipy.into_iter().chain([orthant]) {
        let bound = filters::both(eta, query_eta, angle, 512);
        assert!(bound <= exact && bound > 0.99 * exact, "{bound} for {exact}");
    }
}

#[test]
fn a_forest_keeps_to_its_memory_and_its_few_runs_hold_every_row() {
    let mut rng = rng_stream(&[1; 32], 0);
    let values: Vec<f64> = (0..300 * 16).map(|_| rng.sample(StandardNormal)).collect();
    let (rows, context) = (Rows::from_vectors(16, &values).unwrap(), CallContext::unwatched(2));
    for bytes_per_row in [5.0, 40.0, 400.0] {
        let spec = Spec { radius: 0.0, copies: 1, log_miss: -14.0, bytes_per_row, carve: true };
        let mut forest = Forest::new(Metric::Euclidean, &rows, &spec).unwrap();
        for len in (260..=300).step_by(4) {
            let key = [len as u8; 32];
            forest = forest.extended(&rows.slice(0..len), &spec, &key, &context).unwrap().0;
        }
        assert!(forest.parts.len() <= 4);
        assert!(forest.bytes() as f64 <= 300.0 * bytes_per_row + 20.0 * 4.0);
        for row in 0..300 {
            let found = forest.walk(0, &forest.place(rows.row(row)), &mut 0, |leaf| {
                assert!(leaf.is_sorted());
                if leaf.contains(&(row as u32)) {
                    ControlFlow::Break(())
                } else {
                    ControlFlow::Continue(())
                }
            });
            assert!(found.is_break());
        }
    }
}
