//! Seeded random IDs, and logits that are made before the clock starts.

use std::{
    cell::{Cell, RefCell, RefMut},
    collections::HashMap,
    rc::Rc,
};

use burn::tensor::{DType, Device, Tensor, TensorData};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use rayon::prelude::*;

use crate::{
    Catalog, Model, ModelError, Step,
    array::Array,
    catalog::{MAX_ID_LENGTH, MAX_ITEMS, MAX_VOCAB_SIZE},
    device::tensors::shared_data,
    search::MAX_BEAM,
};

/// Whatever stopped a measurement.
pub type BenchError = Box<dyn std::error::Error + Send + Sync>;

/// Searches begin with one of this many rows, so that they do not all take the same paths through
/// the index and find them in the cache.
const OPENINGS: usize = 64;

/// The most tokens, and the most logits, that a benchmark makes: 16 GiB of each.
const MAX_VALUES: usize = 1 << 32;

/// The size of a benchmark.
#[derive(Clone, Copy, Debug, serde::Serialize)]
#[expect(missing_docs, reason = "the names are those of the flags")]
pub struct Setting {
    pub items: usize,
    pub length: usize,
    pub vocab: usize,
    pub batch: usize,
    pub beam: usize,
}

/// The paper's setting.
impl Default for Setting {
    fn default() -> Self {
        Self { items: 1_000_000, length: 8, vocab: 2048, batch: 2, beam: 70 }
    }
}

impl Setting {
    /// Uniform random IDs, end to end.
    pub fn tokens(&self) -> Result<Vec<u32>, BenchError> {
        const CHUNK: usize = 1 << 16;
        self.check()?;
        let mut tokens = vec![0; self.items * self.length];
        tokens.par_chunks_mut(CHUNK).enumerate().for_each(|(chunk, tokens)| {
            let mut rng = SmallRng::seed_from_u64(chunk as u64);
            tokens.fill_with(|| rng.random_range(0..self.vocab as u32));
        });
        Ok(tokens)
    }

    /// A catalogue of [`Self::tokens`].
    pub fn catalog(&self) -> Result<Catalog, BenchError> {
        Ok(Catalog::from_flat(self.tokens()?, self.length)?)
    }

    fn check(&self) -> Result<(), BenchError> {
        let rows = self.beam.saturating_mul(self.length).saturating_add(OPENINGS);
        let limits = [
            ("items", self.items, MAX_ITEMS),
            ("length", self.length, MAX_ID_LENGTH),
            ("vocab", self.vocab, MAX_VOCAB_SIZE),
            ("batch", self.batch, u16::MAX.into()),
            ("beam", self.beam, MAX_BEAM),
            ("items x length", self.items.saturating_mul(self.length), MAX_VALUES),
            (
                "the number of logits",
                rows.saturating_mul(self.batch).saturating_mul(self.vocab),
                MAX_VALUES,
            ),
        ];
        match limits.into_iter().find(|&(_, got, most)| !(1..=most).contains(&got)) {
            Some((name, got, most)) => {
                Err(format!("{name} must be from 1 to {most}, got {got}").into())
            }
            None => Ok(()),
        }
    }
}

/// A model that costs nothing: each level has its own random logits, made when first asked for.
pub struct Logits {
    device: Device,
    vocab: usize,
    /// By level, rows and opening.
    made: RefCell<HashMap<[usize; 3], Made>>,
    /// What the latest search asked for.
    latest: RefCell<Vec<[usize; 3]>>,
    searches: Cell<usize>,
}

/// On a CPU backend these are the same memory, since where a copy lies changes its speed.
struct Made {
    tensor: Tensor<2>,
    on_host: Rc<TensorData>,
}

impl Logits {
    /// Logits with `vocab` columns on `device`.
    pub fn new(vocab: usize, device: &Device) -> Self {
        let (made, latest, searches) = Default::default();
        Self { device: device.clone(), vocab, made, latest, searches }
    }

    /// Makes the first level's logits for searches of `batch` queries.
    pub fn prepared(self, batch: usize) -> Self {
        for _ in 0..OPENINGS {
            self.begin();
            self.on_host(0, batch);
        }
        self
    }

    /// Begins a search, with the next opening.
    pub fn begin(&self) {
        self.searches.set(self.searches.get() + 1);
        self.latest.borrow_mut().clear();
    }

    /// Makes the next search begin as the first did.
    pub fn rewind(&self) {
        self.searches.set(0);
    }

    /// `[rows, vocab]`: the current search's logits for a level.
    pub fn on_host(&self, level: usize, rows: usize) -> Rc<TensorData> {
        self.made(self.key(level, rows)).on_host.clone()
    }

    /// The logits that the latest search got, a tensor for each call.
    pub fn latest(&self) -> Vec<Tensor<2>> {
        self.latest.borrow().iter().map(|&key| self.made(key).tensor.clone()).collect()
    }

    fn key(&self, level: usize, rows: usize) -> [usize; 3] {
        [level, rows, if level == 0 { self.searches.get() % OPENINGS } else { 0 }]
    }

    fn made(&self, key @ [level, rows, opening]: [usize; 3]) -> RefMut<'_, Made> {
        let make = || {
            let mut rng = SmallRng::seed_from_u64((1 << 40 | level << 8 | opening) as u64);
            let values = (0..rows * self.vocab).map(|_| rng.random_range(-4f32..4.0));
            let values = Array::from(Vec::from_iter(values));
            let data = || shared_data(&values, [rows, self.vocab], DType::F32);
            let tensor = Tensor::from_data(data(), (&self.device, DType::F32));
            Made { tensor, on_host: Rc::new(data()) }
        };
        RefMut::map(self.made.borrow_mut(), |made| made.entry(key).or_insert_with(make))
    }
}

impl Model<()> for Logits {
    type State = ();

    fn start(&self, _: &[()]) -> Result<(), ModelError> {
        self.begin();
        Ok(())
    }

    fn logits(&self, _: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
        // Every real model asks for these.
        std::hint::black_box((step.tokens(), step.parents()));
        let key = self.key(step.level(), step.rows());
        self.latest.borrow_mut().push(key);
        Ok(self.made(key).tensor.clone())
    }
}
