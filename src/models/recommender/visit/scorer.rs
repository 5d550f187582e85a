//! From an item's features to its chance: a fixed rule, and a hidden layer that corrects it.

use bytemuck::{Pod, Zeroable};

use super::features::{FEATURES, Features, OWN_COUNT, RECENT_SALES};

pub(crate) const HIDDEN: usize = 32;

/// It is small and runs once for each item, so it stays on the host.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Scorer {
    pub input: [[f32; HIDDEN]; FEATURES],
    pub input_bias: [f32; HIDDEN],
    pub output: [f32; HIDDEN],
    pub output_bias: f32,
}

impl Scorer {
    pub const WEIGHTS: usize = size_of::<Self>() / size_of::<f32>();

    /// The log-odds before any correction, which is all that a log with few returning users can
    /// give: people buy again what they bought, and otherwise what sells.
    pub fn rule(features: &Features) -> f32 {
        2.0 * features[OWN_COUNT] + 0.5 * features[RECENT_SALES] - 6.0
    }

    pub fn hidden(&self, features: &Features) -> [f32; HIDDEN] {
        let mut hidden = self.input_bias;
        for (weights, feature) in self.input.iter().zip(features) {
            for (sum, weight) in hidden.iter_mut().zip(weights) {
                *sum += feature * weight;
            }
        }
        hidden.map(|sum| sum.max(0.0))
    }

    pub fn correction(&self, hidden: &[f32; HIDDEN]) -> f32 {
        self.output_bias + hidden.iter().zip(&self.output).map(|(a, b)| a * b).sum::<f32>()
    }

    pub fn log_prob(&self, features: &Features) -> f32 {
        let log_odds = Self::rule(features) + self.correction(&self.hidden(features));
        log_odds.min(0.0) - (-log_odds.abs()).exp().ln_1p()
    }

    #[cfg(feature = "train")]
    pub fn weights(&self) -> &[f32] {
        bytemuck::cast_slice(std::slice::from_ref(self))
    }

    #[cfg(feature = "train")]
    pub fn weights_mut(&mut self) -> &mut [f32] {
        bytemuck::cast_slice_mut(std::slice::from_mut(self))
    }
}
