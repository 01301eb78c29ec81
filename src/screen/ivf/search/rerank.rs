//! What becomes of the rows that pass every stage: their tails, and then the exact distance.

use super::Search;
use super::scan::Scan;
use crate::base::Result;
use crate::kernel::{level, prefetch, squared_byte_sum};
use crate::screen::Target;
use crate::screen::ivf::pipeline::{Candidate, Work};

/// How many tails and rows are being prefetched.
const TAILS_AHEAD: usize = 8;
const ROWS_AHEAD: usize = 8;
/// A first probe measures so many times the rows that are likely. The rest seldom lower the radius.
const PATIENCE: usize = 2;

impl Scan<'_> {
    /// Offers the candidates of any queries, and forgets them.
    pub fn rerank(&mut self, search: &mut Search<impl Target>) -> Result<()> {
        let mut candidates = self.wanted_candidates(search);
        self.add_tails(&mut candidates, &mut search.pipeline.work);
        self.offer(&candidates, search)?;
        candidates.clear();
        search.pipeline.candidates = candidates;
        Ok(())
    }

    /// The same for those of one query. The likeliest go first, so that the radius falls early.
    pub fn rerank_nearest_first(
        &mut self,
        query: usize,
        k: usize,
        search: &mut Search<impl Target>,
    ) -> Result<()> {
        let mut first = self.wanted_candidates(search);
        let order = |each: &Candidate| u64::from(each.square as u32) << 32 | u64::from(each.row);
        let (likely, mut others) = (k.saturating_add(k / 2 + 4), Vec::new());
        if first.len() > likely {
            first.select_nth_unstable_by_key(likely, order);
            others = first.split_off(likely);
        }
        for candidates in [&mut first, &mut others] {
            let threshold =
                self.thresholds[query].stage(self.region, self.region.blocks.stages() - 1);
            candidates.retain(|each| each.square <= threshold * threshold);
            self.add_tails(candidates, &mut search.pipeline.work);
            candidates.sort_unstable_by_key(order);
            if candidates.len() / PATIENCE > likely {
                self.deferred.extend(candidates.drain(PATIENCE * likely..));
            }
            self.offer(candidates, search)?;
            self.read_radius(query, search);
        }
        first.clear();
        search.pipeline.candidates = first;
        Ok(())
    }

    /// The bounds of a far query do not hold for the rows outside the ball, so it measures them all.
    pub fn offer_outside(&self, query: usize, search: &mut Search<impl Target>) -> Result<()> {
        let (region, place, number) = (self.region, self.place(query), self.numbers[query]);
        if !region.quantizer.is_far(place)
            || region.is_out_of_reach(search.metric, search.target.radius(number), place)
        {
            return Ok(());
        }
        region.outside.iter().try_for_each(|&row| search.target.offer(number, row as usize))
    }

    /// Whether a row is left to `offer_outside`.
    #[inline]
    pub fn is_outside(&self, query: usize, row: u32) -> bool {
        self.region.quantizer.is_far(self.place(query))
            && self.region.outside.binary_search(&row).is_ok()
    }

    fn wanted_candidates(&self, search: &mut Search<impl Target>) -> Vec<Candidate> {
        let mut candidates = std::mem::take(&mut search.pipeline.candidates);
        candidates.retain_mut(|each| {
            let weight = self.thresholds[each.query as usize].shortfall_weight;
            // Only a far query has a weight, so the others are spared a cache miss.
            if weight > 0.0 {
                let shortfall = self.region.shortfalls.get(each.position).copied().unwrap_or(0);
                each.square += weight * f64::from(shortfall);
                if !self.allows(each) || self.is_outside(each.query as usize, each.row) {
                    return false;
                }
            }
            search.target.is_live(each.row as usize)
        });
        candidates
    }

    fn allows(&self, candidate: &Candidate) -> bool {
        candidate.square <= self.thresholds[candidate.query as usize].whole
    }

    /// Keeps the candidates that their tails allow, with the larger squares.
    fn add_tails(&self, candidates: &mut Vec<Candidate>, work: &mut Work) {
        let (region, width) = (self.region, self.region.quantizer.shape.tail);
        if width == 0 {
            return;
        }
        work.tails += candidates.len();
        let weight = f64::from(region.quantizer.weights[region.blocks.stages()]);
        let tail = |each: &Candidate| &region.tails[each.position * width..][..width];
        candidates.iter().take(TAILS_AHEAD).for_each(|each| prefetch(tail(each), usize::MAX));
        let mut kept = 0;
        for i in 0..candidates.len() {
            if let Some(ahead) = candidates.get(i + TAILS_AHEAD) {
                prefetch(tail(ahead), usize::MAX);
            }
            let each = candidates[i];
            let own = &self.tails[each.query as usize * width..][..width];
            let square =
                each.square + weight * f64::from(squared_byte_sum(level(), own, tail(&each)));
            candidates[kept] = Candidate { square, ..each };
            kept += usize::from(self.allows(&candidates[kept]));
        }
        candidates.truncate(kept);
    }

    pub fn offer(
        &mut self,
        candidates: &[Candidate],
        search: &mut Search<impl Target>,
    ) -> Result<()> {
        for each in candidates.iter().take(ROWS_AHEAD).filter(|each| self.allows(each)) {
            search.target.prefetch_row(each.row as usize);
        }
        for (i, each) in candidates.iter().enumerate() {
            if let Some(ahead) = candidates.get(i + ROWS_AHEAD).filter(|ahead| self.allows(ahead)) {
                search.target.prefetch_row(ahead.row as usize);
            }
            // The radius may have fallen since the row passed.
            if !self.allows(each) {
                continue;
            }
            let (query, number) = (each.query as usize, self.numbers[each.query as usize]);
            let before = search.target.radius(number);
            search.pipeline.work.rows += 1;
            search.target.offer(number, each.row as usize)?;
            let (radius, thresholds) = (search.target.radius(number), &mut self.thresholds[query]);
            match (radius < before, self.sweeping) {
                (false, _) => {}
                (true, false) => thresholds.set_radius(self.region, search.metric, radius),
                (true, true) if thresholds.c > 1.0 => {
                    thresholds.tighten(self.region, search.metric, radius)
                }
                (true, true) => self.read_radius(query, search),
            }
        }
        Ok(())
    }
}
