//! Randomness that is the same on every backend, and after a resume.

use burn::tensor::Tensor;
use rand::{Rng, SeedableRng};

use crate::models::tensors::floats;

pub(crate) type Random = rand::rngs::Xoshiro256PlusPlus;

/// An independent stream for each `purpose` and `number`.
pub(crate) fn random(seed: u64, purpose: &str, number: usize) -> Random {
    Random::from_seed(*blake3::hash(format!("{seed} {purpose} {number}").as_bytes()).as_bytes())
}

/// Dropout with masks drawn on the host, a byte per element, which is also several times faster
/// than Flex's own sampling.
pub(crate) struct Dropout {
    /// An element is dropped if its byte is below this.
    threshold: u8,
    random: Random,
}

impl Dropout {
    pub fn new(rate: f64, random: Random) -> Self {
        Self { threshold: (rate * 256.0).round() as u8, random }
    }

    pub fn none() -> Self {
        Self::new(0.0, Random::seed_from_u64(0))
    }

    pub fn apply(&mut self, values: Tensor<2>) -> Tensor<2> {
        let (threshold, shape) = (self.threshold, values.dims());
        if threshold == 0 {
            return values;
        }
        let mut bytes = vec![0; shape[0] * shape[1]];
        self.random.fill_bytes(&mut bytes);
        let kept = 256.0 / (256.0 - f32::from(threshold));
        let mask = bytes.iter().map(|&byte| f32::from(u8::from(byte >= threshold)) * kept);
        let mask = floats(mask.collect(), shape, &values.device());
        values * mask
    }
}
