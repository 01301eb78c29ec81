//! Encoding queries: for each region that they search, but once for all twins.

use crate::screen::ivf::embedding::Role;
use crate::screen::ivf::quantizer::{Encoded, Quantizer};
use crate::space::Rows;

/// The queries that have been encoded for a quantizer or its twins.
struct Known {
    quantizer: Quantizer,
    queries: Vec<Option<(Vec<i8>, Encoded)>>,
}

pub(super) struct Encoder<'a> {
    queries: &'a Rows,
    known: Vec<Known>,
}

impl<'a> Encoder<'a> {
    pub fn new(queries: &'a Rows) -> Self {
        Self { queries, known: Vec::new() }
    }

    /// Calls `each` on the queries with these `numbers` in turn.
    pub fn encode(
        &mut self,
        quantizer: &Quantizer,
        numbers: &[usize],
        mut each: impl FnMut(&[i8], Encoded),
    ) {
        let row = |&number: &usize| self.queries.row(number);
        if !quantizer.embedding.is_lifted() || quantizer.is_for_cluster {
            return quantizer.encode(numbers.iter().map(row), Role::Query, each);
        }
        let at = self.known.iter().position(|known| known.quantizer.is_twin_of(quantizer));
        let at = at.unwrap_or_else(|| {
            let queries = vec![None; self.queries.len()];
            self.known.push(Known { quantizer: quantizer.clone(), queries });
            self.known.len() - 1
        });
        let known = &mut self.known[at].queries;
        let new: Vec<_> =
            numbers.iter().copied().filter(|&number| known[number].is_none()).collect();
        let mut done = 0;
        quantizer.encode(new.iter().map(row), Role::Query, |bytes, encoded| {
            known[new[done]] = Some((bytes.to_vec(), encoded));
            done += 1;
        });
        for (bytes, encoded) in numbers.iter().filter_map(|&number| known[number].as_ref()) {
            each(bytes, *encoded);
        }
    }
}
