//! What a Hugging Face checkpoint adds to the training loop.

use burn::{
    module::{Module, Param},
    tensor::Tensor,
};
use rand::seq::SliceRandom;

use super::{FineTuning, examples::Examples};
use crate::{
    Index,
    catalog::Date,
    models::recommender::folder::CATALOG,
    models::{
        SERVED_INDEX,
        dropout::{Dropout, random},
        transformer::{
            stored::{Stored, Values},
            teacher::{self, Example},
        },
    },
    retrieve::{Checkpoint, Retriever},
    text::Tokenizer,
    train::{
        Dataset, Metrics, TrainError,
        epochs::{Batch, Lesson, Task},
        eval,
        folder::Folder,
        learner::Gradients,
    },
};

/// A batch is computed in parts whose activations take about this much, and their gradients summed.
pub(super) const PART_BYTES: usize = 4 << 30;
/// About how many arrays autodiff keeps for each result of a matmul.
const COPIES: usize = 6;

/// The values of a model's parameters, in the order of their names.
pub(super) type Weights = Vec<Param<Tensor<1>>>;

pub(super) struct Tuning<'a> {
    pub settings: &'a FineTuning,
    pub model: &'a Checkpoint,
    pub index: &'a Index,
    pub examples: Examples<'a>,
    pub validation: Option<Dataset<'a>>,
    /// The most that are ranked.
    pub validation_cases: usize,
    /// Of the log, if it has dates.
    pub last_day: Option<Date>,
    /// The examples in the current epoch's order, once it has begun.
    pub order: Vec<usize>,
    pub part_bytes: usize,
}

pub(super) fn first_weights(model: &Checkpoint) -> Weights {
    let parameters = model.network.stored.parameters.values();
    parameters.map(|it| Param::from_tensor(it.values.flat().autodiff())).collect()
}

impl Task for Tuning<'_> {
    type Weights = Weights;

    /// The loss is the mean over the tokens of the batch's IDs.
    fn learn(&mut self, weights: &Weights, batch: Batch) -> Result<Lesson, TrainError> {
        let &FineTuning { seed, batch_size, dropout, .. } = self.settings;
        if batch.in_epoch == 0 || self.order.is_empty() {
            self.order = (0..self.examples.len()).collect();
            self.order.shuffle(&mut random(seed, "order", batch.epoch));
        }
        let chosen = &self.order[batch.in_epoch * batch_size..];
        let mut examples = self.examples.tokens(&chosen[..chosen.len().min(batch_size)])?;
        // Attention pads the prompts of a part to one length.
        examples.sort_by_key(|example| example.prompt.len());
        let tokens: usize = examples.iter().map(|example| example.id.len()).sum();

        let mut dropout = Dropout::new(dropout, random(seed, "dropout", batch.in_run));
        let (mut loss, mut gradients) = (0.0, Gradients::default());
        for part in parts(&examples, &self.model.network.stored, self.part_bytes) {
            // A backward pass uses up the graph, of which the model's layers are the start.
            let model = self.with(weights)?;
            let share = teacher::summed_loss(&model.network, part, &mut dropout) / tokens as f64;
            loss += scalar(share.clone())?;
            if !loss.is_finite() {
                return Ok(Lesson { loss, gradients: None });
            }
            gradients.add(Gradients::of(share, weights));
        }
        Ok(Lesson { loss, gradients: Some(gradients) })
    }

    fn rate_factors(&self) -> Vec<f64> {
        let parameters = self.model.network.stored.parameters.values();
        let factor = self.settings.embedding_rate;
        parameters.map(|it| if it.token_dim.is_some() { factor } else { 1.0 }).collect()
    }

    fn is_sound(&self, weights: &Weights) -> Result<bool, TrainError> {
        let (model, examples) = (self.with(weights)?, self.examples.tokens(&[0])?);
        let loss = teacher::summed_loss(&model.network, &examples, &mut Dropout::none());
        Ok(scalar(loss)?.is_finite())
    }

    fn validate(&mut self, weights: &Weights) -> Result<Option<Metrics>, TrainError> {
        let Some(data) = self.validation else { return Ok(None) };
        let model = self.with(&weights.valid())?;
        let device = model.device();
        let retriever =
            Retriever::new(model, self.index, &device).map_err(TrainError::execution)?;
        eval::validate_on(&retriever, data, self.validation_cases).map(Some)
    }

    fn publish(&self, weights: &Weights, folder: &Folder) -> Result<(), TrainError> {
        if !folder.has(SERVED_INDEX) {
            let index = Tokenizer::label_for_folder(self.index, &folder.path);
            // The served index may be replaced, and must then still have the IDs that were learned.
            if self.model.tokenizer().has_semantic_ids(&index) {
                index.save(folder.path.join(CATALOG))?;
            }
            index.save(folder.path.join(SERVED_INDEX))?;
        }
        Ok(self.with(&weights.valid())?.save_for(&folder.path, self.index, self.last_day)?)
    }
}

impl Tuning<'_> {
    fn with(&self, weights: &Weights) -> Result<Checkpoint, TrainError> {
        let mut stored = self.model.network.stored.clone();
        for (parameter, weight) in stored.parameters.values_mut().zip(weights) {
            parameter.values = Values::Flat(weight.val());
        }
        Ok(self.model.rebuilt(&stored)?)
    }
}

fn scalar(value: Tensor<1>) -> Result<f64, TrainError> {
    value.try_into_scalar::<f32>().map(f64::from).map_err(TrainError::execution)
}

/// Cuts a batch so that no part's activations pass `most_bytes`, unless one example's do.
fn parts<'a>(examples: &'a [Example], model: &Stored, most_bytes: usize) -> Vec<&'a [Example]> {
    let (mut outputs, mut vocab) = (0, 0);
    for parameter in model.parameters.values() {
        match (parameter.token_dim, &parameter.shape[..]) {
            (Some(dim), shape) => vocab = shape[dim],
            (None, &[rows, _]) => outputs += rows,
            (None, _) => {}
        }
    }
    let (mut parts, mut first, mut bytes) = (Vec::new(), 0, 0);
    for (at, Example { prompt, id }) in examples.iter().enumerate() {
        let floats = (prompt.len() + id.len()) * outputs + id.len() * vocab;
        let own = floats * COPIES * size_of::<f32>();
        if at > first && bytes + own > most_bytes {
            parts.push(&examples[first..at]);
            (first, bytes) = (at, 0);
        }
        bytes += own;
    }
    parts.push(&examples[first..]);
    parts
}

#[cfg(all(test, feature = "flex"))]
mod tests {
    use super::*;
    use crate::{
        Backend, Catalog, models::t5::T5, retrieve::ModelOptions, text::Tokenizer,
        train::Interactions,
    };

    #[test]
    fn a_batch_in_parts_has_the_gradients_of_the_whole() {
        let codes = Catalog::from_items([("a", vec![0]), ("b", vec![1, 0]), ("c", vec![1, 1])]);
        let (tokenizer, catalog, _) = Tokenizer::for_tags().with_codes_of(codes.unwrap()).unwrap();
        let index = &tokenizer.label(Index::build(&catalog).unwrap());
        let model = T5::small(tokenizer, 0, &Backend::Flex.device().unwrap()).unwrap();
        let options = ModelOptions::new().prompt("{{ history | map(attribute='id') | join }}");
        let model = &options.apply_to(&model).unwrap();
        let log = Interactions::from_sequences([["a", "b", "a", "c", "a", "a"]]);

        let [whole, apart] = [PART_BYTES, 0].map(|part_bytes| {
            let examples = Examples::new(model, (&log).into(), index).unwrap();
            let tokens = examples.tokens(&[0, 1, 2]).unwrap();
            let count = parts(&tokens, &model.network.stored, part_bytes).len();
            assert_eq!(count, if part_bytes == 0 { 3 } else { 1 });
            let (settings, order) = (&FineTuning::new(), Vec::new());
            let mut task = Tuning {
                settings,
                model,
                index,
                examples,
                validation: None,
                validation_cases: 0,
                last_day: None,
                order,
                part_bytes,
            };
            let batch = Batch { epoch: 0, in_epoch: 0, in_run: 0 };
            task.learn(&first_weights(model), batch).unwrap()
        });
        assert!((whole.loss - apart.loss).abs() < 1e-5);
        let values = |lesson: Lesson| {
            let Gradients(each) = lesson.gradients.unwrap();
            Tensor::cat(each.into_iter().map(Option::unwrap).collect(), 0)
        };
        let (whole, apart) = (values(whole), values(apart));
        assert!(scalar(whole.clone().abs().max()).unwrap() > 0.01);
        assert!(scalar((whole - apart).abs().max()).unwrap() < 1e-5);
    }
}
