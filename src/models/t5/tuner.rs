//! Gradient steps on a T5.

use burn::{
    module::Module,
    optim::{AdamWConfig, GradientsParams, ModuleOptimizer},
    tensor::{Tensor, TensorReadError},
};

use super::{T5, config::Config, network::Network};
use crate::models::{tensors::ints, transformer::pattern::Pattern};

/// A T5 in training, with the state of its optimiser.
pub(crate) struct Tuner {
    model: T5,
    network: Network,
    optimizer: ModuleOptimizer,
}

impl Tuner {
    pub fn new(model: &T5) -> Self {
        let optimizer = AdamWConfig::new().with_epsilon(1e-8).with_weight_decay(0.0).init();
        Self { network: model.network.clone().train(), model: model.clone(), optimizer }
    }

    /// One step on the mean cross-entropy per target token, which it returns. A loss that is not
    /// finite changes nothing. The model has checked the tokens, and no sequence is empty.
    pub fn step(
        &mut self,
        inputs: &[&[u32]],
        targets: &[&[u32]],
        learning_rate: f64,
    ) -> Result<f32, TensorReadError> {
        let loss = self.network.teacher_forced(inputs, targets, &self.model.config).mean().neg();
        let value: f32 = loss.clone().try_into_scalar()?;
        if value.is_finite() {
            let gradients = GradientsParams::from_grads(loss.backward(), &self.network);
            self.network = self.optimizer.step(learning_rate, self.network.clone(), gradients);
        }
        Ok(value)
    }

    /// The same loss, without a step.
    pub fn loss(&self, inputs: &[&[u32]], targets: &[&[u32]]) -> Result<f32, TensorReadError> {
        let scores = self.network.valid().teacher_forced(inputs, targets, &self.model.config);
        scores.mean().neg().try_into_scalar()
    }

    /// The model as trained so far.
    pub fn model(&self) -> T5 {
        T5 { network: self.network.valid(), ..self.model.clone() }
    }
}

impl Network {
    /// The log-probability of each token of each target (`[all their tokens]`), given its input
    /// and the tokens before it. Targets are as [`encode`](Self::encode) wants inputs.
    fn teacher_forced(&self, inputs: &[&[u32]], targets: &[&[u32]], config: &Config) -> Tensor<1> {
        let (mut cache, contexts) = self.encode(inputs, config);
        let self_pattern = Pattern::sequences(targets, cache.next_block(), true);
        let mut cross_pattern = Pattern::sequences(targets, cache.next_block(), false);
        for (group, context) in cross_pattern.groups.iter_mut().zip(contexts) {
            group.context = context;
        }
        let mut shifted = Vec::new();
        for target in targets {
            shifted.push(config.start_token());
            shifted.extend(&target[..target.len() - 1]);
        }
        let hidden = self.decode(&shifted, &self_pattern, &cross_pattern, &mut cache, config);

        let logits = self.output_layer().forward(hidden);
        let logits = logits.clone() - logits.detach().max_dim(1);
        let wanted = ints(targets.concat(), &logits.device());
        let chosen = logits.clone().gather(1, wanted.unsqueeze_dim(1));
        (chosen - logits.exp().sum_dim(1).log()).flatten(0, 1)
    }
}
