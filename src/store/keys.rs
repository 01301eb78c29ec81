//! Finding a segment's rows by id or by label, without a pass over them.

use super::Segment;
use crate::base::{Array, Buffer, Ragged, Result, try_vec};

/// Labels are in the order of this key. Sorting on the checksum is many times faster than on the
/// text, which only breaks ties.
fn label_key(marked: &[u8]) -> (u32, &[u8]) {
    (crc32fast::hash(marked), marked)
}

/// Each label as a 1 and then its text. No label is allocated by itself, which could only abort.
pub(super) fn marked_labels(labels: &[Option<&str>]) -> Result<Ragged<u8>> {
    let total = labels.iter().flatten().map(|text| 1 + text.len()).sum();
    let (mut bounds, mut bytes) = (Buffer::zeroed(labels.len() + 1)?, Buffer::zeroed(total)?);
    let mut end = 0;
    for (label, bound) in labels.iter().zip(&mut bounds[1..]) {
        if let Some(text) = label {
            bytes[end] = 1;
            bytes[end + 1..][..text.len()].copy_from_slice(text.as_bytes());
            end += 1 + text.len();
        }
        *bound = end as u64;
    }
    Ragged::new(bounds.freeze(), bytes.freeze())
}

/// The first number in `from..len` that is not `before`, in steps that double. A near one is found
/// at once, so many look-ups in ascending order cost no more than one pass.
fn gallop(from: usize, len: usize, before: impl Fn(usize) -> bool) -> usize {
    let (mut low, mut step) = (from, 1);
    while low + step <= len && before(low + step - 1) {
        (low, step) = (low + step, 2 * step);
    }
    let mut high = len.min(low + step - 1);
    while low < high {
        let middle = low.midpoint(high);
        (low, high) = if before(middle) { (middle + 1, high) } else { (low, middle) };
    }
    low
}

impl Segment {
    /// Gives labels the order that `rows_labelled` needs, unless they have it.
    pub(super) fn with_label_order(mut self) -> Result<Self> {
        if self.labels.is_none() || self.by_label.len() == self.len() {
            return Ok(self);
        }
        let label = |key: &u64| self.marked_label(*key as u32 as usize);
        let mut keys = try_vec(self.len())?;
        keys.extend(
            (0..self.len() as u64).map(|row| u64::from(label_key(label(&row)).0) << 32 | row),
        );
        keys.sort_unstable();
        for alike in keys.chunk_by_mut(|a, b| a >> 32 == b >> 32) {
            alike.sort_unstable_by_key(|key| (label(key), *key));
        }
        self.by_label = Array::from_fn(keys.len(), |rank| keys[rank] as u32)?;
        Ok(self)
    }

    /// The live rows that have this label.
    pub fn rows_labelled(&self, label: &str) -> impl Iterator<Item = usize> {
        let marked = [&[1], label.as_bytes()].concat();
        let (stored, wanted) = (|row: u32| self.marked_label(row as usize), label_key(&marked));
        let first = self.by_label.partition_point(|&row| label_key(stored(row)) < wanted);
        let same = self.by_label[first..].iter().take_while(move |&&row| stored(row) == marked);
        same.map(|&row| row as usize).filter(|&row| self.is_live(row))
    }

    /// Calls `each` with the live rows that have one of `ids`, which ascend.
    pub fn for_rows_among(&self, ids: &[i64], mut each: impl FnMut(usize)) {
        let own = |rank: usize| self.ids[self.ranked(rank)];
        let (mut rank, mut at) = (0, 0);
        while rank < self.len() && at < ids.len() {
            let (stored, wanted) = (own(rank), ids[at]);
            if stored < wanted {
                rank = gallop(rank + 1, self.len(), |rank| own(rank) < wanted);
            } else if stored > wanted {
                at = gallop(at + 1, ids.len(), |at| ids[at] < stored);
            } else {
                // A removed row may have the id of a live one.
                if self.is_live(self.ranked(rank)) {
                    each(self.ranked(rank));
                }
                rank += 1;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::space::Rows;

    #[test]
    fn galloping_finds_every_boundary() {
        for (from, boundary, len) in (0..20 * 20 * 20).map(|n| (n % 20, n / 20 % 20, n / 400)) {
            if from <= boundary && boundary <= len {
                assert_eq!(gallop(from, len, |at| at < boundary), boundary);
            }
        }
    }

    #[test]
    fn labels_with_one_checksum_are_told_apart() {
        let labels = ["plumless", "buckeroo", "plumless"];
        assert_eq!(label_key(b"\x01plumless").0, label_key(b"\x01buckeroo").0);
        let (rows, ids) = (Rows::from_packed(8, &[0; 3]), Array::copy_of(&[0, 1, 2]));
        let segment = Segment::new(rows.unwrap(), ids.unwrap(), Some(labels.map(Some).into()));
        let found = |label| segment.as_ref().unwrap().rows_labelled(label).collect::<Vec<_>>();
        assert_eq!(
            [found("plumless"), found("buckeroo"), found("")],
            [vec![0, 2], vec![1], vec![]]
        );
    }
}
