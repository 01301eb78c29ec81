//! The order in which each query takes the regions. Only speed depends on it, but for the regions that
//! `Region::is_out_of_reach` leaves out. That test may be given too small a length.

use super::{Search, Site};
use crate::base::Result;
use crate::screen::Target;
use crate::screen::ivf::embedding::{Place, Placed, Role};
use crate::screen::ivf::region::Region;
use crate::space::Row;

/// A round takes the regions whose promise is within this share of the best one's.
const ROUND_WIDTH: f64 = 0.05;
/// But a query that lies in no cluster is about as far from all of them, and the nearest rules out
/// the others. So the first round takes one, and each further round so many times more.
const MORE_CLUSTERS: usize = 4;
/// A query is encoded for each region of a round, so more would take too much memory.
const REGIONS_AT_ONCE: usize = 64;
/// Regions that are tested between two checks for an interrupt.
const TESTS_AT_ONCE: usize = 4096;

/// A region that a query has yet to search.
struct Pending {
    site: usize,
    is_cluster: bool,
    place: Place,
    /// The nearest that its rows can be, as `Embedding::comparable` has it.
    promise: f64,
}

/// A query, ready to be placed in any region.
struct Oriented<'a> {
    row: Row<'a>,
    room: Placed,
    norm: f64,
}

impl Oriented<'_> {
    /// Its place in a region, unless that `is_too_far`. A few coordinates show that of most clusters.
    #[inline]
    fn place_in(&self, region: &Region, is_too_far: impl Fn(Place) -> bool) -> Option<Place> {
        let (embedding, oriented) = (&region.quantizer.embedding, &self.room.coordinates);
        if is_too_far(Place { length: embedding.frame.least_length(oriented), norm: self.norm }) {
            return None;
        }
        let place = match embedding.frame.length_of_oriented(oriented) {
            Some(length) => Place { length, norm: self.norm },
            None => embedding.place(self.row, Role::Query, f64::INFINITY, &mut embedding.room()),
        };
        Some(place).filter(|&place| !is_too_far(place))
    }
}

/// The promise of the last of the `count` most promising clusters.
fn last_cluster(pending: &[Pending], count: usize) -> f64 {
    let promises = pending.iter().filter(|each| each.is_cluster).map(|each| each.promise);
    let mut promises: Vec<_> = promises.collect();
    if promises.len() <= count {
        return f64::INFINITY;
    }
    *promises.select_nth_unstable_by(count - 1, f64::total_cmp).1
}

impl<T: Target> Search<'_, T> {
    pub(super) fn in_rounds(&mut self, sites: &[Site]) -> Result<()> {
        let falls = self.target.nearest().is_some();
        let mut homes = Vec::new();
        if falls && sites.iter().any(|site| site.region.is_cluster()) {
            homes = self.for_each_query(sites, |_, query| home(query, sites))?;
            let taken = homes.iter().enumerate().filter_map(|(query, &home)| Some((query, home?)));
            self.take(sites, taken)?;
        }
        let mut pending = self.for_each_query(sites, |number, query| {
            self.pending(number, query, sites, homes.get(number).copied().flatten())
        })?;
        let mut clusters = 1;
        while pending.iter().any(|pending| !pending.is_empty()) {
            let mut taken = Vec::new();
            for (query, pending) in pending.iter_mut().enumerate() {
                let radius = self.target.radius(query);
                pending.retain(|each| {
                    !sites[each.site].region.is_out_of_reach(self.metric, radius, each.place)
                });
                let best = pending.iter().map(|each| each.promise).fold(f64::INFINITY, f64::min);
                let last = last_cluster(pending, clusters);
                let waits = |each: &Pending| {
                    let is_crowded_out = each.is_cluster && each.promise > last;
                    falls && (is_crowded_out || each.promise > best + ROUND_WIDTH * best.abs())
                };
                let now = pending.extract_if(.., |each| !waits(each));
                taken.extend(now.map(|each| (query, each.site)));
            }
            self.take(sites, taken.into_iter())?;
            clusters = REGIONS_AT_ONCE.min(MORE_CLUSTERS * clusters);
        }
        Ok(())
    }

    /// One round, of pairs of a query and a site. The queries ascend.
    fn take(&mut self, sites: &[Site], taken: impl Iterator<Item = (usize, usize)>) -> Result<()> {
        let mut round: Vec<_> = sites.iter().map(|&site| (site, Vec::new())).collect();
        taken.for_each(|(query, site)| round[site].1.push(query));
        round.retain(|(_, queries)| !queries.is_empty());
        // Unless radii fall, the regions have nothing to tell each other.
        let at_once = if self.target.nearest().is_some() { usize::MAX } else { REGIONS_AT_ONCE };
        while !round.is_empty() {
            self.round(round.drain(..at_once.min(round.len())).collect())?;
        }
        self.target.tighten();
        Ok(())
    }

    fn for_each_query<R>(
        &self,
        sites: &[Site],
        each: impl Fn(usize, &Oriented) -> R,
    ) -> Result<Vec<R>> {
        let any = &sites[0].region.quantizer.embedding;
        let one = |number: usize| {
            if number.is_multiple_of(1 + TESTS_AT_ONCE / sites.len()) {
                self.context.check()?;
            }
            let (row, mut room) = (self.queries.row(number), any.room());
            let norm = any.orient(row, Role::Query, &mut room);
            Ok(each(number, &Oriented { row, room, norm }))
        };
        (0..self.queries.len()).map(one).collect()
    }

    /// The regions that a query's radius reaches, but for its `home`.
    fn pending(
        &self,
        number: usize,
        query: &Oriented,
        sites: &[Site],
        home: Option<usize>,
    ) -> Vec<Pending> {
        let radius = self.target.radius(number);
        // Without a radius, all are reached.
        let mut pending = Vec::with_capacity(if radius == f64::INFINITY { sites.len() } else { 0 });
        for (site, Site { region, .. }) in sites.iter().enumerate() {
            let is_too_far = |place| region.is_out_of_reach(self.metric, radius, place);
            if let Some(place) = query.place_in(region, is_too_far).filter(|_| home != Some(site)) {
                let promise = region.quantizer.embedding.comparable(region.gap(place));
                pending.push(Pending { site, is_cluster: region.is_cluster(), place, promise });
            }
        }
        pending
    }
}

/// A cluster that the query lies in. It goes first, since its radius rules out the others at a glance.
fn home(query: &Oriented, sites: &[Site]) -> Option<usize> {
    sites.iter().position(|Site { region, .. }| {
        region.is_cluster() && query.place_in(region, |place| region.gap(place) > 0.0).is_some()
    })
}
