//! The rows of one region while it is built.

use crate::base::{Result, try_vec};
use crate::space::{Row, Rows};

/// Some of a segment's rows. A *member* is a place in this list.
pub(super) struct Members<'a> {
    pub rows: &'a Rows,
    /// Ascending. `None` for all the rows.
    numbers: Option<Vec<u32>>,
}

impl<'a> Members<'a> {
    pub fn all(rows: &'a Rows) -> Self {
        Self { rows, numbers: None }
    }

    pub fn among(rows: &'a Rows, is_own: impl Fn(usize) -> bool) -> Result<Self> {
        Self::all(rows).only(is_own)
    }

    /// The members that `keep` accepts.
    pub fn only(&self, keep: impl Fn(usize) -> bool) -> Result<Self> {
        let kept = (0..self.len()).filter(|&member| keep(member));
        let count = kept.clone().count();
        if count == self.rows.len() {
            return Ok(Self::all(self.rows));
        }
        let mut numbers = try_vec(count)?;
        numbers.extend(kept.map(|member| self.number(member)));
        Ok(Self { rows: self.rows, numbers: Some(numbers) })
    }

    /// The members at these places, which ascend.
    pub fn some(&self, mut members: Vec<u32>) -> Self {
        members.iter_mut().for_each(|member| *member = self.number(*member as usize));
        Self { rows: self.rows, numbers: Some(members) }
    }

    pub fn len(&self) -> usize {
        self.numbers.as_ref().map_or(self.rows.len(), Vec::len)
    }

    /// The member's row number.
    pub fn number(&self, member: usize) -> u32 {
        self.numbers.as_ref().map_or(member as u32, |numbers| numbers[member])
    }

    /// The inverse of `number`.
    pub fn member(&self, row: u32) -> usize {
        self.numbers.as_ref().map_or(row as usize, |numbers| numbers.partition_point(|&x| x < row))
    }

    pub fn row(&self, member: usize) -> Row<'a> {
        self.rows.row(self.number(member) as usize)
    }
}
