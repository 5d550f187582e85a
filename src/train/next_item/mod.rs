//! What the recommender adds to the training loop.

mod batches;
mod claim;
mod refresh;
mod rows;
mod task;

use std::sync::{Arc, OnceLock};

pub(super) use batches::Sequences;
pub(super) use claim::{checkpoint, claim};
use rayon::prelude::*;
pub(super) use refresh::Earlier;

use super::{
    FitOn, Interactions, Metrics, Trainer,
    epochs::{Batch, Plan},
    eval,
    folder::Folder,
    learner::{self, Gradients},
    visits,
};
use crate::{
    Error, Index,
    catalog::Date,
    device::Kernel,
    models::{
        Recommender,
        dropout::{Dropout, Random, random},
        recommender::{
            columns::Columns,
            counts::{Blend, Counts},
            folder::WEIGHTS,
            followers::Followers,
            items::ItemTable,
            loss::{Objective, RowGradients, Weights},
            network::{Network, Shape},
            saved::{Saved, Saving},
            visit::{Scorer, Visits},
        },
    },
};
use batches::Windows;
use rows::Rows;
pub(super) use task::Recommending;

/// A batch is cut into shards of at most so many targets, and at least two, for as many threads.
/// The cut must not depend on the machine, since it decides the dropout and the sampled items.
const SHARD_TARGETS: usize = 512;
/// The network knows what is popular, so the counts favour that less: see [`Followers::count`].
const DAMPING: f32 = 0.25;

pub(super) struct NextItem<'a> {
    pub trainer: Trainer,
    pub catalog: Index,
    pub columns: Columns,
    pub shape: Shape,
    interactions: &'a Interactions,
    /// The items that the weights learn, in this stage or before it.
    stage: FitOn,
    /// Whether this stage validates. Only a stage that starts from nothing does.
    validates: bool,
    sequences: Sequences,
    steps_per_epoch: usize,
    /// The windows of the current epoch, once it has begun.
    windows: Option<Windows>,
    objective: Objective,
    rows: Rows,
    /// From `learn`, for `update_rows`.
    row_gradients: Vec<RowGradients>,
    followers: Arc<Followers>,
    /// As the last validation chose it.
    blend: Blend,
    /// The weights play no part in them, so they are learned once, for the first model that is saved.
    visits: OnceLock<Option<Visits>>,
    /// The scorer of the model that this stage continues from.
    scorer: Option<Scorer>,
    last_day: Option<Date>,
}

/// What one shard of a batch gives.
struct Shard {
    id_loss: f64,
    item_loss: f64,
    targets: usize,
    gradients: Gradients,
    rows: Vec<RowGradients>,
}

impl<'a> NextItem<'a> {
    pub fn new(
        trainer: Trainer,
        interactions: &'a Interactions,
        catalog: Index,
        columns: Columns,
        shape: Shape,
        sequences: Sequences,
        plan: Plan,
    ) -> Self {
        let numbers = &sequences.numbers;
        let objective =
            Objective::new(shape, &catalog, columns.clone(), numbers, &sequences.counts());
        Self {
            rows: Rows::zeros(numbers, shape.width, &objective),
            followers: Arc::new(Followers::count(&sequences.users(), numbers.len(), DAMPING)),
            stage: FitOn::Train,
            validates: true,
            visits: OnceLock::new(),
            scorer: None,
            last_day: interactions.last_day(),
            steps_per_epoch: plan.steps_per_epoch,
            windows: None,
            row_gradients: Vec::new(),
            blend: Blend::OFF,
            trainer,
            catalog,
            columns,
            shape,
            interactions,
            sequences,
            objective,
        }
    }

    /// Makes this a stage that goes on from `saved`, whose settings it keeps.
    pub fn start_from(mut self, saved: Saved, plan: Plan) -> Result<Self, Error> {
        (self.stage, self.validates) = (self.trainer.fit_on, false);
        self.rows.start_from(&saved.items, &self.objective);
        self.scorer = saved.visits.as_ref().map(|visits| visits.scorer);
        // Days that are not on record may be any.
        self.last_day = self.last_day.zip(saved.last_day).map(|(own, earlier)| own.max(earlier));
        self.blend = match &saved.counts {
            Some(counts) => counts.blend,
            None => {
                // The settings must be chosen with counts that lack the validation items.
                let sequences = Sequences::new(self.interactions, &self.catalog, FitOn::Train);
                let items = saved.items.for_items(&sequences.numbers);
                self.with(sequences, plan).with_best_blend(saved.network, items)?.1
            }
        };
        self.blend.borrows = true;
        Ok(self)
    }

    /// A stage of the same run on other sequences, which starts from nothing.
    pub fn with(&self, sequences: Sequences, plan: Plan) -> Self {
        let (trainer, catalog, columns) =
            (self.trainer.clone(), self.catalog.clone(), self.columns.clone());
        Self::new(trainer, self.interactions, catalog, columns, self.shape, sequences, plan)
    }

    /// The model of these weights and of this stage's counts, with the settings that validate best.
    fn with_best_blend(
        &self,
        network: Network,
        items: ItemTable,
    ) -> Result<(Recommender, Blend), Error> {
        let counts = |blend| Counts::new(self.followers.clone(), blend);
        let saved = Saved {
            network,
            items,
            counts: Some(counts(Blend::OFF)),
            visits: None,
            last_day: None,
            fitted_on: FitOn::Train,
            checksum: None,
        };
        let model = Recommender::new(saved, self.shape, &self.catalog, self.columns.clone())?;
        let blend = eval::choose_blend(&model, &self.followers, self.interactions)?;
        let blend = Blend { borrows: true, ..blend };
        Ok((model.with_counts(counts(blend)), blend))
    }

    /// Each stage has its own.
    fn random(&self, purpose: &str, number: usize) -> Random {
        random(self.trainer.seed, &format!("{purpose} {}", self.stage), number)
    }

    /// `number` tells the shard from all others of the stage.
    fn shard(&self, network: &Network, windows: &[&[u32]], number: usize) -> Result<Shard, String> {
        let network = &learner::detached(network);
        let (embeddings, sums) = (&self.rows.items.embeddings, &self.rows.sums);
        let losses = self.objective.losses(
            Weights { network, embeddings, sums },
            windows,
            &mut Dropout::new(self.trainer.dropout, self.random("dropout", number)),
            &mut self.random("items", number),
        )?;
        Ok(Shard {
            id_loss: losses.id,
            item_loss: losses.item,
            targets: losses.targets,
            gradients: Gradients::take(losses.gradients, network),
            rows: losses.rows,
        })
    }

    fn batch_size(&self) -> usize {
        self.sequences.targets().div_ceil(self.steps_per_epoch)
    }

    /// The loss of one batch and its gradients, unless that is not finite.
    fn learn(
        &mut self,
        network: &Network,
        batch: Batch,
    ) -> Result<Option<(f64, Gradients)>, Error> {
        let windows = match self.windows.take().filter(|_| batch.in_epoch > 0) {
            Some(windows) => windows,
            None => {
                self.sequences.windows(self.shape.history, &mut self.random("windows", batch.epoch))
            }
        };
        let chosen = self.sequences.batch(&windows, batch.in_epoch, self.steps_per_epoch);
        let count = self.batch_size().div_ceil(SHARD_TARGETS).max(2);
        let parts = batches::shards(chosen, count);
        let shard =
            |(at, part): (usize, &Vec<_>)| self.shard(network, part, batch.in_run * count + at);
        let shards: Result<Vec<_>, _> =
            match Kernel::for_device(&network.device().without_autodiff()) {
                Kernel::Cpu => parts.par_iter().enumerate().map(shard).collect(),
                _ => parts.iter().enumerate().map(shard).collect(),
            };
        self.windows = Some(windows);

        let (mut id_loss, mut item_loss, mut targets) = (0.0, 0.0, 0);
        let mut gradients = Gradients::default();
        self.row_gradients.clear();
        for shard in shards.map_err(Error::device)? {
            id_loss += shard.id_loss;
            item_loss += shard.item_loss;
            targets += shard.targets;
            gradients.add(shard.gradients);
            self.row_gradients.extend(shard.rows);
        }
        let means = gradients.0.into_iter().map(|sum| Some(sum? / targets as f32));
        let gradients = (id_loss + item_loss).is_finite().then(|| Gradients(means.collect()));
        Ok(gradients.map(|gradients| (id_loss / targets as f64, gradients)))
    }

    fn update_rows(&mut self, batch: Batch) {
        let step = rows::Step::new(batch.rate, self.trainer.weight_decay, batch.in_run);
        self.rows.update(&std::mem::take(&mut self.row_gradients), step, &self.objective);
    }

    /// Takes them out of a checkpoint, and gives the rest of it.
    fn restore_rows(&mut self, checkpoint: &[u8]) -> Result<Vec<u8>, String> {
        let (items, batch_size) = (self.catalog.items().len(), self.batch_size());
        self.rows.restore(checkpoint, &self.objective, items, batch_size)
    }

    fn validate(&mut self, network: &Network) -> Result<Option<Metrics>, Error> {
        if !self.validates {
            return Ok(None);
        }
        let (model, blend) = self.with_best_blend(network.clone(), self.rows.items.clone())?;
        self.blend = blend;
        eval::validate(&model, self.interactions).map(Some)
    }

    fn publish(&self, network: &Network, folder: &Folder) -> Result<(), Error> {
        let (items, followers) = (&self.rows.items, &*self.followers);
        let visits = self.visits.get_or_init(|| {
            let (log, branches, seed) =
                (self.interactions, &self.objective.branches, self.trainer.seed);
            visits::learn(log, &self.catalog, &items.numbers, branches, self.scorer, seed)
        });
        let (blend, visits, last_day) = (self.blend, visits.as_ref(), self.last_day);
        let saving =
            Saving { network, items, followers, blend, visits, last_day, fitted_on: self.stage };
        folder.write(WEIGHTS, &saving.to_bytes(&self.catalog).map_err(Error::device)?)
    }
}
