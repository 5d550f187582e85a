//! Stochastic beam search (Kool, van Hoof and Welling, 2019): each child gets Gumbel noise, shifted
//! so that the best child's perturbed score is its parent's.

use super::{
    Step,
    rows::{Gate, Row, Scan},
    simd::Normaliser,
};
use crate::kernel::{noise, plan::FLOOR};

impl Step<'_> {
    /// The logit that sampling uses. An only child's is not read.
    pub(super) fn sampling_logit(&self, row: usize, degree: usize, code: u32) -> f32 {
        if degree > 1 { self.logit(row, code) } else { 0.0 }
    }

    /// `None` if a logit was NaN or +inf.
    pub(super) fn sample(
        &self,
        query: usize,
        row: &Row,
        gate: &Gate,
        scan: &mut Scan,
    ) -> Option<()> {
        let mut children = Vec::with_capacity(row.children.len());
        for position in row.children.clone() {
            let code = self.tokens.get(position);
            let slot = self.slot(row, position, code);
            if gate.leaves(row.first_edge + slot) {
                match self.sampling_logit(row.row, row.children.len(), code) {
                    f32::NEG_INFINITY => {}
                    logit if logit.is_finite() => children.push((slot, logit)),
                    _ => return None,
                }
            }
        }
        let sharpness = self.plan.sharpness;
        let shift = children.iter().fold(f32::MIN, |top, child| top.max(child.1));
        let terms = children.iter().map(|child| f64::from(((child.1 - shift) * sharpness).exp()));
        let normaliser = Normaliser { shift, log_sum: terms.sum::<f64>().max(1.0).ln() as f32 };
        scan.normalisers.push((row.beam, normaliser));

        children.retain(|child| gate.follows_prefix(row.first_edge + child.0));
        for (slot, value) in &mut children {
            *value = normaliser.score(row.score, *value, sharpness)
                + gumbel(row.first_edge + *slot, gate.noise);
        }
        let best = children.iter().fold(f32::MIN, |best, child| best.max(child.1));
        let parent = self.inputs.keys.as_ref().map_or(0.0, |keys| keys.at(query, row.beam));
        for (slot, perturbed) in children {
            let number = (row.beam * self.plan.slots) as u32 + slot;
            scan.top.offer(condition(parent, perturbed, best), number);
        }
        Some(())
    }
}

fn gumbel(edge: u32, key: u32) -> f32 {
    let (mut left, mut right) = (edge >> 16, edge & 0xffff);
    for (round, multiplier) in (0..).zip(noise::MULTIPLIERS) {
        let product = ((right ^ (key >> (noise::KEY_STEP * round))) & 0xffff) * multiplier;
        (left, right) = (right, left ^ ((product ^ (product >> 15)) & 0xffff));
    }
    let u = ((left << 7 | right >> 9) as f32 + 0.5) * noise::UNIT;
    let series = u * (1.0 + u * (0.5 + u / 3.0));
    -if u < noise::SERIES_BELOW { series } else { -(1.0 - u).ln() }.ln()
}

/// `-ln(exp(-parent) - exp(-best) + exp(-perturbed))`, in a form that does not overflow.
fn condition(parent: f32, perturbed: f32, best: f32) -> f32 {
    if perturbed >= best {
        return parent;
    }
    let gap = parent - perturbed + (1.0 - (perturbed - best).exp()).max(noise::TINY).ln();
    (parent - gap.max(0.0) - (1.0 + (-gap.abs()).exp()).ln()).max(FLOOR)
}
