//! What a search costs a GPU, by counting, and what happens when it does not fit.

use std::sync::{
    Arc, PoisonError,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use burn::backend::DispatchDevice;
use burn_static::{
    Backend, BeamSearch, Catalog, PackedMask, Rules, Scoring, device::DeviceError,
    index::IndexBuilder, search::SearchError,
};
use cubecl::{
    launched::LaunchedKernels,
    logging::{LaunchObservation, LaunchObserver},
};

use crate::{
    fake::{constant, random_row},
    paths::{GPU, Path, hits},
};

fn alone_on_each_gpu(test: impl Fn(&Path)) {
    let _alone = GPU.write().unwrap_or_else(PoisonError::into_inner);
    Path::all().filter(|path| path.is_gpu() && path.fused).for_each(|path| test(&path));
}

fn ids(count: u32, vocab: u32) -> Vec<[u32; 4]> {
    (0..count).map(|n| [n % 97 % vocab, n * 7 % vocab, n % 3, n % 2]).collect()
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

#[test]
fn a_step_takes_at_most_three_launches() {
    alone_on_each_gpu(|path| {
        let (index, row) = (path.index(&ids(5000, 512), 512, 2), random_row(0, &[], 512));
        let filter =
            index.filter(&(0..5000).map(|item| item % 3 > 0).collect::<PackedMask>()).unwrap();
        let rules = [Rules::new().filter(&filter).exclude(0..100), Rules::new()];
        let (mut beams, mut counts) =
            (BeamSearch::new(70).start(&index, &rules).unwrap(), Vec::new());
        while let Some(step) = beams.pending() {
            let (logits, launches) = (constant(&row)(step), Arc::new(Counter::default()));
            path.device.sync().unwrap();
            let _observing = LaunchObservation::new(launches.clone());
            beams.step(logits).unwrap();
            path.device.sync().unwrap();
            counts.push(launches.0.load(Relaxed));
        }
        assert_eq!(counts, [2, 3, 2, 2]);
        assert_eq!(hits(beams.finish())[0].len(), 70);
    });
}

#[test]
fn only_a_search_that_can_stop_early_reads_the_device_between_steps() {
    static READS: Counter = Counter(AtomicUsize::new(0));
    alone_on_each_gpu(|path| {
        if path.backend != Backend::Wgpu {
            return;
        }
        log::set_logger(&READS).unwrap();
        log::set_max_level(log::LevelFilter::Trace);
        let (index, row) = (path.index(&ids(5000, 8), 8, 2), random_row(0, &[], 8));
        for (scoring, expected) in [(Scoring::Full, 0), (Scoring::Allowed, 3)] {
            let search = BeamSearch::new(70).scoring(scoring);
            let mut beams = search.start(&index, &[Rules::new().exclude(0..9)]).unwrap();
            READS.0.store(0, Relaxed);
            while let Some(step) = beams.pending() {
                beams.step(constant(&row)(step)).unwrap();
            }
            assert_eq!(READS.0.swap(0, Relaxed), expected, "{scoring:?}");
            assert_eq!(hits(beams.finish())[0].len(), 70);
            assert!(READS.0.load(Relaxed) > 0, "reading the results must count");
        }
        log::set_max_level(log::LevelFilter::Off);
    });
}

#[test]
fn a_new_batch_beam_or_catalogue_launches_the_same_kernels() {
    alone_on_each_gpu(|path| {
        let kernels = |items, vocab: usize, depth, batch, beam| {
            let (index, row) =
                (path.index(&ids(items, vocab as u32), vocab, depth), vec![0.0; vocab]);
            let launched = LaunchedKernels::new();
            hits(BeamSearch::new(beam).run(&constant(&row), &vec![(); batch], &index));
            launched.finish()
        };
        let first = kernels(10, 8, 0, 1, 2);
        assert_eq!(first.len(), 2);
        assert_eq!(kernels(5000, 333, 2, 7, 100), first);
    });
}

#[test]
fn what_does_not_fit_a_buffer_is_refused_with_both_sizes() {
    const VOCAB: usize = 1 << 20;
    alone_on_each_gpu(|path| {
        let DispatchDevice::Cube(device) = path.device.as_dispatch() else { unreachable!() };
        let buffer = device.client().properties().memory.max_page_size as usize;
        let rows = buffer / (4 * VOCAB) + 1;
        let is_refused = |error: &DeviceError| matches!(*error, DeviceError::TooLarge { needed, limit, .. } if (needed, limit) == (rows * 4 * VOCAB, buffer));

        let index = path.index(&[[VOCAB as u32 - 1]], VOCAB, 1);
        let error = BeamSearch::new(1).start(&index, &vec![Rules::new(); rows]).unwrap_err();
        assert!(matches!(&error, SearchError::Device(error) if is_refused(error)), "{error}");

        // A device with larger buffers holds every dense level that can be built.
        if buffer < 1 << 30 {
            let catalog = Catalog::from_ids((0..rows as u32).map(|first| [first, 0])).unwrap();
            let index =
                IndexBuilder::new().vocab_size(VOCAB).dense_depth(2).build(&catalog).unwrap();
            assert!(is_refused(&index.to_device(&path.device).unwrap_err()));
        }
    });
}
