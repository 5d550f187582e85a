//! Training a Hugging Face checkpoint to generate the ID of a query's item.

mod examples;
mod manifest;
mod state;
mod task;

use std::path::Path;

use burn::tensor::Device;
use examples::Examples;
use manifest::Manifest;
use task::Tuning;

use super::{
    Dataset, Metrics, Pairs,
    epochs::{Epochs, Plan},
};
use crate::{
    Error, ErrorKind, Index,
    error::within,
    models::transformer::training::{self, Recipe},
    retrieve::{Checkpoint, ModelOptions, Precision},
};

/// Validation ranks one case for this many examples of an epoch, to stay a small part of it.
const EXAMPLES_PER_CASE: usize = 20;
const VALIDATION_CASES: (usize, usize) = (100, 5000);
const HIGHEST_RANK: usize = 1024;

/// Fine-tunes a checkpoint to generate item IDs. It uses AdamW on the cross-entropy over the whole
/// vocabulary, as `transformers` does.
///
/// On one backend and machine, the same data and settings give the same weights, whether or not
/// the run was interrupted.
///
/// ```no_run
/// use burn_static::train::{FineTuning, Pairs};
/// use burn_static::{Backend, Index, catalog::ReadOptions, retrieve::ModelOptions};
///
/// let device = Backend::default().device()?;
/// let model = ModelOptions::new().open_checkpoint("google/flan-t5-small", &device)?;
/// let pairs = Pairs::read("questions.csv", "train", &ReadOptions::new())?;
/// let index = Index::open("titles.bsi")?;
/// FineTuning::new().epochs(2).train(&model, &pairs, &index, "tuned", |step| println!("{step:?}"))?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FineTuning {
    epochs: usize,
    max_steps: usize,
    batch_size: usize,
    learning_rate: Option<f64>,
    embedding_rate: f64,
    dropout: f64,
    weight_decay: f64,
    seed: u64,
    validation: Option<Pairs>,
    patience: Option<usize>,
    lora: Option<usize>,
    precision: Precision,
    device: Option<Device>,
}

/// The progress of a fine-tuning run after one step.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FineTuningStep {
    /// The number of steps done, including any before the run was resumed.
    pub step: usize,
    /// The number of steps in the whole run, unless it [stops early](FineTuning::patience).
    pub steps: usize,
    /// This step's cross-entropy per token, before its update.
    pub loss: f32,
    /// Whether the model was saved after this step. It is saved at the end of each epoch and of the
    /// run, unless an earlier epoch validated better.
    pub saved: bool,
    /// The validation metrics. They are present at the end of each epoch and of the run, if there
    /// is data to validate on.
    pub validation: Option<Metrics>,
}

impl Default for FineTuning {
    fn default() -> Self {
        Self {
            epochs: 3,
            max_steps: usize::MAX,
            batch_size: 32,
            learning_rate: None,
            embedding_rate: 1.0,
            dropout: 0.0,
            weight_decay: 0.0,
            seed: 0,
            validation: None,
            patience: None,
            lora: None,
            precision: Precision::F32,
            device: None,
        }
    }
}

impl FineTuning {
    /// Creates the default settings: 3 epochs in batches of 32, at a learning rate of 0.0005,
    /// without dropout or weight decay.
    pub fn new() -> Self {
        Self::default()
    }

    /// The settings for [`Checkpoint::tiger`]: up to 200 epochs in batches of 256, with a dropout of
    /// 0.1, a weight decay of 0.01, an embedding rate of 10 and a patience of 20.
    pub fn tiger() -> Self {
        Self::new()
            .epochs(200)
            .batch_size(256)
            .dropout(0.1)
            .weight_decay(0.01)
            .embedding_rate(10.0)
            .patience(20)
    }

    /// Sets the number of passes over the data.
    pub fn epochs(self, epochs: usize) -> Self {
        Self { epochs, ..self }
    }

    /// Ends the run after this many steps, if its epochs last longer.
    pub fn max_steps(self, max_steps: usize) -> Self {
        Self { max_steps, ..self }
    }

    /// Sets the number of examples in a step.
    pub fn batch_size(self, batch_size: usize) -> Self {
        Self { batch_size, ..self }
    }

    /// Sets the peak learning rate. It rises over the first twentieth of the run, then falls to 0.
    /// The default is 0.0005, and with [LoRA](Self::lora) 0.002.
    pub fn learning_rate(self, learning_rate: f64) -> Self {
        Self { learning_rate: Some(learning_rate), ..self }
    }

    /// Sets the factor on the learning rate of the embeddings and the output layer. In a new T5
    /// these weights are ten times as large as the others, so they learn slowly at a factor of 1.
    pub fn embedding_rate(self, factor: f64) -> Self {
        Self { embedding_rate: factor, ..self }
    }

    /// Sets the dropout rate, from 0 to 0.9. It applies to the embeddings and to what each layer
    /// adds to the residual stream. A T5 also has dropout inside its layers, as in `transformers`.
    pub fn dropout(self, dropout: f64) -> Self {
        Self { dropout, ..self }
    }

    /// Sets AdamW's weight decay, from 0 to 10.
    pub fn weight_decay(self, weight_decay: f64) -> Self {
        Self { weight_decay, ..self }
    }

    /// Sets the seed of the examples' order and of the dropout.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// Sets the pairs on which the best epoch is chosen, instead of the data's validation split.
    pub fn validation(self, pairs: Pairs) -> Self {
        Self { validation: Some(pairs), ..self }
    }

    /// Ends the run after this many epochs in a row that do not improve on the best validation
    /// result.
    pub fn patience(self, epochs: usize) -> Self {
        Self { patience: Some(epochs), ..self }
    }

    /// Trains only LoRA adapters of this rank, from 1 to 1,024, and the rows of tokens that
    /// [`Checkpoint::with_tokenizer`] has added. The folder then holds a PEFT adapter, which names the
    /// model as its base.
    pub fn lora(self, rank: usize) -> Self {
        Self { lora: Some(rank), ..self }
    }

    /// Sets the type of the operands of matrix multiplications: f32, or bf16 on a GPU. The trained
    /// weights, their gradients and all sums stay in f32.
    pub fn precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// Sets the device to train on, instead of the model's device. If the model is open on Flex and
    /// trains on a GPU, only the copy that is trained takes GPU memory.
    pub fn device(self, device: &Device) -> Self {
        Self { device: Some(device.clone().without_autodiff()), ..self }
    }

    /// Trains a copy of `model` on pairs or a log, and returns the model of the best epoch. That
    /// model is saved in `folder` with its prompt and `index`. Items that the index lacks are
    /// skipped.
    ///
    /// The folder must be new or empty, or hold a run to resume. To resume, the model, data and
    /// settings must be the same, except for the run's length, patience, learning rate and
    /// precision.
    pub fn train<'a>(
        &self,
        model: &Checkpoint,
        data: impl Into<Dataset<'a>>,
        index: &Index,
        folder: impl AsRef<Path>,
        progress: impl FnMut(FineTuningStep),
    ) -> Result<Checkpoint, Error> {
        self.fit(model, data.into(), index, folder.as_ref(), progress)?;
        let options = ModelOptions::new().trusted_prompts(model.trusts_prompts());
        options.open_checkpoint(folder, &model.device())
    }

    /// Runs [`train`](Self::train) without opening the result. With LoRA, opening it takes more
    /// memory than the run.
    #[doc(hidden)]
    pub fn fit(
        &self,
        model: &Checkpoint,
        data: Dataset,
        index: &Index,
        folder: &Path,
        mut progress: impl FnMut(FineTuningStep),
    ) -> Result<(), Error> {
        self.check()?;
        model.check_exact("cannot be trained: open the model in f32")?;
        if self.lora.is_some() && model.network.stored.base.is_none() {
            return Err(Error::input(
                "LoRA needs a whole, saved model as its base, and not an adapter or a new model",
            ));
        }
        model.network.limits.check_index(index, model.tokenizer())?;
        // They may need a download, which must not be what fails after an epoch.
        model.tokenizer().files()?;
        let examples = Examples::new(model, data, index)?;
        let steps_per_epoch = examples.len().div_ceil(self.batch_size);
        let steps = steps_per_epoch.saturating_mul(self.epochs).min(self.max_steps);
        let (learning_rate, patience) = (self.peak_rate(), self.patience);
        let plan = Plan { steps_per_epoch, steps, learning_rate, patience };
        let validation = self.validation_data(model, data, index)?;
        if patience.is_some() && validation.is_none() {
            tracing::warn!("there is nothing to validate on, so the run will not stop early");
        }

        let Self { lora, precision, dropout, weight_decay, embedding_rate, seed, .. } = *self;
        let recipe = Recipe { lora, precision, dropout, weight_decay, embedding_rate, seed };
        let device = self.device.clone().unwrap_or_else(|| model.device());
        let engine = training::engine(&model.network, recipe, &device)?;

        let seen = examples.len().min(steps.saturating_mul(self.batch_size));
        let (fewest, most) = VALIDATION_CASES;
        let mut task = Tuning {
            validation_cases: (seen / EXAMPLES_PER_CASE).clamp(fewest, most),
            last_day: if let Dataset::Log(log) = data { log.last_day() } else { None },
            order: Vec::new(),
            // A power of two seldom changes with what else the machine is doing.
            part_bytes: 1 << engine.free_bytes().max(1).ilog2(),
            steps_ahead: 1,
            settings: self,
            model,
            index,
            examples,
            validation,
            device,
            engine,
        };
        let mut manifest = Manifest::new(&task)?;
        let folder = manifest.claim(folder)?;
        (task.validation_cases, task.part_bytes) = (manifest.validation_cases, manifest.part_bytes);

        let mut epochs = Epochs::new(task, plan, folder)?;
        loop {
            match epochs.step() {
                Ok(Some(step)) => progress(FineTuningStep {
                    step: step.step,
                    steps,
                    loss: step.loss as f32,
                    saved: step.is_published,
                    validation: step.validation,
                }),
                Ok(None) => return epochs.folder.mark_finished(),
                Err(error) => {
                    manifest::abandon(epochs.folder);
                    return Err(match error.kind() {
                        // There may be no checkpoint to speak of.
                        kind @ ErrorKind::Diverged { step, .. } => Error::new(
                            kind,
                            format!(
                                "the loss is not finite at step {step}: lower the learning rate"
                            ),
                        ),
                        _ => error,
                    });
                }
            }
        }
    }

    fn validation_data<'a>(
        &'a self,
        model: &Checkpoint,
        data: Dataset<'a>,
        index: &Index,
    ) -> Result<Option<Dataset<'a>>, Error> {
        let check = |pairs: &Pairs| {
            if pairs.iter().all(|(_, item)| index.items().find(item).is_none()) {
                return Err(Error::input("no validation pair names an item of the index"));
            }
            examples::check_queries(model, pairs.pairs.iter().collect(), index)
        };
        if let Some(pairs) = &self.validation {
            check(pairs)?;
            return Ok(Some(pairs.into()));
        }
        let Dataset::Pairs(pairs) = data else { return Ok(Some(data)) };
        let Some(own_split) = pairs.validation.as_deref() else { return Ok(None) };
        // Nobody asked for these, so a fault in them must not keep the training rows from use.
        if let Err(fault) = check(own_split) {
            tracing::warn!("the validation rows are not used: {fault}");
            return Ok(None);
        }
        Ok(Some(own_split.into()))
    }

    /// The peak learning rate. LoRA's default is higher because an adapter is a product of two
    /// small matrices, so a step changes its layer less.
    fn peak_rate(&self) -> f64 {
        self.learning_rate.unwrap_or(if self.lora.is_some() { 2e-3 } else { 5e-4 })
    }

    fn check(&self) -> Result<(), Error> {
        let settings = [
            ("number of epochs", self.epochs > 0),
            ("number of steps", self.max_steps > 0),
            ("batch size", self.batch_size > 0),
            ("patience", self.patience != Some(0)),
            ("learning rate", self.peak_rate() > 0.0 && self.peak_rate().is_finite()),
            ("embedding rate", self.embedding_rate > 0.0 && self.embedding_rate.is_finite()),
        ];
        if let Some((name, _)) = settings.into_iter().find(|&(_, is_right)| !is_right) {
            let message = format!("the {name} must be a positive number");
            return Err(Error::new(ErrorKind::Setting, message));
        }
        within("LoRA's rank", self.lora.unwrap_or(1), 1, HIGHEST_RANK)?;
        super::trainer::check_regularisation(self.dropout, self.weight_decay)
    }
}
