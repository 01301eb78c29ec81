//! What becomes of the rows that pass every stage: their tails, and then the exact distance.

use super::Scan;
use crate::base::Result;
use crate::kernel::{level, prefetch, squared_byte_sum};
use crate::screen::Target;
use crate::screen::cells::pipeline::Pass;

/// How many tails and rows are being prefetched.
const TAILS_AHEAD: usize = 8;
const ROWS_AHEAD: usize = 8;

impl<T: Target> Scan<'_, T> {
    /// Offers the passes of any queries, and forgets them.
    pub(super) fn settle(&mut self) -> Result<()> {
        let mut passes = std::mem::take(&mut self.pipeline.passes);
        self.keep_wanted(&mut passes);
        self.add_tails(&mut passes);
        self.offer(&passes)?;
        passes.clear();
        self.pipeline.passes = passes;
        Ok(())
    }

    /// The same for the passes of one query. The likeliest go first, so that the radius falls early.
    pub(super) fn settle_nearest_first(&mut self, query: usize, k: usize) -> Result<()> {
        let mut passes = std::mem::take(&mut self.pipeline.passes);
        self.keep_wanted(&mut passes);
        let order = |pass: &Pass| u64::from(pass.square as u32) << 32 | u64::from(pass.row);
        let likely = k.saturating_add(k / 2 + 4);
        let mut others = Vec::new();
        if passes.len() > likely {
            passes.select_nth_unstable_by_key(likely, order);
            others = passes.split_off(likely);
        }
        for passes in [&mut passes, &mut others] {
            let limit = self.limits[query].stage(self.screen, self.screen.strips.stages() - 1);
            passes.retain(|pass| pass.square <= limit * limit);
            self.add_tails(passes);
            passes.sort_unstable_by_key(order);
            self.offer(passes)?;
            self.read_radius(query);
        }
        passes.clear();
        self.pipeline.passes = passes;
        Ok(())
    }

    /// A far query has been offered the rows outside the ball already.
    #[inline]
    pub(super) fn was_offered(&self, query: usize, row: u32) -> bool {
        self.screen.grid.is_far(self.limits[query].length)
            && self.screen.outside.binary_search(&row).is_ok()
    }

    fn keep_wanted(&self, passes: &mut Vec<Pass>) {
        passes.retain(|pass| {
            self.target.is_live(pass.row as usize)
                && !self.was_offered(pass.query as usize, pass.row)
        });
    }

    fn allows(&self, pass: &Pass) -> bool {
        pass.square <= self.limits[pass.query as usize].whole
    }

    /// Keeps the passes that their tails allow, with the larger squares.
    fn add_tails(&mut self, passes: &mut Vec<Pass>) {
        let (screen, width) = (self.screen, self.screen.grid.shape.tail);
        if width == 0 {
            return;
        }
        self.pipeline.work.tails += passes.len();
        let weight = f64::from(screen.grid.weights[screen.strips.stages()]);
        let tail = |pass: &Pass| &screen.tails[pass.position * width..][..width];
        passes.iter().take(TAILS_AHEAD).for_each(|pass| prefetch(tail(pass), usize::MAX));
        let mut kept = 0;
        for i in 0..passes.len() {
            passes
                .get(i + TAILS_AHEAD)
                .into_iter()
                .for_each(|pass| prefetch(tail(pass), usize::MAX));
            let (pass, own) = (passes[i], &self.tails[passes[i].query as usize * width..][..width]);
            let square =
                pass.square + weight * f64::from(squared_byte_sum(level(), own, tail(&pass)));
            passes[kept] = Pass { square, ..pass };
            kept += usize::from(self.allows(&passes[kept]));
        }
        passes.truncate(kept);
    }

    fn offer(&mut self, passes: &[Pass]) -> Result<()> {
        let fetch = |this: &Self, pass: &Pass| {
            if this.allows(pass) {
                this.target.prefetch_row(pass.row as usize);
            }
        };
        passes.iter().take(ROWS_AHEAD).for_each(|pass| fetch(self, pass));
        for (i, pass) in passes.iter().enumerate() {
            passes.get(i + ROWS_AHEAD).into_iter().for_each(|ahead| fetch(self, ahead));
            // The radius may have fallen since the row passed.
            if !self.allows(pass) {
                continue;
            }
            let query = pass.query as usize;
            let before = self.target.radius(query);
            self.pipeline.work.rows += 1;
            self.target.offer(query, pass.row as usize)?;
            let radius = self.target.radius(query);
            match (radius < before, self.sweeping) {
                (false, _) => {}
                (true, false) => {
                    self.limits[query].set_radius(self.screen, self.metric, radius, self.c)
                }
                (true, true) if self.c > 1.0 => {
                    self.limits[query].tighten(self.screen, self.metric, radius)
                }
                (true, true) => self.read_radius(query),
            }
        }
        Ok(())
    }
}
