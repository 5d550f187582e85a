//! What makes an output layer round well. Its error would otherwise be more than all other layers'.
//!
//! Tokens' weights have much in common, and some inputs' weights are far larger than others'. So
//! their mean is taken out and multiplied in floats, and each input's weights are divided by the
//! square root of their spread. That activation is multiplied by the same.

#[derive(Clone)]
pub(super) struct Balance {
    /// Both are by input.
    means: Vec<f32>,
    factors: Vec<f32>,
}

impl Balance {
    /// `weights` are in row-major order.
    pub fn of(weights: &[f32], inputs: usize) -> Self {
        /// Any balance gives the right sums but for rounding, so a sample of the rows will do.
        const SAMPLE: usize = 4096;

        let step = (weights.len() / inputs).div_ceil(SAMPLE).max(1);
        let mut rows: Vec<_> = weights.chunks(inputs).step_by(step).collect();
        // A NaN must spoil only its own output.
        rows.retain(|row| row.iter().all(|weight| weight.is_finite()));
        let (mut means, mut variances) = (vec![0.0; inputs], vec![0.0; inputs]);
        let share = (rows.len() as f32).recip();
        for row in &rows {
            for (mean, weight) in means.iter_mut().zip(*row) {
                *mean += weight * share;
            }
        }
        for row in &rows {
            for ((variance, mean), weight) in variances.iter_mut().zip(&means).zip(*row) {
                *variance += (weight - mean) * (weight - mean) * share;
            }
        }
        // An input whose weights are all alike still needs a factor that can be divided by.
        let least = (1e-4 * variances.iter().sum::<f32>() / inputs as f32).max(f32::MIN_POSITIVE);
        let factors = variances.iter().map(|variance| variance.max(least).sqrt().sqrt()).collect();
        Self { means, factors }
    }

    #[inline(always)]
    pub fn apply_to_weights(&self, weights: &mut [f32]) {
        for ((weight, mean), factor) in weights.iter_mut().zip(&self.means).zip(&self.factors) {
            *weight = (*weight - mean) / factor;
        }
    }

    pub fn restore_weights(&self, weights: &mut [f32]) {
        for ((weight, mean), factor) in weights.iter_mut().zip(&self.means).zip(&self.factors) {
            *weight = *weight * factor + mean;
        }
    }

    /// Gives what the mean adds to each of the row's results.
    pub fn apply_to_activations(&self, row: &mut [f32]) -> f32 {
        let mut shift = 0.0;
        for ((value, mean), factor) in row.iter_mut().zip(&self.means).zip(&self.factors) {
            shift += *value * mean;
            *value *= factor;
        }
        shift
    }
}
