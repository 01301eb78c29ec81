//! Connected components that many threads join at once, without a lock.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::base::{Result, try_vec};

/// Each member's parent is itself, for a root, or a lower member of its component. Every value that
/// a parent has ever had is one of those, so a stale read can only delay a join, never spoil it.
pub(super) struct UnionFind(Vec<AtomicU32>);

impl UnionFind {
    pub fn new(len: usize) -> Result<Self> {
        let mut parents = try_vec(len)?;
        parents.extend((0..len as u32).map(AtomicU32::new));
        Ok(Self(parents))
    }

    pub fn root(&self, member: usize) -> usize {
        let mut at = member;
        loop {
            let parent = self.0[at].load(Relaxed) as usize;
            let grandparent = self.0[parent].load(Relaxed);
            if grandparent as usize == parent {
                return parent;
            }
            // Path halving.
            self.0[at].store(grandparent, Relaxed);
            at = grandparent as usize;
        }
    }

    pub fn join(&self, a: usize, b: usize) {
        loop {
            let (a, b) = (self.root(a), self.root(b));
            let (low, high) = (a.min(b) as u32, a.max(b) as u32);
            if a == b || self.0[high as usize].compare_exchange(high, low, Relaxed, Relaxed).is_ok()
            {
                return;
            }
        }
    }
}
