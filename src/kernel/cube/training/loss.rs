//! The cross-entropy, whose gradient takes the place of the logits. A workgroup takes one row.

use cubecl::prelude::*;

use crate::kernel::cube::{
    level::{UNITS, workgroup},
    structs::{Argument, scalars},
    transformer::{NONE, total},
};

scalars! {
    Scoring, ScoringLaunch {
        rows: u32,
        vocab: u32,
        /// The factor on each row's loss.
        weight: u32,
    }
}

/// A row whose target is [`NONE`] has neither loss nor gradient.
#[cube(launch, create_dummy_kernel)]
pub fn cross_entropy(it: &Scoring, targets: &[u32], logits: &mut [f32], losses: &mut [f32]) {
    let row = workgroup();
    if row >= it.rows {
        terminate!();
    }
    let (first, end) = (row * it.vocab, (row + 1) * it.vocab);
    let mut tops = Shared::<[f32]>::new_slice(UNITS as usize);
    let mut top = logits[first as usize];
    for at in range_stepped(first + UNIT_POS, end, UNITS) {
        top = max(top, logits[at as usize]);
    }
    tops[UNIT_POS as usize] = top;
    let target = targets[row as usize];
    let weight = select(target == NONE, 0.0f32, f32::reinterpret(it.weight));
    let place = first + select(target == NONE, 0u32, target);
    let chosen = logits[place as usize];
    sync_cube();
    for other in 0..UNITS {
        top = max(top, tops[other as usize]);
    }
    sync_cube();

    let mut own = 0.0f32;
    for at in range_stepped(first + UNIT_POS, end, UNITS) {
        own += (logits[at as usize] - top).exp();
    }
    let sum = total(own);
    if UNIT_POS == 0 {
        losses[row as usize] = (sum.ln() - (chosen - top)) * weight;
    }
    for at in range_stepped(first + UNIT_POS, end, UNITS) {
        let probability = (logits[at as usize] - top).exp() / sum;
        logits[at as usize] = (probability - select(at == place, 1.0f32, 0.0f32)) * weight;
    }
}
