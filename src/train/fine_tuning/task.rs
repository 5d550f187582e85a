//! What a Hugging Face checkpoint adds to the training loop.

use std::{
    fs,
    time::{Duration, Instant},
};

use burn::tensor::Device;

use super::{FineTuning, examples::Examples, state};
use crate::{
    Error, ErrorKind, Index,
    catalog::Date,
    models::{
        SERVED_INDEX,
        dropout::random,
        recommender::folder::CATALOG,
        transformer::training::{Engine, Lesson, save_adapter},
    },
    retrieve::{Checkpoint, Precision, Retriever},
    text::Tokenizer,
    train::{
        Dataset, Metrics,
        epochs::{Batch, Stepped, Task},
        eval,
        folder::Folder,
    },
};

/// A GPU is asked for its losses about this often. Until then the host prepares the next steps.
const BETWEEN_READS: Duration = Duration::from_millis(500);
const HISTORY: &str = "history.csv";

pub(super) struct Tuning<'a> {
    pub settings: &'a FineTuning,
    pub model: &'a Checkpoint,
    pub index: &'a Index,
    pub examples: Examples<'a>,
    pub validation: Option<Dataset<'a>>,
    /// The most cases that a validation ranks.
    pub validation_cases: usize,
    /// The log's last day, if it has dates.
    pub last_day: Option<Date>,
    /// The examples in the current epoch's order, once it has begun.
    pub order: Vec<usize>,
    pub device: Device,
    pub engine: Box<dyn Engine>,
    /// See [`Lesson::part_bytes`].
    pub part_bytes: usize,
    /// The steps to take before the next read.
    pub steps_ahead: usize,
}

impl Task for Tuning<'_> {
    /// A loss is the mean over the tokens of the batch's IDs.
    fn learn(&mut self, batches: &[Batch]) -> Result<Vec<f64>, Error> {
        let (&FineTuning { seed, batch_size, .. }, start) = (self.settings, Instant::now());
        for batch in batches.iter().take(self.steps_ahead) {
            if batch.in_epoch == 0 || self.order.is_empty() {
                self.order = self.examples.shuffled(&mut random(seed, "order", batch.epoch));
            }
            let chosen = &self.order[batch.in_epoch * batch_size..];
            let examples = &self.examples.tokens(&chosen[..chosen.len().min(batch_size)])?;
            let (rate, done, part_bytes) = (batch.rate, batch.in_run, self.part_bytes);
            self.engine.learn(&Lesson { examples, rate, done, part_bytes })?;
        }
        let losses = self.engine.losses()?;
        if self.engine.works_ahead() {
            let fitting = BETWEEN_READS.div_duration_f64(start.elapsed()) * losses.len() as f64;
            self.steps_ahead = (fitting as usize).max(1);
        }
        Ok(losses.into_iter().map(f64::from).collect())
    }

    fn checkpoint(&self, note: &str) -> Result<Vec<u8>, Error> {
        state::to_bytes(&*self.engine, note)
    }

    fn restore(&mut self, checkpoint: Vec<u8>) -> Result<(), String> {
        state::restore(&mut *self.engine, &checkpoint)
    }

    fn is_sound(&self) -> Result<bool, Error> {
        Ok(state::is_finite(&*self.engine)?
            && self.engine.loss_of(&self.examples.tokens(&[0])?)?.is_finite())
    }

    fn validate(&mut self) -> Result<Option<Metrics>, Error> {
        // The model that is validated, and then saved, needs the room.
        self.engine.release();
        let Some(data) = self.validation else { return Ok(None) };
        let (model, device) = (self.model_to_validate()?, &self.device);
        let retriever = Retriever::new(model, self.index, device)?;
        eval::validate_on(&retriever, data, self.validation_cases).map(Some)
    }

    fn publish(&self, folder: &Folder) -> Result<(), Error> {
        let (model, engine, path) = (self.model, &*self.engine, &folder.path);
        if !folder.has(SERVED_INDEX) {
            let index = Tokenizer::label_for_folder(self.index, path);
            // The served index may be replaced, and must then still have the IDs that were learned.
            if model.tokenizer().has_semantic_ids(&index) {
                index.save(path.join(CATALOG))?;
            }
            index.save(path.join(SERVED_INDEX))?;
        }
        model.save_options(path, self.index, self.last_day, self.settings.lora.is_some())?;
        match self.settings.lora {
            Some(rank) => save_adapter(engine, &model.network, rank, model.tokenizer(), path),
            None => model.trained_by(engine, Precision::F32, &model.device())?.save(path),
        }
    }

    fn record(&self, stepped: &Stepped, folder: &Folder) -> Result<(), Error> {
        let &Stepped { step, epoch, mean_loss, validation, .. } = stepped;
        let mut text = String::from("step,epoch,loss,recall@10,ndcg@10\n");
        // A run that was killed may have got further than its checkpoint.
        let is_earlier = |line: &&str| {
            line.split(',').next().and_then(|it| it.parse().ok()).is_some_and(|it: usize| it < step)
        };
        for line in fs::read_to_string(folder.path.join(HISTORY))
            .unwrap_or_default()
            .lines()
            .filter(is_earlier)
        {
            text += &format!("{line}\n");
        }
        let figures = validation
            .map_or(",".into(), |it| format!("{:.4},{:.4}", it.recall_at_10, it.ndcg_at_10));
        folder.write(HISTORY, format!("{text}{step},{epoch},{mean_loss:.4},{figures}\n").as_bytes())
    }
}

impl Tuning<'_> {
    /// In the run's precision, or in half precision on a GPU that has no room for f32.
    fn model_to_validate(&self) -> Result<Checkpoint, Error> {
        let has = |precision: &Precision| precision.check(&self.device).is_ok();
        let build = |precision| self.model.trained_by(&*self.engine, precision, &self.device);
        let built = build(Some(self.settings.precision).filter(has).unwrap_or_default());
        match (&built, [Precision::Bf16, Precision::F16].into_iter().find(has)) {
            (Err(error), Some(half)) if error.kind() == ErrorKind::OutOfMemory => build(half),
            _ => built,
        }
    }
}
