//! Fine-tuning a T5 to generate the ID of a query's item.

use std::{
    fs,
    path::{Path, PathBuf},
};

use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::Pairs;
use crate::{
    Index,
    models::t5::{T5, T5Error, Tuner},
    retrieve::Retriever,
    table::excerpt,
};

/// The settings of a run: AdamW on the cross-entropy over the whole vocabulary, as in
/// `transformers`, without dropout or weight decay.
///
/// ```no_run
/// use burn_static::train::{FineTuning, Pairs};
/// use burn_static::{Backend, Index, catalog::ReadOptions, models::t5::T5};
///
/// let model = T5::open("google/flan-t5-small", &Backend::default().device()?)?;
/// let pairs = Pairs::read("questions.csv", "train", &ReadOptions::new())?;
/// let index = Index::open("titles.bsi")?;
/// FineTuning::new().epochs(2).run(&model, &pairs, &index, "tuned", |step| println!("{step:?}"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FineTuning {
    epochs: usize,
    max_steps: usize,
    batch_size: usize,
    learning_rate: f64,
    seed: u64,
}

/// Where a run is, after one of its steps.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FineTuningStep {
    /// The steps done.
    pub step: usize,
    /// The steps of the whole run.
    pub steps: usize,
    /// This step's cross-entropy per token, before its update.
    pub loss: f32,
    /// Whether the model was saved after this step, as at the end of each epoch and of the run.
    pub saved: bool,
}

/// A run did not start, or did not finish. What it last saved stays in its folder.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FineTuningError {
    /// A setting is zero, negative or not finite.
    #[error("the {0} must be a positive number")]
    Setting(&'static str),
    /// The folder has files, which the run might overwrite.
    #[error("{} is not empty: choose another folder, or remove it", .0.display())]
    FolderInUse(PathBuf),
    /// There is nothing to learn from.
    #[error("no pair names an item of the index")]
    NoPairs,
    /// A query is too long, or has a token that the model lacks.
    #[error("query {query}: {cause}")]
    #[non_exhaustive]
    Query {
        /// Its start, in quotes.
        query: String,
        /// What is wrong with it.
        cause: T5Error,
    },
    /// The loss became NaN or infinite.
    #[error("the loss is not finite at step {step}: lower the learning rate")]
    #[non_exhaustive]
    Diverged {
        /// The step, from 1.
        step: usize,
    },
    /// The device failed.
    #[error("the device failed: {0}")]
    Device(String),
    /// The index does not suit the model, or the folder cannot be written.
    #[error(transparent)]
    Model(#[from] T5Error),
}

impl Default for FineTuning {
    fn default() -> Self {
        Self { epochs: 3, max_steps: usize::MAX, batch_size: 32, learning_rate: 5e-4, seed: 0 }
    }
}

impl FineTuning {
    /// 3 epochs in batches of 32, at a learning rate of 0.0005.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets the number of passes over the pairs.
    pub fn epochs(self, epochs: usize) -> Self {
        Self { epochs, ..self }
    }

    /// Ends the run after this many steps, if its epochs last longer.
    pub fn max_steps(self, max_steps: usize) -> Self {
        Self { max_steps, ..self }
    }

    /// Sets the number of pairs in a step.
    pub fn batch_size(self, batch_size: usize) -> Self {
        Self { batch_size, ..self }
    }

    /// Sets the peak learning rate. It rises over the first twentieth of the run, then falls to 0.
    pub fn learning_rate(self, learning_rate: f64) -> Self {
        Self { learning_rate, ..self }
    }

    /// Sets the seed of the pairs' order.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Trains a copy of `model`, and saves it with `index` in `folder`, which must be new or
    /// empty. Pairs whose item is not in the index are skipped.
    pub fn run(
        &self,
        model: &T5,
        pairs: &Pairs,
        index: &Index,
        folder: impl AsRef<Path>,
        mut progress: impl FnMut(FineTuningStep),
    ) -> Result<T5, FineTuningError> {
        self.check()?;
        model.check_index(index)?;
        let (folder, mut examples) = (folder.as_ref(), examples(model, pairs, index)?);
        claim(folder)?;

        let batches = examples.len().div_ceil(self.batch_size);
        let steps = batches.saturating_mul(self.epochs).min(self.max_steps);
        let (mut tuner, mut rng) = (Tuner::new(model), StdRng::seed_from_u64(self.seed));
        for step in 1..=steps {
            let batch = (step - 1) % batches;
            if batch == 0 {
                examples.shuffle(&mut rng);
            }
            let chosen = examples[batch * self.batch_size..].iter().take(self.batch_size);
            let (inputs, targets): (Vec<_>, Vec<_>) = chosen.map(|[a, b]| (&a[..], &b[..])).unzip();
            let failed = |cause| FineTuningError::Device(format!("{cause}"));
            let loss = tuner
                .step(&inputs, &targets, super::schedule::rate(self.learning_rate, step, steps))
                .map_err(failed)?;
            let saved = batch + 1 == batches || step == steps;
            // The last update has not been seen by any loss yet.
            if !loss.is_finite()
                || (saved && !tuner.loss(&inputs, &targets).map_err(failed)?.is_finite())
            {
                return Err(FineTuningError::Diverged { step });
            }
            if saved {
                tuner.model().save(folder)?;
                let path = Retriever::index_path(folder);
                index
                    .save(&path)
                    .map_err(|error| unwritable(&path, std::io::Error::other(error)))?;
            }
            progress(FineTuningStep { step, steps, loss, saved });
        }
        Ok(tuner.model())
    }

    fn check(&self) -> Result<(), FineTuningError> {
        let settings = [
            ("number of epochs", self.epochs > 0),
            ("number of steps", self.max_steps > 0),
            ("batch size", self.batch_size > 0),
            ("learning rate", self.learning_rate > 0.0 && self.learning_rate.is_finite()),
        ];
        let wrong = settings.into_iter().find(|&(_, is_right)| !is_right);
        wrong.map_or(Ok(()), |(name, _)| Err(FineTuningError::Setting(name)))
    }
}

/// The tokens of each query, and of its item's ID.
fn examples(
    model: &T5,
    pairs: &Pairs,
    index: &Index,
) -> Result<Vec<[Vec<u32>; 2]>, FineTuningError> {
    let known = pairs.iter().filter_map(|(query, item)| {
        let id = index.id(index.items().find(item)?)?;
        let refused = |cause| FineTuningError::Query { query: excerpt(query), cause };
        Some(model.encode(query).map(|input| [input, id]).map_err(refused))
    });
    let examples = known.collect::<Result<Vec<_>, _>>()?;
    if examples.is_empty() { Err(FineTuningError::NoPairs) } else { Ok(examples) }
}

/// Finds out before the first step that the folder cannot be used.
fn claim(folder: &Path) -> Result<(), FineTuningError> {
    let entries = fs::create_dir_all(folder).and_then(|()| fs::read_dir(folder));
    if entries.map_err(|cause| unwritable(folder, cause))?.next().is_some() {
        return Err(FineTuningError::FolderInUse(folder.into()));
    }
    tempfile::tempfile_in(folder).map(drop).map_err(|cause| unwritable(folder, cause).into())
}

fn unwritable(path: &Path, cause: std::io::Error) -> T5Error {
    T5Error::Write { path: path.into(), cause }
}
