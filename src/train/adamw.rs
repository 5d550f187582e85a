//! One step of AdamW on one weight.

use burn::{
    optim::{AdamWConfig, AdamWState, AdaptiveMomentumState, Optimizer},
    tensor::Tensor,
};

use crate::kernel::adamw::{BETAS, EPSILON};

pub(super) struct AdamW {
    weight_decay: f32,
}

/// A weight, and the running means of its gradient and of that one's square.
#[derive(Clone)]
pub(super) struct State {
    pub weight: Tensor<1>,
    pub first: Tensor<1>,
    pub second: Tensor<1>,
}

impl AdamW {
    pub fn new(weight_decay: f64) -> Self {
        Self { weight_decay: weight_decay as f32 }
    }

    /// The step after the `done` before it.
    pub fn step(&self, state: State, gradient: Tensor<1>, rate: f64, done: usize) -> State {
        #[cfg(feature = "flex")]
        if crate::models::host::is_host(&gradient.device()) {
            use crate::{kernel::adamw::Step, models::host::Host};

            // One pass over memory, where tensor operations make fourteen.
            let mut arrays = [state.weight, gradient, state.first, state.second].map(Host::take);
            Step::new(rate, self.weight_decay.into(), done)
                .take(arrays.each_mut().map(Host::values_mut));
            let [weight, _, first, second] = arrays.map(Host::into_tensor);
            return State { weight, first, second };
        }
        self.step_with_tensors(state, gradient, rate, done)
    }

    fn step_with_tensors(&self, old: State, gradient: Tensor<1>, rate: f64, done: usize) -> State {
        let config = AdamWConfig::new().with_beta_1(BETAS[0]).with_beta_2(BETAS[1]);
        let optimizer = config.with_epsilon(EPSILON).with_weight_decay(self.weight_decay).build();
        let state =
            AdamWState { momentum: AdaptiveMomentumState::new(done, old.first, old.second) };
        let (weight, state) = optimizer.step(rate, old.weight, gradient, Some(state));
        let moments = state.expect("AdamW has a state after a step").momentum;
        State { weight, first: moments.moment_1, second: moments.moment_2 }
    }
}

#[cfg(all(test, feature = "flex"))]
mod tests {
    use super::*;

    /// More than two threads take at a time.
    const LENGTH: usize = 70_001;

    #[test]
    fn the_fused_step_is_burns() {
        let device = crate::Backend::Flex.device().unwrap();
        let wave = |step: f32| {
            let values = (0..LENGTH).map(|at| (at as f32 * step).sin()).collect();
            crate::models::tensors::floats(values, [LENGTH], &device)
        };
        let optimizer = AdamW::new(0.3);
        let mut ours = State { weight: wave(1.0), first: wave(0.0), second: wave(0.0) };
        let mut burns = ours.clone();
        for done in 0..3 {
            let gradient = wave(0.1 + done as f32);
            ours = optimizer.step(ours, gradient.clone(), 0.01, done);
            burns = optimizer.step_with_tensors(burns, gradient, 0.01, done);
        }
        let values = |it: State| Tensor::cat(vec![it.weight, it.first, it.second], 0);
        let error: f32 = (values(ours) - values(burns)).abs().max().into_scalar();
        assert!(error < 1e-6, "off by {error}");
    }
}
