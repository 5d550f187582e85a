//! Stochastic beam search (Kool, van Hoof and Welling, 2019): each child gets Gumbel noise, shifted
//! so that the best child's perturbed score is its parent's.

use super::{
    Step,
    gate::Gate,
    rows::{Row, Scan},
};
use crate::kernel::noise::{condition, gumbel, tempered};

impl Step<'_> {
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
                match self.child_logit(row.row, row.children.len(), code) {
                    f32::NEG_INFINITY => {}
                    logit if logit.is_finite() => children.push((slot, logit)),
                    _ => return None,
                }
            }
        }
        let sharpness = self.plan.sharpness;
        let normaliser = tempered(children.iter().map(|child| child.1), sharpness);
        scan.normalisers[row.beam] = normaliser;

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
