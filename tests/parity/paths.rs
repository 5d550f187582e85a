//! The ways in which a search can run.

use std::sync::{PoisonError, RwLock};

use burn::tensor::Device;
use burn_static::{
    Backend, Catalog, DeviceIndex, Error, Hit, Index, Ranking, device::Kernel, index::IndexBuilder,
    search::QueryResult,
};

/// A test that counts what a GPU does takes this for writing, to have the GPU to itself.
pub static GPU: RwLock<()> = RwLock::new(());

pub struct Path {
    pub backend: Backend,
    pub device: Device,
    pub fused: bool,
}

impl Path {
    pub fn all() -> impl Iterator<Item = Self> {
        assert!(Backend::compiled().count() > 0, "enable a backend feature");
        Backend::compiled().flat_map(|backend| {
            let device = backend.device().unwrap_or_else(|error| panic!("{error}"));
            [true, false].map(|fused| Self { backend, device: device.clone(), fused })
        })
    }

    /// A CPU's, if there is one.
    pub fn reference() -> Self {
        Self::all().find(|path| !path.is_gpu()).or_else(|| Self::all().next()).unwrap()
    }

    /// For a result of Burn's matmuls: `in_f32` if the device multiplies in that, and not in TF32.
    #[cfg(feature = "train")]
    pub fn model_tolerance(&self, in_f32: f32) -> f32 {
        use burn_static::bench::{has_tensor_cores, model_tolerance};
        match has_tensor_cores(&self.device) {
            true => model_tolerance(burn::tensor::DType::F16),
            false => in_f32,
        }
    }

    pub fn is_gpu(&self) -> bool {
        matches!(self.backend, Backend::Wgpu | Backend::Cuda)
    }

    /// Unoptimised, the portable path is slow, and more so on a software GPU.
    pub fn cases(&self, fused: u64) -> u64 {
        match (self.fused, self.is_gpu()) {
            (true, _) => fused,
            (false, false) => fused.div_ceil(4),
            (false, true) => fused.div_ceil(12),
        }
    }

    pub fn put(&self, index: &Index) -> DeviceIndex {
        let index = index.to_device(&self.device).unwrap();
        assert_eq!(index.kernel(), if self.is_gpu() { Kernel::Gpu } else { Kernel::Cpu });
        if self.fused { index } else { index.portable() }
    }

    pub fn index(
        &self,
        ids: &[impl AsRef<[u32]>],
        vocab: usize,
        dense_depth: usize,
    ) -> DeviceIndex {
        let builder = IndexBuilder::new().vocab_size(vocab).dense_depth(dense_depth);
        self.put(&builder.build(&Catalog::from_ids(ids).unwrap()).unwrap())
    }
}

/// Runs `test` on each path, and names the path in the output of a test that fails.
pub fn on_each_path(test: impl Fn(&Path)) {
    for path in Path::all() {
        let _shared = path.is_gpu().then(|| GPU.read().unwrap_or_else(PoisonError::into_inner));
        println!("on {}, {}", path.backend, if path.fused { "fused" } else { "portable" });
        test(&path);
    }
}

/// Runs `test` on each path, with the index of `ids` all sparse and then as dense as can be.
pub fn on_each_index(ids: &[impl AsRef<[u32]>], vocab: usize, test: impl Fn(&DeviceIndex)) {
    on_each_path(|path| [0, 3].into_iter().for_each(|depth| test(&path.index(ids, vocab, depth))));
}

/// Each query's hits, where none may fail.
pub fn hits(results: Result<Vec<QueryResult>, Error>) -> Vec<Vec<Hit>> {
    results.unwrap().into_iter().map(Result::unwrap).collect()
}

/// Each query's ranking, where none may fail.
pub fn rankings(results: Result<Vec<Result<Ranking, Error>>, Error>) -> Vec<Ranking> {
    results.unwrap().into_iter().map(Result::unwrap).collect()
}

pub fn tokens(hits: &[Hit]) -> Vec<&[u32]> {
    hits.iter().map(Hit::tokens).collect()
}

#[track_caller]
pub fn assert_close(got: f32, expected: f64) {
    assert!((f64::from(got) - expected).abs() < 1e-4, "got {got}, expected {expected}");
}
