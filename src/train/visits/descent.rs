//! Fitting the scorer of visits: AdamW on the cross-entropy of whether an item was bought.

use bytemuck::Zeroable;
use rand::RngExt;
use rayon::prelude::*;

use super::Example;
use crate::{
    kernel::adamw::BETAS,
    models::{
        dropout::Random,
        recommender::visit::{Correction, FEATURES, Features, HIDDEN, Scorer},
    },
    train::schedule,
};

const BATCH: usize = 4096;
/// A batch is cut into parts of this size, whatever the number of threads, so that sums round alike.
const PART: usize = 512;
const MOST_STEPS: usize = 1000;
/// A small log gets fewer steps, and so stays near the fixed rule.
const MOST_EPOCHS: usize = 8;
const LEARNING_RATE: f64 = 0.03;
const WEIGHT_DECAY: f32 = 0.1;

pub(super) fn fit(examples: &[Example], random: &mut Random) -> Scorer {
    let extreme = |choose: fn(f32, f32) -> f32| {
        let of_feature =
            |at| examples.iter().map(|it| it.features[at]).reduce(choose).unwrap_or(0.0);
        std::array::from_fn(of_feature)
    };
    Scorer {
        corrections: std::array::from_fn(|_| fit_one(examples, random)),
        lowest: extreme(f32::min),
        highest: extreme(f32::max),
    }
}

fn fit_one(examples: &[Example], random: &mut Random) -> Correction {
    let steps = (MOST_EPOCHS * examples.len() / BATCH).min(MOST_STEPS);
    let (mut correction, mut first, mut second) =
        (Correction::zeroed(), Correction::zeroed(), Correction::zeroed());
    if steps == 0 {
        return correction;
    }
    let (scaling, bound) = (Scaling::of(examples), (FEATURES as f32).sqrt().recip());
    correction.input.as_flattened_mut().fill_with(|| random.random_range(-bound..bound));

    for step in 1..=steps {
        let batch = Vec::from_iter((0..BATCH).map(|_| random.random_range(0..examples.len())));
        let of_part =
            |part: &[usize]| gradient(&correction, &scaling, part.iter().map(|&at| &examples[at]));
        let parts: Vec<_> = batch.par_chunks(PART).map(of_part).collect();

        let rate = schedule::rate(LEARNING_RATE, step, steps) as f32;
        let unbiased = BETAS.map(|beta| 1.0 - beta.powi(step as i32));
        let moments = first.weights_mut().iter_mut().zip(second.weights_mut());
        for (at, (weight, (first, second))) in
            correction.weights_mut().iter_mut().zip(moments).enumerate()
        {
            let gradient = parts.iter().map(|part| part.weights()[at]).sum::<f32>() / BATCH as f32;
            *first = BETAS[0] * *first + (1.0 - BETAS[0]) * gradient;
            *second = BETAS[1] * *second + (1.0 - BETAS[1]) * gradient * gradient;
            *weight *= 1.0 - rate * WEIGHT_DECAY;
            *weight -= rate * *first / unbiased[0] / ((*second / unbiased[1]).sqrt() + 1e-8);
        }
    }
    scaling.fold_into(correction)
}

/// The gradient of the summed loss, for each weight of a `correction` that reads scaled features.
fn gradient<'a>(
    correction: &Correction,
    scaling: &Scaling,
    examples: impl Iterator<Item = &'a Example>,
) -> Correction {
    let mut sum = Correction::zeroed();
    for Example { features, is_bought } in examples {
        let scaled = scaling.apply(features);
        let hidden = correction.hidden(&scaled);
        let log_odds = Scorer::rule(features) + correction.amount(&hidden);
        let error = 1.0 / (1.0 + (-log_odds).exp()) - f32::from(*is_bought);

        let mut back = [0.0; HIDDEN];
        for unit in 0..HIDDEN {
            back[unit] = if hidden[unit] > 0.0 { error * correction.output[unit] } else { 0.0 };
            sum.output[unit] += error * hidden[unit];
            sum.input_bias[unit] += back[unit];
        }
        sum.output_bias += error;
        for (sums, feature) in sum.input.iter_mut().zip(scaled) {
            sums.iter_mut().zip(back).for_each(|(sum, back)| *sum += feature * back);
        }
    }
    sum
}

/// Gives each feature a mean of 0 and a deviation of 1, so that one learning rate suits all.
struct Scaling {
    means: Features,
    /// 0 for a feature that never varies, of which nothing can be learned.
    factors: Features,
}

impl Scaling {
    fn of(examples: &[Example]) -> Self {
        let mean = |value: &dyn Fn(&Features) -> f32| {
            let sum: f64 = examples.iter().map(|example| f64::from(value(&example.features))).sum();
            (sum / examples.len() as f64) as f32
        };
        let means: Features = std::array::from_fn(|at| mean(&|features| features[at]));
        let factors = std::array::from_fn(|at| {
            let deviation = mean(&|features| (features[at] - means[at]).powi(2)).sqrt();
            if deviation > 1e-4 { deviation.recip() } else { 0.0 }
        });
        Self { means, factors }
    }

    fn apply(&self, features: &Features) -> Features {
        std::array::from_fn(|at| (features[at] - self.means[at]) * self.factors[at])
    }

    /// The correction that gives for plain features what this one gives for scaled ones.
    fn fold_into(&self, mut correction: Correction) -> Correction {
        for (at, weights) in correction.input.iter_mut().enumerate() {
            for (weight, bias) in weights.iter_mut().zip(&mut correction.input_bias) {
                *weight *= self.factors[at];
                *bias -= *weight * self.means[at];
            }
        }
        correction
    }
}
