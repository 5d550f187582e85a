//! Counts what a piece of work asks of a GPU.

use std::sync::{
    Arc, Once, PoisonError,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use burn::backend::DispatchDevice;
use burn_static::Backend;
use cubecl::{
    client::Client,
    logging::{LaunchObservation, LaunchObserver},
};

use crate::paths::{GPU, Path};

pub fn alone_on_each_gpu(test: impl Fn(&Path)) {
    let _alone = GPU.write().unwrap_or_else(PoisonError::into_inner);
    Path::all().filter(|path| path.is_gpu() && path.fused).for_each(|path| test(&path));
}

/// Only there can reads be counted.
pub fn alone_on_wgpu(test: impl Fn(&Path)) {
    alone_on_each_gpu(|path| {
        if path.backend == Backend::Wgpu {
            test(path);
        }
    });
}

pub fn client(path: &Path) -> Client {
    let DispatchDevice::Cube(device) = path.device.as_dispatch() else { unreachable!() };
    device.client()
}

pub fn launches(path: &Path, work: impl FnOnce()) -> usize {
    let counter = Arc::new(Counter::default());
    path.device.sync().unwrap();
    let _observing = LaunchObservation::new(counter.clone());
    work();
    path.device.sync().unwrap();
    counter.0.load(Relaxed)
}

/// CubeCL makes the same number of handles for each allocation.
pub fn allocations(path: &Path, work: impl FnOnce()) -> usize {
    let [_, for_one] = [(); 2].map(|()| handles(path, || _ = client(path).empty(1024)));
    handles(path, work).div_ceil(for_one)
}

/// They are numbered, so the gap between two is how many were made in between.
fn handles(path: &Path, work: impl FnOnce()) -> usize {
    let client = client(path);
    let number = || {
        cubecl::server::Handle::new(client.service_id(), burn::tensor::StreamId::current(), 0)
            .memory
            .descriptor()
            .id
            .value
    };
    path.device.sync().unwrap();
    let before = number();
    work();
    path.device.sync().unwrap();
    number() - before - 1
}

/// The copies from a WGPU device to the host.
pub fn reads(work: impl FnOnce()) -> usize {
    static READS: Counter = Counter(AtomicUsize::new(0));
    static LOGGER: Once = Once::new();
    LOGGER.call_once(|| log::set_logger(&READS).unwrap());
    log::set_max_level(log::LevelFilter::Trace);
    READS.0.store(0, Relaxed);
    work();
    log::set_max_level(log::LevelFilter::Off);
    READS.0.load(Relaxed)
}

#[derive(Default)]
struct Counter(AtomicUsize);

impl LaunchObserver for Counter {
    fn launched(&self, _: &'static str) {
        self.0.fetch_add(1, Relaxed);
    }
}

/// WGPU reads a buffer only by mapping it, and logs each time that it does.
impl log::Log for Counter {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("wgpu_core")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata())
            && record.args().to_string().starts_with("Buffer::map_async")
        {
            self.0.fetch_add(1, Relaxed);
        }
    }

    fn flush(&self) {}
}
