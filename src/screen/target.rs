//! What a search wants, and where it sends the rows that it finds.

use crate::base::Result;
use crate::space::Rows;

/// A search for the `k` nearest rows, each at most `c` times as far as the true one of its rank.
#[derive(Clone, Copy, Debug)]
pub struct Nearest {
    pub k: usize,
    pub c: f64,
    /// If given, a segment's fast path may answer, with this effort. It may miss any row.
    pub effort: Option<f64>,
}

impl Nearest {
    pub fn exact(k: usize) -> Self {
        Self { k, c: 1.0, effort: None }
    }
}

/// Where a screen sends the rows that it cannot rule out.
pub trait Target {
    /// How many rows each query wants, if only the nearest. Radii then fall as rows are offered, so
    /// likely rows should come first.
    fn nearest(&self) -> Option<Nearest>;
    /// No row before this position in the screen's `order` is wanted.
    fn first_position(&self) -> usize {
        0
    }
    fn radius(&self, query: usize) -> f64;
    /// False for a row that `offer` would ignore.
    fn is_live(&self, row: usize) -> bool;
    /// False for a live row that `offer` would ignore for this query.
    fn wants(&self, _query: usize, _row: usize) -> bool {
        true
    }
    /// The rows themselves, if a screen that rules out too few may multiply them all.
    fn rows(&self) -> Option<Rows> {
        None
    }
    /// In a search of several segments: the rows that follow are those of this one.
    fn turn_to(&mut self, _segment: usize) {}
    /// Makes each radius depend only on the rows offered so far, and not on their order.
    fn tighten(&mut self) {}
    /// These tell what will soon be offered.
    fn prefetch_query(&self, _query: usize) {}
    fn prefetch_row(&self, row: usize);
    fn offer(&mut self, query: usize, row: usize) -> Result<()>;

    /// Offers scattered rows, each prefetched while earlier ones are measured.
    fn offer_all(&mut self, query: usize, rows: &[usize]) -> Result<()> {
        const AHEAD: usize = 8;
        rows.iter().take(AHEAD).for_each(|&row| self.prefetch_row(row));
        for (i, &row) in rows.iter().enumerate() {
            if let Some(&ahead) = rows.get(i + AHEAD) {
                self.prefetch_row(ahead);
            }
            self.offer(query, row)?;
        }
        Ok(())
    }
}
