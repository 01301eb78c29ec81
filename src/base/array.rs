//! Flat arrays, aligned to a cache line, that live on the heap or in a mapped file alike.

use std::any::Any;
use std::fs::File;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::ptr::NonNull;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable, cast_slice, cast_slice_mut};
use memmap2::{Mmap, MmapMut};

use super::memory::{check_room, out_of_memory};
use super::{Result, require, try_vec};

/// From this size an array gets pages of its own: they can be huge, and go back when it is freed.
const OWN_PAGES: usize = 1 << 20;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, align(64))]
struct Line([u8; 64]);

enum Owned {
    Heap(Vec<Line>),
    Pages(MmapMut),
}

impl Owned {
    #[inline]
    fn bytes(&self) -> &[u8] {
        match self {
            Self::Heap(lines) => cast_slice(lines),
            Self::Pages(pages) => pages,
        }
    }
}

/// An array under construction.
pub struct Buffer<T> {
    owned: Owned,
    len: usize,
    item: PhantomData<T>,
}

impl<T: Pod> Buffer<T> {
    pub fn zeroed(len: usize) -> Result<Self> {
        let bytes = len.saturating_mul(size_of::<T>());
        let owned = if bytes < OWN_PAGES {
            let mut lines = try_vec(bytes.div_ceil(64))?;
            lines.resize(bytes.div_ceil(64), Line::zeroed());
            Owned::Heap(lines)
        } else {
            check_room(bytes)?;
            let pages = MmapMut::map_anon(bytes).map_err(|_| out_of_memory(bytes))?;
            // Only a hint: look-ups in big tables otherwise spend their time on TLB misses.
            #[cfg(target_os = "linux")]
            let _ = pages.advise(memmap2::Advice::HugePage);
            Owned::Pages(pages)
        };
        Ok(Self { owned, len, item: PhantomData })
    }

    pub fn freeze(self) -> Array<T> {
        Array::within(self.owned, |owned| cast_slice(&owned.bytes()[..self.len * size_of::<T>()]))
    }
}

impl<T: Pod> Deref for Buffer<T> {
    type Target = [T];
    #[inline]
    fn deref(&self) -> &[T] {
        cast_slice(&self.owned.bytes()[..self.len * size_of::<T>()])
    }
}

impl<T: Pod> DerefMut for Buffer<T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut [T] {
        let bytes: &mut [u8] = match &mut self.owned {
            Owned::Heap(lines) => cast_slice_mut(lines),
            Owned::Pages(pages) => pages,
        };
        cast_slice_mut(&mut bytes[..self.len * size_of::<T>()])
    }
}

/// An immutable array. Clones and slices share its memory.
#[derive(Clone)]
pub struct Array<T> {
    /// Points into `owner`. Searches read a row at a time, too often to go through the owner.
    items: NonNull<[T]>,
    owner: Arc<dyn Any + Send + Sync>,
}

// SAFETY: an array is a shared slice together with an owner that any thread may drop.
unsafe impl<T: Sync> Send for Array<T> {}
// SAFETY: the same.
unsafe impl<T: Sync> Sync for Array<T> {}

impl<T: Pod> Default for Array<T> {
    fn default() -> Self {
        Self::empty()
    }
}

impl<T: Pod> Array<T> {
    fn within<O: Send + Sync + 'static>(owner: O, items: impl FnOnce(&O) -> &[T]) -> Self {
        let owner = Arc::new(owner);
        Self { items: items(&owner).into(), owner }
    }

    pub fn empty() -> Self {
        Buffer { owned: Owned::Heap(Vec::new()), len: 0, item: PhantomData }.freeze()
    }

    pub fn copy_of(items: &[T]) -> Result<Self> {
        let mut buffer = Buffer::zeroed(items.len())?;
        buffer.copy_from_slice(items);
        Ok(buffer.freeze())
    }

    pub fn from_fn(len: usize, mut item: impl FnMut(usize) -> T) -> Result<Self> {
        let mut buffer = Buffer::zeroed(len)?;
        buffer.iter_mut().enumerate().for_each(|(i, slot)| *slot = item(i));
        Ok(buffer.freeze())
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        Self { items: self[range].into(), owner: self.owner.clone() }
    }

    /// The same bytes as another type, if they are aligned for it and come out even.
    pub fn cast<U: Pod>(&self) -> Option<Array<U>> {
        Some(Array {
            items: bytemuck::try_cast_slice(self).ok()?.into(),
            owner: self.owner.clone(),
        })
    }

    /// Whether the items are in a file, and so take none of the process's own memory.
    pub fn is_mapped(&self) -> bool {
        self.owner.is::<Mmap>()
    }

    pub fn bytes(&self) -> usize {
        size_of_val::<[T]>(self)
    }
}

pub fn mapped(file: &File) -> Result<Array<u8>> {
    // SAFETY: the mapping is read-only, `save` replaces a file and never writes into it, and scratch
    // files are only appended to. The docs tell users that nothing else may write into a mapped file.
    Ok(Array::within(unsafe { Mmap::map(file) }?, |file| file))
}

impl<T: Pod> Deref for Array<T> {
    type Target = [T];
    #[inline]
    fn deref(&self) -> &[T] {
        // SAFETY: `items` was borrowed from `owner`, which is kept alive and never moved or changed.
        unsafe { self.items.as_ref() }
    }
}

/// Runs of items of any length: run `i` is `items[bounds[i]..bounds[i + 1]]`.
#[derive(Clone)]
pub struct Ragged<T> {
    pub(super) bounds: Array<u64>,
    pub(super) items: Array<T>,
}

impl<T: Pod> Ragged<T> {
    pub fn new(bounds: Array<u64>, items: Array<T>) -> Result<Self> {
        let inside = bounds.last().is_some_and(|&end| end <= items.len() as u64);
        require(inside && bounds.is_sorted(), "the bounds of the runs do not fit their items")?;
        Ok(Self { bounds, items })
    }

    pub fn collect<'a>(runs: impl Iterator<Item = &'a [T]> + Clone) -> Result<Self> {
        let (count, total) = runs.clone().fold((0, 0), |(n, sum), run| (n + 1, sum + run.len()));
        let (mut bounds, mut items) = (Buffer::zeroed(count + 1)?, Buffer::zeroed(total)?);
        let mut end = 0;
        for (run, bound) in runs.zip(&mut bounds[1..]) {
            items[end..end + run.len()].copy_from_slice(run);
            end += run.len();
            *bound = end as u64;
        }
        Ok(Self { bounds: bounds.freeze(), items: items.freeze() })
    }

    pub fn count(&self) -> usize {
        self.bounds.len() - 1
    }

    #[inline]
    pub fn get(&self, i: usize) -> &[T] {
        let bounds = &self.bounds[i..i + 2];
        &self.items[bounds[0] as usize..bounds[1] as usize]
    }

    pub fn slice(&self, range: Range<usize>) -> Self {
        Self { bounds: self.bounds.slice(range.start..range.end + 1), items: self.items.clone() }
    }

    pub fn bytes(&self) -> usize {
        self.bounds.bytes() + self.items.bytes()
    }
}
