//! One level of the index and a batch's rules, as the kernels read them.
//!
//! WebGPU promises a kernel eight buffers, of which the scalars take one. So all that belongs to one
//! search is in one buffer, `work`: see [`Workspace`](super::Workspace).

use cubecl::prelude::*;

use super::scalars::{Packed, Step};
use crate::kernel::plan::rule::{self, NONE};

/// The threads in a workgroup. Selection gives each one a bin of its histogram.
pub const UNITS: u32 = 256;

/// Candidates are ranked by an integer cost, lowest first. This one marks an empty slot.
pub const NO_CHILD: u32 = u32::MAX;
/// The cost that reports NaN or +inf. It beats every child, so selection cannot miss it.
pub const FAULT: u32 = 0;

/// The cost of a score of 0.
const ZERO: u32 = 1 << 31;
const FIELDS: u32 = rule::FIELDS as u32;

/// The workgroup's number in its launch. A launch may have more than there is work for.
#[cube]
pub fn workgroup() -> u32 {
    CUBE_POS_Y * CUBE_COUNT_X + CUBE_POS_X
}

/// The bits of a score's magnitude, counted from the middle of the range, sort best first.
#[cube]
pub fn cost_of(score: f32) -> u32 {
    let magnitude = u32::reinterpret(score) & 0x7fff_ffffu32;
    select(score > 0.0f32, ZERO - magnitude, ZERO + magnitude)
}

#[cube]
pub fn score_of(cost: u32) -> f32 {
    let magnitude = f32::reinterpret(max(cost, ZERO) - min(cost, ZERO));
    select(cost > ZERO, 0.0f32 - magnitude, magnitude)
}

#[cube]
pub fn unpack(words: &[u32], packed: &Packed, i: u32) -> u32 {
    let word = words[(i >> packed.word_shift) as usize];
    packed.base + packed.slope * i + ((word >> ((i * packed.width) & 31)) & packed.field_mask)
}

#[derive(CubeLaunch, CubeType)]
pub struct Level {
    pub starts: Box<[u32]>,
    /// A sparse level's tokens. Of a dense one, scoring gets the validity bits here, and selection
    /// the next states.
    pub edges: Box<[u32]>,
}

/// The edge in slot 0 of the node at position `parent`.
#[cube]
pub fn first_edge(step: &Step, level: &Level, parent: u32) -> u32 {
    select(step.stride > 0, parent * step.stride, unpack(&level.starts, &step.starts, parent))
}

/// The model's token for the child in `slot`.
#[cube]
pub fn token_of(step: &Step, level: &Level, work: &[u32], edge: u32, slot: u32) -> u32 {
    let mut code = slot;
    if step.stride == 0 {
        code = unpack(&level.edges, &step.tokens, edge);
    }
    let mut token = code + step.offset;
    if step.at.table != NONE {
        token = work[(step.at.table + code) as usize];
    }
    token
}

/// One of the [`rule`] fields of `query`, or `default` if the batch has no rules.
#[cube]
pub fn rule_of(
    step: &Step,
    work: &[u32],
    query: u32,
    #[comptime] field: usize,
    #[comptime] default: u32,
) -> u32 {
    let mut value = default.runtime();
    if step.at.rules != NONE {
        value = work[(step.at.rules + query * FIELDS) as usize + field];
    }
    value
}
