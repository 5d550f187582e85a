//! Runs the network on every shape that it has on a GPU, so that no later search compiles a kernel.

use super::Recommender;
use crate::{Model, ModelError, device::sizes::up_to};

impl Recommender {
    /// For searches of up to `queries`. A single one has all its beams in one call.
    pub(crate) fn meet_every_shape(
        &self,
        queries: usize,
        widest_beam: usize,
    ) -> Result<(), ModelError> {
        let history = self.history(&Vec::from_iter(self.index().items().name(0)));
        let levels = self.index().max_length();
        // The operations on queries and those on rows share no shape, so they grow together.
        for size in up_to(self.rows_per_search().max(queries).max(widest_beam)) {
            let states = self.start(&vec![history.clone(); size.min(queries)])?.states;
            for level in 0..levels {
                self.level_logits(&states, vec![0; size], vec![vec![0; size]; level])?;
            }
        }
        Ok(())
    }
}
