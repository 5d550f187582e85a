//! Looks up each beam's children, and which of them the query's rules leave.

use burn::tensor::{Bool, Int, Tensor};

use crate::{
    device::tensors::{bit_of, columns, from_bits, take, unpack},
    kernel::{
        Inputs,
        plan::{Plan, rule},
    },
};

/// All `[rows, slots]`, unless stated.
pub(super) struct Children {
    /// Each slot's edge, and a valid one where the slot has no child.
    pub edges: Tensor<2, Int>,
    /// The model's token.
    pub tokens: Tensor<2, Int>,
    /// Whether the slot holds a child of a live beam.
    pub exists: Tensor<2, Bool>,
    /// Whether it also passes the filter, the exclusions and the allow list.
    pub left: Tensor<2, Bool>,
    /// Whether it also follows the prefix.
    pub open: Tensor<2, Bool>,
    /// The best boost at or below the child, unless that is 0 throughout.
    pub boosts: Option<Tensor<2>>,
    /// `[rows, 1]`.
    pub alive: Tensor<2, Bool>,
    /// `[rows, 1]`: whether the node has one child.
    pub single: Tensor<2, Bool>,
}

impl Children {
    pub fn of(inputs: &Inputs, plan: &Plan) -> Self {
        let shape @ [rows, _] = [plan.batch * plan.beams, plan.slots];
        let nodes = inputs.nodes.clone().reshape([rows, 1]);
        let alive = nodes.clone().greater_equal_elem(0);
        let parents = nodes.sub_scalar(plan.first_parent).clamp_min(0);
        let start = unpack(&inputs.starts, plan.starts, parents.clone());
        let degree =
            unpack(&inputs.starts, plan.starts, parents.clone().add_scalar(1)) - start.clone();
        let slots = columns(shape, &inputs.nodes.device());

        let (edges, codes, exists) = match &inputs.bits {
            Some(bits) => {
                let cells = parents.mul_scalar(plan.stride) + slots.clone();
                let words = take(bits, cells.clone().bitwise_right_shift_scalar(5));
                (cells.clone(), slots, bit_of(words, cells))
            }
            None => {
                let exists = slots.clone().lower(degree.clone().expand(shape));
                let edges = (start + slots).mask_fill(exists.clone().bool_not(), 0);
                (edges.clone(), unpack(&inputs.tokens, plan.tokens, edges), exists)
            }
        };
        let tokens = match &inputs.table {
            Some(table) => take(table, codes),
            None => codes.add_scalar(plan.offset),
        };
        let exists = exists.bool_and(alive.clone().expand(shape));
        let (mut left, mut open, mut boosts) = (exists.clone(), exists.clone(), None);
        if let Some(rules) = &inputs.rules {
            let by_query = edges.clone().reshape([plan.batch, plan.beams * plan.slots]);
            let gate = Gate { rules, plan, edges: by_query };
            if let Some(filters) = inputs.filters.first() {
                left = left.bool_and(gate.passes(filters).reshape(shape));
            }
            if plan.most_excluded > 0 {
                let excluded =
                    gate.find(rule::EXCLUDED_START, rule::EXCLUDED_END, plan.most_excluded);
                left = left.bool_and(excluded.is_there.bool_not().reshape(shape));
            }
            let listed = (plan.most_listed > 0)
                .then(|| gate.find(rule::LISTED_START, rule::LISTED_END, plan.most_listed));
            if let Some(listed) = &listed {
                let takes_any = gate.field(rule::ONLY_LISTED).equal_elem(0);
                left = left.bool_and(takes_any.bool_or(listed.is_there.clone()).reshape(shape));
            }
            if plan.is_boosted {
                boosts = Some(gate.boosts(inputs.boosts.first(), listed).reshape(shape));
            }
            open = left.clone().bool_and(gate.follows_prefix().reshape(shape));
        }
        Self { edges, tokens, exists, left, open, boosts, alive, single: degree.lower_elem(2) }
    }
}

/// `[batch, 1]`: one of each query's [`rule`] fields.
pub(super) fn field(rules: &Tensor<1, Int>, batch: usize, field: usize) -> Tensor<2, Int> {
    let fields = rules.clone().narrow(0, 0, batch * rule::FIELDS);
    fields.reshape([batch, rule::FIELDS]).narrow(1, field, 1)
}

struct Gate<'a> {
    rules: &'a Tensor<1, Int>,
    plan: &'a Plan,
    /// `[batch, beams * slots]`, like every result here.
    edges: Tensor<2, Int>,
}

/// Where each edge is in one of its query's lists.
struct Found {
    is_there: Tensor<2, Bool>,
    /// Its place in the rules, if it is there.
    at: Tensor<2, Int>,
}

impl Gate<'_> {
    fn field(&self, which: usize) -> Tensor<2, Int> {
        field(self.rules, self.plan.batch, which).expand(self.edges.dims())
    }

    fn passes(&self, filters: &Tensor<1, Int>) -> Tensor<2, Bool> {
        let filter = self.field(rule::FILTER);
        let first = filter.clone().clamp_min(0).mul_scalar(self.plan.filter_words as i32);
        let words = take(filters, first + self.edges.clone().bitwise_right_shift_scalar(5));
        bit_of(words, self.edges.clone()).bool_or(filter.lower_elem(0))
    }

    fn entry(&self, at: Tensor<2, Int>) -> Tensor<2, Int> {
        take(self.rules, at.clamp_max(self.rules.dims()[0] as i32 - 1))
    }

    /// A binary search of every edge at once, for the last entry that is not above it. Each query's
    /// list lies between the fields `start` and `end`, and none has more than `longest` entries.
    fn find(&self, start: usize, end: usize, longest: usize) -> Found {
        let (mut at, end) = (self.field(start), self.field(end));
        for bit in (0..longest.next_power_of_two().ilog2()).rev() {
            let probe = at.clone().add_scalar(1 << bit);
            let not_above = self.entry(probe.clone()).lower_equal(self.edges.clone());
            at = at.mask_where(probe.clone().lower(end.clone()).bool_and(not_above), probe);
        }
        let matches = self.entry(at.clone()).equal(self.edges.clone());
        Found { is_there: matches.bool_and(at.clone().lower(end)), at }
    }

    fn boosts(&self, prepared: Option<&Tensor<1, Int>>, listed: Option<Found>) -> Tensor<2> {
        let mut bits = self.edges.zeros_like();
        if let Some(prepared) = prepared {
            let which = self.field(rule::BOOSTS);
            let first = which.clone().clamp_min(0).mul_scalar(self.plan.boost_words as i32);
            bits = take(prepared, first + self.edges.clone()).mask_fill(which.lower_elem(0), 0);
        }
        if let Some(Found { is_there, at }) = listed {
            let length = self.field(rule::LISTED_END) - self.field(rule::LISTED_START);
            bits = bits.mask_where(is_there, self.entry(at + length));
        }
        from_bits(bits)
    }

    fn follows_prefix(&self) -> Tensor<2, Bool> {
        let forced = self.field(rule::FORCED);
        forced.clone().lower_elem(0).bool_or(forced.equal(self.edges.clone()))
    }
}
