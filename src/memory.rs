//! The memory budget: what searches, caches and requests may take beside the model and its index.

use std::{
    sync::{Arc, Condvar, LazyLock, Mutex},
    time::Duration,
};

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use crate::lock::lock;

pub(crate) const MIB: usize = 1 << 20;
/// The smallest default budget, so that a machine that is briefly full does not leave the process
/// unable to search for good.
const SMALLEST_DEFAULT: usize = 64 * MIB;

/// The budget's shares, in bytes.
#[derive(Clone, Debug)]
#[cfg_attr(not(feature = "http"), expect(dead_code, reason = "some shares are the server's"))]
pub(crate) struct Budget {
    pub total: usize,
    pub searches: Pool,
    /// The bytes of `searches` that a server's newer model and index keep reserved for good.
    pub growth: usize,
    /// The pool for request bodies, and for answers until they have been sent.
    pub requests: Pool,
    pub connections: usize,
    pub prefix_cache: usize,
    pub filter_cache: usize,
    pub boost_cache: usize,
    pub group_cache: usize,
}

impl Budget {
    /// A budget that no other shares.
    pub fn of(total: usize) -> Self {
        Self::divide(total, Arc::default(), Arc::default())
    }

    /// A budget of most of the memory that the process may still take. All such budgets count each
    /// other's reservations.
    pub fn of_process() -> Self {
        static SEARCHES: LazyLock<Arc<Usage>> = LazyLock::new(Arc::default);
        static REQUESTS: LazyLock<Arc<Usage>> = LazyLock::new(Arc::default);

        // The rest is for stacks, and for what the allocator keeps of freed memory.
        let total = (available() / 5 * 4).max(SMALLEST_DEFAULT);
        Self::divide(total, SEARCHES.clone(), REQUESTS.clone())
    }

    fn divide(total: usize, of_searches: Arc<Usage>, of_requests: Arc<Usage>) -> Self {
        let (requests, connections) = (total / 8, total / 16);
        let prefix_cache = (total / 16).min(256 * MIB);
        let filter_cache = (total / 32).min(256 * MIB);
        let boost_cache = (total / 16).min(1024 * MIB);
        let group_cache = (total / 32).min(512 * MIB);
        let caches = prefix_cache + filter_cache + boost_cache + group_cache;
        let searches = total - requests - connections - caches;
        Self {
            total,
            searches: Pool { capacity: searches, usage: of_searches },
            growth: 0,
            requests: Pool { capacity: requests, usage: of_requests },
            connections,
            prefix_cache,
            filter_cache,
            boost_cache,
            group_cache,
        }
    }

    /// The most bytes that one search may take. The remainder lets small searches run beside it.
    pub fn largest_search(&self) -> usize {
        self.searches.capacity.saturating_sub(self.growth) / 8 * 7
    }
}

/// The bytes that the machine, the cgroup and the process's own limits all still allow.
pub(crate) fn available() -> usize {
    let mut system = System::new();
    system.refresh_memory();
    // A system that does not tell its memory sets no limit.
    let mut room = if system.total_memory() > 0 { system.available_memory() } else { u64::MAX };

    let id = sysinfo::get_current_pid().ok();
    let wanted = ProcessRefreshKind::nothing().with_memory();
    system.refresh_processes_specifics(ProcessesToUpdate::Some(id.as_slice()), false, wanted);
    let own = id.and_then(|id| system.process(id));
    // A container may see its own cgroup only as the root.
    let cgroups = [own.and_then(|process| process.cgroup_limits()), system.cgroup_limits()];
    for cgroup in cgroups.into_iter().flatten() {
        // Its `free_memory` would count cached files as taken.
        room = room.min(cgroup.total_memory.saturating_sub(cgroup.rss));
    }
    #[cfg(target_os = "linux")]
    for resource in [rlimit::Resource::AS, rlimit::Resource::DATA] {
        let mapped = own.map_or(0, |process| process.virtual_memory());
        let limit = resource.get_soft().unwrap_or(rlimit::INFINITY);
        // These count addresses, of which each new thread takes many that it never uses.
        room = room.min(limit.saturating_sub(mapped) / 2);
    }
    usize::try_from(room).unwrap_or(usize::MAX)
}

/// A share of the budget, from which memory is reserved before it is allocated.
#[derive(Clone, Debug)]
pub(crate) struct Pool {
    pub capacity: usize,
    usage: Arc<Usage>,
}

#[derive(Debug, Default)]
struct Usage {
    bytes: Mutex<usize>,
    fell: Condvar,
}

impl Pool {
    #[cfg(any(feature = "http", test))]
    pub fn reserved(&self) -> usize {
        *lock(&self.usage.bytes)
    }

    #[cfg(any(feature = "http", test))]
    pub fn free(&self) -> usize {
        self.capacity.saturating_sub(self.reserved())
    }

    pub fn reserve_nothing(&self) -> Reservation {
        Reservation { pool: self.clone(), bytes: 0 }
    }

    /// Waits until `bytes` are free, unless `gives_up` first.
    pub fn reserve(&self, bytes: usize, gives_up: impl Fn() -> bool) -> Option<Reservation> {
        let mut reservation = self.reserve_nothing();
        while !reservation.grow(bytes) {
            if gives_up() {
                return None;
            }
            drop(self.usage.fell.wait_timeout(lock(&self.usage.bytes), Duration::from_millis(10)));
        }
        Some(reservation)
    }
}

/// Bytes of a pool, which go back to it when this is dropped.
#[derive(Debug)]
pub(crate) struct Reservation {
    pub pool: Pool,
    bytes: usize,
}

impl Reservation {
    #[cfg(feature = "http")]
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Takes `more` bytes if they are free.
    #[must_use]
    pub fn grow(&mut self, more: usize) -> bool {
        let mut reserved = lock(&self.pool.usage.bytes);
        let fits = more <= self.pool.capacity.saturating_sub(*reserved);
        if fits {
            *reserved += more;
            self.bytes += more;
        }
        fits
    }

    /// Gives back all that it has beyond `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let freed = self.bytes.saturating_sub(bytes);
        self.bytes -= freed;
        *lock(&self.pool.usage.bytes) -= freed;
        self.pool.usage.fell.notify_all();
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.shrink_to(0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reservation_waits_for_another_to_end() {
        let pool = Budget::of(1000).searches;
        let first = pool.reserve(pool.capacity - 1, || true).unwrap();
        assert!(pool.reserve(2, || true).is_none());
        std::thread::scope(|scope| {
            let second = scope.spawn(|| pool.reserve(2, || false));
            drop(first);
            let second = second.join().unwrap();
            assert_eq!((second.is_some(), pool.reserved()), (true, 2));
        });
        assert_eq!(pool.free(), pool.capacity);
    }
}
