//! A segment: immutable rows with their ids, labels and tombstones, and what was built on them.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use super::live::LiveRows;
use crate::base::{Array, Buffer, Error, Ragged, Result, intact, require};
use crate::fastscan::FastScan;
use crate::lists::Lists;
use crate::screen::{InvertedFile, Screen};
use crate::space::Rows;
use crate::table::Tables;
use crate::tree::Forest;

/// The planner's estimates, in nanoseconds, by which a query chooses its route.
#[derive(Clone, Copy, Default)]
pub struct Costs {
    /// A scan, for each query of a large batch.
    pub scan: f64,
    /// What a scan costs once more, whatever the size of the batch.
    pub stream: f64,
    /// A typical query's look-up in the tables.
    pub lookup: f64,
    /// Each entry of the probed buckets.
    pub entry: f64,
}

/// Which route the user asked for.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Method {
    #[default]
    Cheapest,
    Tables,
}

/// Rows with their ids and whatever was built on them. A change makes a new segment, which shares
/// the arrays that stay the same.
#[derive(Clone)]
pub struct Segment {
    pub rows: Rows,
    pub ids: Array<i64>,
    /// The rows in order of id; empty if that is their own order.
    pub(super) by_id: Array<u32>,
    /// A 1 and then UTF-8, or nothing for a row without a label.
    pub(super) labels: Option<Ragged<u8>>,
    /// The rows in order of label; empty without labels.
    pub(super) by_label: Array<u32>,
    pub(super) live: LiveRows,
    pub screen: Option<Screen>,
    /// One with more axes, for the exact nearest rows. It changes no answer, and is not saved.
    pub wide_screen: Option<Arc<Screen>>,
    /// For `nearest` at a proved recall.
    pub fast: Option<Arc<FastScan>>,
    pub lists: Option<Lists>,
    pub tables: Vec<Tables>,
    /// In place of tables, for the paper's classes under data-dependent hashing.
    pub forests: Vec<Forest>,
    pub costs: Costs,
    pub method: Method,
}

impl Segment {
    pub fn new(rows: Rows, ids: Array<i64>, labels: Option<Vec<Option<&str>>>) -> Result<Self> {
        let labels = labels.as_deref().map(super::keys::marked_labels);
        let segment = Self::plain(rows, ids, labels.transpose()?)?;
        let mut ranked =
            (0..segment.len()).map(|rank| segment.ids[segment.ranked(rank)]).peekable();
        while let Some(id) = ranked.next() {
            if ranked.peek() == Some(&id) {
                return Err(Error::Invalid(format!("id {id} is given twice")));
            }
        }
        Ok(segment)
    }

    fn plain(rows: Rows, ids: Array<i64>, labels: Option<Ragged<u8>>) -> Result<Self> {
        let live = rows.len();
        require(ids.len() == live, "there must be one id for each row")?;
        require(
            labels.as_ref().is_none_or(|l| l.count() == live),
            "there must be one label a row",
        )?;
        let mut by_id = Buffer::<u32>::zeroed(if ids.is_sorted() { 0 } else { live })?;
        by_id.iter_mut().zip(0..).for_each(|(slot, row)| *slot = row);
        let keys = &*ids;
        by_id.sort_unstable_by_key(|&row| keys[row as usize]);
        Self::bare(rows, ids, by_id.freeze(), labels).with_label_order()
    }

    /// The rows of all `parts` in order, with nothing built on them. Removed rows are dropped, unless
    /// `keep_removed`: then they stay, as removed, and every row keeps its number.
    pub fn merge(parts: &[&Self], keep_removed: bool) -> Result<Self> {
        let first = parts.first().ok_or_else(|| Error::Invalid("nothing to merge".into()))?;
        require(
            parts.iter().all(|part| part.rows.comparable(&first.rows)),
            "the rows differ in kind",
        )?;
        let kept = parts.iter().flat_map(|&part| {
            let rows = (0..part.len()).filter(move |&row| keep_removed || part.is_live(row));
            rows.map(move |row| (part, row))
        });
        let whole = parts.iter().take_while(|part| keep_removed || part.live() == part.len());
        let whole: Vec<_> = whole.map(|part| &part.rows).collect();
        let rows =
            first.rows.gather_after(&whole, kept.clone().map(|(part, row)| part.rows.row(row)))?;
        let mut ids = Buffer::zeroed(rows.len())?;
        ids.iter_mut().zip(kept.clone()).for_each(|(id, (part, row))| *id = part.ids[row]);
        let labelled = parts.iter().any(|part| part.labels.is_some());
        let labels = kept.clone().map(|(part, row)| part.marked_label(row));
        let labels = labelled.then(|| Ragged::collect(labels)).transpose()?;
        let merged = Self::plain(rows, ids.freeze(), labels)?;
        if !keep_removed {
            return Ok(merged);
        }
        merged.without(kept.enumerate().filter(|(_, (part, row))| !part.is_live(*row)).map(|x| x.0))
    }

    /// These rows as a segment of their own, with nothing built on it. None may be removed.
    pub fn span(&self, rows: Range<usize>) -> Result<Self> {
        require(rows.start <= rows.end && rows.end <= self.len(), "no such row")?;
        require(self.live() == self.len(), "a span cannot have removed rows")?;
        let labels = self.labels.as_ref().map(|labels| labels.slice(rows.clone()));
        let (ids, rows) = (self.ids.slice(rows.clone()), self.rows.slice(rows));
        // A slice would keep all the labels and sets, in memory and in a file.
        Self::merge(&[&Self::bare(rows, ids, Array::empty(), labels)], false)
    }

    /// Rows stored, removed ones included.
    pub fn len(&self) -> usize {
        self.ids.len()
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty()
    }

    pub fn live(&self) -> usize {
        self.live.count()
    }

    #[inline]
    pub fn is_live(&self, row: usize) -> bool {
        self.live.contains(row)
    }

    pub fn live_rows(&self) -> impl Iterator<Item = usize> + Clone {
        self.live.iter()
    }

    pub fn live_rows_by_id(&self) -> impl Iterator<Item = usize> {
        (0..self.len()).map(|rank| self.ranked(rank)).filter(|&row| self.is_live(row))
    }

    #[inline]
    pub(super) fn ranked(&self, rank: usize) -> usize {
        self.by_id.get(rank).map_or(rank, |&row| row as usize)
    }

    /// The live row with this id. Removed rows may have it too.
    pub fn find(&self, id: i64) -> Option<usize> {
        let ids = &*self.ids;
        let first = if self.by_id.is_empty() {
            ids.partition_point(|&other| other < id)
        } else {
            self.by_id.partition_point(|&row| ids[row as usize] < id)
        };
        let rows = (first..ids.len()).map(|rank| self.ranked(rank));
        rows.take_while(|&row| ids[row] == id).find(|&row| self.is_live(row))
    }

    pub(super) fn marked_label(&self, row: usize) -> &[u8] {
        self.labels.as_ref().map_or(&[], |labels| labels.get(row))
    }

    pub fn label(&self, row: usize) -> Option<&[u8]> {
        self.marked_label(row).get(1..)
    }

    pub fn without(&self, rows: impl Iterator<Item = usize>) -> Result<Self> {
        Ok(Self { live: self.live.without(rows)?, ..self.clone() })
    }

    /// Removes every row but `rows`, which must be live.
    pub fn only(&self, rows: impl Iterator<Item = usize>) -> Result<Self> {
        self.keeping(|keep| rows.for_each(keep))
    }

    /// Removes every row but those with these ids, which ascend.
    pub fn only_ids(&self, ids: &[i64]) -> Result<Self> {
        self.keeping(|keep| self.for_rows_among(ids, keep))
    }

    fn keeping(&self, choose: impl FnOnce(&mut dyn FnMut(usize))) -> Result<Self> {
        Ok(Self { live: LiveRows::chosen(self.len(), choose)?, ..self.clone() })
    }

    /// The rows with their ids and labels.
    pub fn stored_bytes(&self) -> usize {
        let orders = self.by_id.bytes() + self.by_label.bytes();
        self.rows.bytes()
            + self.ids.bytes()
            + self.labels.as_ref().map_or(0, Ragged::bytes)
            + orders
    }

    /// What was built beside the rows.
    pub fn built_bytes(&self) -> usize {
        let others =
            self.screen.iter().map(Screen::bytes).chain(self.lists.iter().map(Lists::bytes));
        let forests = self.forests.iter().map(Forest::bytes);
        let others = others.chain(self.wide_screen.as_deref().map(Screen::bytes));
        let others = others.chain(self.fast.as_deref().map(FastScan::bytes));
        others.chain(self.tables.iter().map(Tables::bytes)).chain(forests).sum()
    }

    pub fn inverted_file(&self) -> Option<&InvertedFile> {
        if let Some(Screen::Ivf(file)) = &self.screen { Some(file) } else { None }
    }

    /// As `Screen::order`, if there is a screen.
    pub fn screen_order(&self) -> Result<Option<Cow<'_, [u32]>>> {
        self.screen.as_ref().map(Screen::order).transpose()
    }

    pub fn with_lists(&self, lists: Lists) -> Self {
        Self { lists: Some(lists), ..self.clone() }
    }

    /// A segment with nothing built on it, from the arrays of a file, which may be crafted.
    pub(super) fn restored(
        rows: Rows,
        ids: Array<i64>,
        by_id: Array<u32>,
        labels: Option<Ragged<u8>>,
        tombstones: Array<u64>,
    ) -> Result<Self> {
        let len = rows.len();
        let ranked =
            [0, len].contains(&by_id.len()) && by_id.iter().all(|&row| (row as usize) < len);
        intact(ids.len() == len && ranked, "ids")?;
        intact([0, len.div_ceil(64)].contains(&tombstones.len()), "tombstones")?;
        intact(labels.as_ref().is_none_or(|labels| labels.count() == len), "labels")?;
        Ok(Self { live: LiveRows::new(len, tombstones), ..Self::bare(rows, ids, by_id, labels) })
    }

    fn bare(rows: Rows, ids: Array<i64>, by_id: Array<u32>, labels: Option<Ragged<u8>>) -> Self {
        Self {
            live: LiveRows::all(rows.len()),
            rows,
            ids,
            by_id,
            labels,
            by_label: Array::empty(),
            screen: None,
            wide_screen: None,
            fast: None,
            lists: None,
            tables: Vec::new(),
            forests: Vec::new(),
            costs: Costs::default(),
            method: Method::default(),
        }
    }
}
