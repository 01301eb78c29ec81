//! Refusing an allocation before the kernel kills the process for it.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{Error, Result};

/// Asking the system costs some 100 microseconds, so smaller needs are only tried.
const WORTH_CHECKING: usize = 16 << 20;

/// Bytes that this process can still take, if the system tells.
pub fn available_memory() -> Option<usize> {
    system::available_memory()
}

#[cfg(any(target_os = "macos", windows))]
mod system {
    use sysinfo::{MemoryRefreshKind, System};

    pub fn available_memory() -> Option<usize> {
        let mut system = System::new();
        system.refresh_memory_specifics(MemoryRefreshKind::nothing().with_ram());
        // A failed call reads as 0.
        usize::try_from(system.available_memory()).ok().filter(|&bytes| bytes > 0)
    }
}

#[cfg(not(any(target_os = "macos", windows)))]
mod system {
    use std::fs::read_to_string;

    /// The first number after `label` at the start of a line of the file.
    fn number(path: &str, label: &str) -> Option<usize> {
        let text = read_to_string(path).ok()?;
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next()?.parse().ok()
    }

    fn cgroup_room(folder: &str, limit: &str, usage: &str, cache: &str) -> Option<usize> {
        let limit = number(&format!("{folder}/{limit}"), "")?;
        let usage = number(&format!("{folder}/{usage}"), "")?;
        let reclaimable = number(&format!("{folder}/memory.stat"), cache).unwrap_or(0);
        Some(limit.saturating_sub(usage.saturating_sub(reclaimable)))
    }

    fn rlimit_room(limit: &str, usage: &str) -> Option<usize> {
        let limit = number("/proc/self/limits", limit)?;
        Some(limit.saturating_sub(number("/proc/self/status", usage)? * 1024))
    }

    /// The least room under the machine's, the container's and the process's limits, where `/proc`
    /// tells.
    pub fn available_memory() -> Option<usize> {
        let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
        let own = groups.lines().find_map(|line| line.strip_prefix("0::")).unwrap_or("");
        let unified =
            |folder: &str| cgroup_room(folder, "memory.max", "memory.current", "inactive_file ");
        [
            number("/proc/meminfo", "MemAvailable:").map(|kilobytes| kilobytes * 1024),
            unified("/sys/fs/cgroup"),
            unified(&format!("/sys/fs/cgroup{own}")),
            cgroup_room(
                "/sys/fs/cgroup/memory",
                "memory.limit_in_bytes",
                "memory.usage_in_bytes",
                "total_inactive_file ",
            ),
            rlimit_room("Max address space", "VmSize:"),
            rlimit_room("Max data size", "VmData:"),
        ]
        .into_iter()
        .flatten()
        .min()
    }
}

pub(super) fn out_of_memory(bytes: usize) -> Error {
    Error::Memory(format!("{} MB are needed, more than the memory that is free", bytes >> 20))
}

pub(super) fn check_room(bytes: usize) -> Result<()> {
    if bytes > WORTH_CHECKING && available_memory().is_some_and(|room| bytes > room) {
        return Err(out_of_memory(bytes));
    }
    Ok(())
}

/// `Vec::with_capacity` that fails with an error where that would abort.
pub fn try_vec<T>(capacity: usize) -> Result<Vec<T>> {
    let bytes = capacity.saturating_mul(size_of::<T>());
    check_room(bytes)?;
    let mut items = Vec::new();
    items.try_reserve_exact(capacity).map_err(|_| out_of_memory(bytes))?;
    Ok(items)
}

/// The memory that the growing result of one call may take, over all its threads.
#[derive(Default)]
pub struct Allowance {
    used: AtomicUsize,
    limit: OnceLock<usize>,
}

impl Allowance {
    #[inline]
    pub fn push<T>(&self, items: &mut Vec<T>, item: T) -> Result<()> {
        if items.len() == items.capacity() {
            self.grow(items, (items.len() / 2).max(16))?;
        }
        items.push(item);
        Ok(())
    }

    pub fn filled<T: Clone>(&self, len: usize, item: T) -> Result<Vec<T>> {
        let mut items = Vec::new();
        self.grow(&mut items, len)?;
        items.resize(len, item);
        Ok(items)
    }

    #[cold]
    fn grow<T>(&self, items: &mut Vec<T>, more: usize) -> Result<()> {
        let bytes = more.saturating_mul(size_of::<T>());
        let used = self.used.fetch_add(bytes, Relaxed).saturating_add(bytes);
        // Under half, since the result is copied once more on its way out.
        let limit = || available_memory().map_or(usize::MAX, |room| room / 5 * 2);
        let over = used > WORTH_CHECKING && used > *self.limit.get_or_init(limit);
        if over || items.try_reserve_exact(more).is_err() {
            return Err(Error::Memory(
                "the result is too big for the memory that is free: ask fewer queries at a time, \
                 use a smaller radius, or use count or sample"
                    .into(),
            ));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[cfg(any(target_os = "linux", target_os = "macos", windows))]
    fn the_system_tells_how_much_memory_is_free() {
        let free = available_memory().expect("a figure");
        assert!(check_room(free / 4).is_ok() && free > WORTH_CHECKING);
        assert!(matches!(check_room(free * 1000), Err(Error::Memory(_))));
    }
}
