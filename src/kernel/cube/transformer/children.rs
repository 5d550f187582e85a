//! What a search on the host reads of the logits: each row's log-sum-exp, and its children's.

use cubecl::{
    ir::{ElemType, FloatKind},
    prelude::*,
};

use super::call::current_call;
use crate::kernel::cube::{
    level::{UNITS, workgroup},
    log_sum::LogSum,
    logits::{Quad, add_range},
};

/// A row's highest logit, the sum of `exp(logit - highest)`, and 1 if a logit is NaN or +inf.
pub const NORMALISER_WORDS: usize = 3;
const WORDS: u32 = NORMALISER_WORDS as u32;

/// A workgroup for each output of the current call. `logits` and `quads` are one buffer, whose rows
/// lie `stride` apart. `words` has room for each output's normaliser, which is over the tokens that
/// were scored. Then it has the place of each one's children, and the end of the last's. Each
/// child's token is replaced by its logit.
#[cube(launch, create_dummy_kernel)]
pub fn gather_children(
    stride: u32,
    plan: &[u32],
    logits: &[f32],
    quads: &[Quad],
    words: &mut [u32],
) {
    let (call, row) = (current_call(plan), workgroup());
    if row >= call.outputs {
        terminate!();
    }
    let first = row * stride;
    let mut norm = LogSum::new(1.0f32);
    let (start, end) = (first + call.first_token, first + call.end_token);
    add_range::<f32>(
        &mut norm,
        logits,
        quads,
        start,
        end,
        comptime![ElemType::Float(FloatKind::F32)],
    );
    norm.share();
    if UNIT_POS == 0 {
        let at = (row * WORDS) as usize;
        words[at] = u32::reinterpret(norm.top);
        words[at + 1] = u32::reinterpret(norm.sum);
        words[at + 2] = norm.fault;
    }
    let own = (call.outputs * WORDS + row) as usize;
    for child in range_stepped(words[own] + UNIT_POS, words[own + 1], UNITS) {
        let token = words[child as usize];
        words[child as usize] = u32::reinterpret(logits[(first + token) as usize]);
    }
}
