//! From an item's features to its chance: a fixed rule, and small networks that correct it.

use bytemuck::{Pod, Zeroable};

use super::features::{FEATURES, Features, OWN_COUNT, RECENT_SALES};

pub(crate) const HIDDEN: usize = 32;

/// It is small and runs once for each item, so it stays on the host.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Scorer {
    /// They are fitted apart, and their mean depends less on the seed than any one of them.
    pub corrections: [Correction; 3],
    /// The range of each feature in training, outside which they would only guess.
    pub lowest: Features,
    pub highest: Features,
}

/// One hidden layer.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub(crate) struct Correction {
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
        2.0 * features[OWN_COUNT] + features[RECENT_SALES] - 7.5
    }

    /// What to add to the rule.
    pub fn correction(&self, features: &Features) -> f32 {
        let known =
            std::array::from_fn(|at| features[at].max(self.lowest[at]).min(self.highest[at]));
        let sum: f32 = self.corrections.iter().map(|it| it.amount(&it.hidden(&known))).sum();
        sum / self.corrections.len() as f32
    }
}

impl Correction {
    pub fn hidden(&self, features: &Features) -> [f32; HIDDEN] {
        let mut hidden = self.input_bias;
        for (weights, feature) in self.input.iter().zip(features) {
            for (sum, weight) in hidden.iter_mut().zip(weights) {
                *sum += feature * weight;
            }
        }
        hidden.map(|sum| sum.max(0.0))
    }

    pub fn amount(&self, hidden: &[f32; HIDDEN]) -> f32 {
        self.output_bias + hidden.iter().zip(&self.output).map(|(a, b)| a * b).sum::<f32>()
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
