//! A recommender in the training loop: its data, with its network and that one's optimiser.

use super::NextItem;
use crate::{
    Error,
    models::{recommender::network::Network, weights},
    train::{
        Metrics,
        adamw::AdamW,
        epochs::{Batch, Task},
        folder::Folder,
        learner::Learner,
    },
};

pub(in crate::train) struct Recommending<'a> {
    pub data: NextItem<'a>,
    pub learner: Learner<Network>,
}

impl<'a> Recommending<'a> {
    pub fn new(data: NextItem<'a>, network: Network) -> Self {
        Self { data, learner: Learner::new(network) }
    }
}

impl Task for Recommending<'_> {
    fn learn(&mut self, batches: &[Batch]) -> Result<Vec<f64>, Error> {
        let (batch, weight_decay) = (batches[0], self.data.trainer.weight_decay);
        let Some((loss, gradients)) = self.data.learn(&self.learner.network, batch)? else {
            return Ok(vec![f64::NAN]);
        };
        self.learner.update(&AdamW::new(weight_decay), gradients, batch.rate, batch.in_run);
        self.data.update_rows(batch);
        Ok(vec![loss])
    }

    fn checkpoint(&self, note: &str) -> Result<Vec<u8>, Error> {
        weights::to_bytes(&self.learner, note, self.data.rows.arrays()).map_err(Error::device)
    }

    fn restore(&mut self, checkpoint: Vec<u8>) -> Result<(), String> {
        weights::load(&mut self.learner, self.data.restore_rows(&checkpoint)?)
    }

    fn is_sound(&self) -> Result<bool, Error> {
        Ok(self.learner.is_finite()? && self.data.rows.is_finite())
    }

    fn validate(&mut self) -> Result<Option<Metrics>, Error> {
        self.data.validate(&self.learner.network)
    }

    fn publish(&self, folder: &Folder) -> Result<(), Error> {
        self.data.publish(&self.learner.network, folder)
    }
}
