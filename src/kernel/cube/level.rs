//! One level of the index and a batch's rules, as both kernels read them.

use cubecl::prelude::*;

use crate::kernel::plan::rule;

/// The units in a cube. Selection gives each one a bin of its histogram.
pub const UNITS: u32 = 256;

/// Candidates are ranked by an integer cost, lowest first. This one marks an empty slot.
pub const NO_CHILD: u32 = u32::MAX;
/// The cost that reports NaN or +inf. It beats every child, so selection cannot miss it.
pub const FAULT: u32 = 0;

/// The cost of a score of 0.
const ZERO: u32 = 1 << 31;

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

/// See [`Packing`](crate::index::packed::Packing).
#[derive(CubeLaunch, CubeType)]
pub struct Packed {
    pub words: Box<[u32]>,
    pub width: u32,
    pub base: u32,
    pub slope: u32,
    pub word_shift: u32,
    pub field_mask: u32,
}

#[cube]
impl Packed {
    pub fn at(&self, i: u32) -> u32 {
        let word = self.words[(i >> self.word_shift) as usize];
        self.base + self.slope * i + ((word >> ((i * self.width) & 31)) & self.field_mask)
    }
}

/// Every size is a run-time value, so that no batch or catalogue needs a kernel of its own.
/// [`Plan`](crate::kernel::plan::Plan) and [`Inputs`](crate::kernel::operands::Inputs) explain the
/// fields. An absent tensor has a stand-in, and a `has_` flag of 0.
#[derive(CubeLaunch, CubeType)]
pub struct Level {
    pub nodes: Box<[u32]>,
    pub starts: Packed,
    pub tokens: Packed,
    pub table: Box<[u32]>,
    pub rules: Box<[u32]>,
    pub has_table: u32,
    pub has_rules: u32,
    pub is_sampling: u32,
    pub has_keys: u32,
    pub beams: u32,
    pub slots: u32,
    pub stride: u32,
    pub first_parent: u32,
    pub offset: u32,
}

#[cube]
impl Level {
    /// The edge in slot 0 of the node at position `parent`.
    pub fn first_edge(&self, parent: u32) -> u32 {
        select(self.stride > 0, parent * self.stride, self.starts.at(parent))
    }

    /// The model's token for the child in `slot`.
    pub fn token(&self, edge: u32, slot: u32) -> u32 {
        let mut code = slot;
        if self.stride == 0 {
            code = self.tokens.at(edge);
        }
        let mut token = code + self.offset;
        if self.has_table == 1 {
            token = self.table[code as usize];
        }
        token
    }

    /// One of a query's [`rule`] fields, or `default` if the batch has no rules.
    pub fn rule(&self, query: u32, #[comptime] field: usize, #[comptime] default: u32) -> u32 {
        let mut value = default.runtime();
        if self.has_rules == 1 {
            value = self.rules[query as usize * FIELDS + field];
        }
        value
    }
}

const FIELDS: usize = rule::FIELDS;
