//! Learning, during a scan, the depth at which a query should first test a tile. Only speed depends
//! on it.
//!
//! The nearer a query is to a band of tiles, in units of its radius, the more axes it needs. So
//! queries are put in classes by that ratio. A class goes deeper while many registers survive its
//! first test, and shallower while few do.

use std::ops::Range;

const CLASSES: usize = 64;
/// The least ratio of squares that is told apart. Each doubling from there has eight classes.
const LEAST_RATIO: f32 = 1.0 / 16.0;
/// The registers that should survive a first test, for each group of axes in it.
const AIM: f32 = 0.025;
/// How many depths a class moves for survivors at twice the aim, and the most that it moves at once.
const GAIN: f32 = 0.6;
const LONGEST_STEP: f32 = 1.0;
/// What is left of a class's experience after a band, and the least that it counts as having.
const FADE: f32 = 0.9;
const CAUTION: f32 = 16.0;

#[derive(Clone, Copy, Default)]
struct Class {
    /// Which of the depths to start at, before rounding.
    depth: f32,
    /// Tiles tested, and registers that survived, since the last `regroup`.
    tests: u32,
    survivors: u32,
    /// Earlier tests, which fade.
    experience: f32,
}

impl Class {
    fn depth(&self) -> usize {
        (self.depth + 0.5) as usize
    }

    fn learn(&mut self, depths: &[u32]) {
        let tests = self.tests as f32;
        let excess = self.survivors as f32 / (AIM * depths[self.depth()] as f32) - tests;
        let experience = FADE * self.experience + tests;
        let step = (GAIN * excess / (experience + CAUTION)).min(LONGEST_STEP);
        let depth = (self.depth + step).clamp(0.0, (depths.len() - 1) as f32);
        *self = Self { depth, experience, tests: 0, survivors: 0 };
    }
}

pub(super) struct Classes {
    classes: [Class; CLASSES],
    of_query: Vec<u8>,
}

impl Classes {
    /// Takes note of some queries' first tests, and of the query of each register that survived.
    pub fn observe(&mut self, tested: &[u32], survivors: impl Iterator<Item = u32>) {
        let class = |query: u32| usize::from(self.of_query[query as usize]) % CLASSES;
        tested.iter().for_each(|&query| self.classes[class(query)].tests += 1);
        survivors.for_each(|query| self.classes[class(query)].survivors += 1);
    }
}

/// The queries, by the depth that they start at.
pub(super) struct Order {
    queries: Vec<u32>,
    runs: Vec<(usize, Range<usize>)>,
}

impl Order {
    pub fn runs(&self) -> impl Iterator<Item = (usize, &[u32])> {
        self.runs.iter().map(|(depth, stretch)| (*depth, &self.queries[stretch.clone()]))
    }
}

pub(super) struct DepthTuner<'a> {
    depths: &'a [u32],
    /// Each run keeps this order.
    queries: Vec<u32>,
    pub classes: Classes,
    pub order: Order,
}

impl<'a> DepthTuner<'a> {
    pub fn new(queries: Vec<u32>, depths: &'a [u32], first_depth: usize) -> Self {
        let classes = [Class { depth: first_depth as f32, ..Class::default() }; CLASSES];
        let classes = Classes { classes, of_query: vec![0; queries.len()] };
        Self { depths, classes, order: Order { queries: queries.clone(), runs: vec![] }, queries }
    }

    /// Orders the queries for the next band, given the squares of their distances and radii.
    pub fn regroup(&mut self, gaps: &[f32], limits: &[f32]) {
        let Classes { classes, of_query } = &mut self.classes;
        classes
            .iter_mut()
            .filter(|class| class.tests > 0)
            .for_each(|class| class.learn(self.depths));
        for (class, (gap, limit)) in of_query.iter_mut().zip(gaps.iter().zip(limits)) {
            // Floats that are not negative order as their bits do.
            let steps = (gap / limit).to_bits().saturating_sub(LEAST_RATIO.to_bits()) >> 20;
            *class = steps.min(CLASSES as u32 - 1) as u8;
        }
        let depth_of = classes.map(|class| class.depth() as u8);
        let depth = |class: u8| usize::from(depth_of[usize::from(class) % CLASSES]);
        let (mut places, mut start) = ([0u32; 256], 0);
        of_query.iter().for_each(|&class| places[depth(class)] += 1);
        self.order.runs.clear();
        for (depth, place) in places[..self.depths.len()].iter_mut().enumerate() {
            let end = start + *place as usize;
            self.order.runs.extend((end > start).then_some((depth, start..end)));
            (*place, start) = (start as u32, end);
        }
        for &query in &self.queries {
            let place = &mut places[depth(of_query[query as usize])];
            self.order.queries[*place as usize] = query;
            *place += 1;
        }
    }
}
