//! Counts what a piece of work asks of a GPU.

use std::sync::{
    Arc, Mutex, Once, PoisonError,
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

/// Only there can the driver's calls be counted.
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
    WgpuCalls::during(work).reads
}

/// What reaches WGPU, which logs every call. Unlike CubeCL's launches, this counts a graph's replays.
#[derive(Debug, Default)]
pub struct WgpuCalls {
    pub kernels: usize,
    pub workgroups: usize,
    pub uploads: usize,
    pub reads: usize,
    pub new_buffers: usize,
}

impl WgpuCalls {
    pub fn during(work: impl FnOnce()) -> Self {
        static LOG: Log = Log(Mutex::new(Vec::new()));
        static LOGGER: Once = Once::new();
        LOGGER.call_once(|| log::set_logger(&LOG).unwrap());
        log::set_max_level(log::LevelFilter::Trace);
        work();
        log::set_max_level(log::LevelFilter::Off);

        let mut calls = Self::default();
        for line in LOG.0.lock().unwrap().drain(..) {
            if let Some(grid) = line.strip_prefix("ComputePass::dispatch ") {
                calls.kernels += 1;
                calls.workgroups +=
                    serde_json::from_str::<[usize; 3]>(grid).unwrap().iter().product::<usize>();
            }
            calls.uploads += usize::from(line.starts_with("Queue::write_buffer"));
            calls.reads += usize::from(line.starts_with("Buffer::map_async"));
            calls.new_buffers += usize::from(line.starts_with("Device::create_buffer"));
        }
        calls
    }
}

#[derive(Default)]
struct Counter(AtomicUsize);

impl LaunchObserver for Counter {
    fn launched(&self, _: &'static str) {
        self.0.fetch_add(1, Relaxed);
    }
}

struct Log(Mutex<Vec<String>>);

impl log::Log for Log {
    fn enabled(&self, metadata: &log::Metadata) -> bool {
        metadata.target().starts_with("wgpu_core")
    }

    fn log(&self, record: &log::Record) {
        if self.enabled(record.metadata()) {
            self.0.lock().unwrap().push(record.args().to_string());
        }
    }

    fn flush(&self) {}
}
