//! A step of AdamW on the host, in one pass over memory.

use super::{
    simd::{Lanes, Vectorised, dispatch},
    team,
};

/// How much of each moment a step keeps.
pub(crate) const BETAS: [f32; 2] = [0.9, 0.999];
pub(crate) const EPSILON: f32 = 1e-8;
/// The weights of one thread's turn.
const TURN: usize = 1 << 15;
/// Updating one weight, in multiplications of a matmul.
const COST: usize = 32;

#[derive(Clone, Copy)]
pub(crate) struct Step {
    pub rate: f32,
    /// What the weight decay leaves.
    pub kept: f32,
    /// For the moments' start at zero.
    pub corrections: [f32; 2],
}

impl Step {
    /// The one after the `done` before it.
    pub fn new(rate: f64, weight_decay: f64, done: usize) -> Self {
        Self {
            rate: rate as f32,
            kept: (1.0 - rate * weight_decay) as f32,
            corrections: BETAS.map(|beta| 1.0 - beta.powi(done as i32 + 1)),
        }
    }

    /// Takes the weights, their gradients, and the running means of those and of their squares. It
    /// leaves the gradients at zero.
    pub fn take(self, arrays: [&mut [f32]; 4]) {
        let threads = team::threads_for(arrays[0].len() * COST);
        let [weights, gradients, first, second] = arrays.map(|array| array.chunks_mut(TURN));
        let mut turns = Vec::new();
        for ((weights, gradients), (first, second)) in weights.zip(gradients).zip(first.zip(second))
        {
            turns.push(Turn(self, [weights, gradients, first, second]));
        }
        team::run_all(turns, threads, dispatch);
    }
}

struct Turn<'a>(Step, [&'a mut [f32]; 4]);

impl Vectorised for Turn<'_> {
    type Output = ();

    #[inline(always)]
    fn run(self, _: impl Lanes) {
        let Self(Step { rate, kept, corrections }, [weights, gradients, first, second]) = self;
        let moments = first.iter_mut().zip(second);
        for ((weight, gradient), (first, second)) in weights.iter_mut().zip(gradients).zip(moments)
        {
            let gradient = std::mem::take(gradient);
            *first = *first * BETAS[0] + gradient * (1.0 - BETAS[0]);
            *second = *second * BETAS[1] + gradient * gradient * (1.0 - BETAS[1]);
            let spread = (*second / corrections[1]).sqrt() + EPSILON;
            *weight = *weight * kept - *first / corrections[0] / spread * rate;
        }
    }
}
