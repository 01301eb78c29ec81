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
    use std::path::Path;

    /// The first number after `label` at the start of a line.
    fn after(text: &str, label: &str) -> Option<usize> {
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next()?.parse().ok()
    }

    fn number(path: impl AsRef<Path>, label: &str) -> Option<usize> {
        after(&read_to_string(path).ok()?, label)
    }

    /// What one version of cgroups calls things.
    struct Hierarchy {
        /// Its name in `/proc/self/cgroup`, which is also its folder below the mount point.
        controller: &'static str,
        limit: &'static str,
        usage: &'static str,
        /// The page cache, of which the kernel reclaims both lists before it kills a process.
        cache: [&'static str; 2],
    }

    const HIERARCHIES: [Hierarchy; 2] = [
        Hierarchy {
            controller: "",
            limit: "memory.max",
            usage: "memory.current",
            cache: ["inactive_file ", "active_file "],
        },
        Hierarchy {
            controller: "memory",
            limit: "memory.limit_in_bytes",
            usage: "memory.usage_in_bytes",
            cache: ["total_inactive_file ", "total_active_file "],
        },
    ];

    impl Hierarchy {
        fn room(&self, group: &Path) -> Option<usize> {
            // Version 1 spells "no limit" as a huge number, and its statistics are slow to read.
            let limit = number(group.join(self.limit), "").filter(|&bytes| bytes < 1 << 60)?;
            let usage = number(group.join(self.usage), "")?;
            let statistics = read_to_string(group.join("memory.stat")).unwrap_or_default();
            let cache = self.cache.iter().filter_map(|label| after(&statistics, label)).sum();
            Some(limit.saturating_sub(usage.saturating_sub(cache)))
        }
    }

    /// The least room in the process's groups and their ancestors, since each limit holds for all
    /// the groups below it. A container that sees only its own group finds that at the top.
    fn cgroup_room(mount: &Path, membership: &str) -> Option<usize> {
        let room = |hierarchy: &Hierarchy| {
            let own = membership.lines().find_map(|line| {
                let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
                controllers.split(',').any(|name| name == hierarchy.controller).then_some(path)
            });
            let top = mount.join(hierarchy.controller);
            let groups = Path::new(own.unwrap_or("").trim_start_matches('/')).ancestors();
            groups.filter_map(|group| hierarchy.room(&top.join(group))).min()
        };
        HIERARCHIES.iter().filter_map(room).min()
    }

    fn rlimit_room(limit: &str, usage: &str) -> Option<usize> {
        let limit = number("/proc/self/limits", limit)?;
        Some(limit.saturating_sub(number("/proc/self/status", usage)? * 1024))
    }

    /// The least room under the machine's, the container's and the process's limits, where `/proc`
    /// tells.
    pub fn available_memory() -> Option<usize> {
        let membership = read_to_string("/proc/self/cgroup").unwrap_or_default();
        [
            number("/proc/meminfo", "MemAvailable:").map(|kilobytes| kilobytes * 1024),
            cgroup_room(Path::new("/sys/fs/cgroup"), &membership),
            rlimit_room("Max address space", "VmSize:"),
            rlimit_room("Max data size", "VmData:"),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    #[test]
    fn a_limit_on_an_ancestor_holds_and_the_page_cache_counts_as_free() {
        let mount = tempfile::tempdir().unwrap();
        let write = |path: &str, text: &str| {
            let path = mount.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        };
        write("pod/memory.max", "1000\n");
        write("pod/memory.current", "900\n");
        write("pod/memory.stat", "anon 400\ninactive_file 200\nactive_file 300\n");
        write("pod/job/memory.max", "max\n");
        write("pod/job/memory.current", "10\n");
        assert_eq!(cgroup_room(mount.path(), "0::/pod/job\n"), Some(600));
        write("pod/job/memory.max", "50\n");
        assert_eq!(cgroup_room(mount.path(), "0::/pod/job\n"), Some(40));
        assert_eq!(cgroup_room(mount.path(), "0::/other\n"), None);

        write("memory/slurm/memory.limit_in_bytes", "500\n");
        write("memory/slurm/memory.usage_in_bytes", "450\n");
        write("memory/slurm/memory.stat", "active_file 1\ntotal_active_file 100\n");
        assert_eq!(cgroup_room(mount.path(), "4:cpu,memory:/slurm/7\n0::/\n"), Some(150));

        write("memory.max", "70\n");
        write("memory.current", "50\n");
        assert_eq!(cgroup_room(mount.path(), "0::/a/path/of/the/host\n"), Some(20));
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

    /// Counts `bytes` towards the result, and fails if that is then too big.
    pub fn claim(&self, bytes: usize) -> Result<()> {
        let used = self.used.fetch_add(bytes, Relaxed).saturating_add(bytes);
        // Under half, since the result is copied once more on its way out.
        let limit = || available_memory().map_or(usize::MAX, |room| room / 5 * 2);
        let over = used > WORTH_CHECKING && used > *self.limit.get_or_init(limit);
        if over { Err(result_too_big()) } else { Ok(()) }
    }

    #[cold]
    fn grow<T>(&self, items: &mut Vec<T>, more: usize) -> Result<()> {
        self.claim(more.saturating_mul(size_of::<T>()))?;
        items.try_reserve_exact(more).map_err(|_| result_too_big())
    }
}

fn result_too_big() -> Error {
    Error::Memory(
        "the result is too big for the memory that is free: ask fewer queries at a time, use a \
         smaller radius or k, or use count or sample"
            .into(),
    )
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
