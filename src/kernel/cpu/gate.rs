//! One query's rules at one level, as the CPU kernel reads them.

use std::ops::Range;

use super::Step;
use crate::kernel::plan::rule;

/// What one query may not select, and what it prefers. [`rule`] explains the fields.
#[derive(Default)]
pub(super) struct Gate<'a> {
    pub filter: Option<&'a [u32]>,
    excluded: &'a [u32],
    forced: Option<u32>,
    pub listed: &'a [u32],
    pub listed_boosts: &'a [f32],
    pub only_listed: bool,
    pub boosts: Option<&'a [f32]>,
    pub noise: u32,
    pub doubt: bool,
}

impl Gate<'_> {
    /// Whether the filter, the exclusions and the allow list leave this edge.
    #[inline(always)]
    pub fn leaves(&self, edge: u32) -> bool {
        self.filter.is_none_or(|bits| bits[edge as usize / 32] >> (edge % 32) & 1 == 1)
            && self.excluded.binary_search(&edge).is_err()
            && (!self.only_listed || self.listed.binary_search(&edge).is_ok())
    }

    #[inline(always)]
    pub fn follows_prefix(&self, edge: u32) -> bool {
        self.forced.is_none_or(|forced| forced == edge)
    }

    /// The part of `listed` that lies in `edges`.
    #[inline(always)]
    pub fn listed_in(&self, edges: Range<u32>) -> Range<usize> {
        let start = self.listed.partition_point(|&edge| edge < edges.start);
        start..start + self.listed[start..].iter().take_while(|&&edge| edge < edges.end).count()
    }
}

impl<'a> Step<'a> {
    pub(super) fn gate(&self, query: usize) -> Gate<'a> {
        let Some(rules) = self.inputs.rules else { return Gate::default() };
        let fields = &rules[query * rule::FIELDS..];
        let optional = |field: usize| Some(fields[field]).filter(|&value| value != rule::NONE);
        let excluded = fields[rule::EXCLUDED_START] as usize..fields[rule::EXCLUDED_END] as usize;
        let listed = fields[rule::LISTED_START] as usize..fields[rule::LISTED_END] as usize;
        let boosts = optional(rule::BOOSTS).map(|boosts| self.inputs.boosts[boosts as usize]);
        Gate {
            filter: optional(rule::FILTER).map(|filter| self.inputs.filters[filter as usize]),
            excluded: &rules[excluded],
            forced: optional(rule::FORCED),
            listed_boosts: bytemuck::cast_slice(&rules[listed.end..][..listed.len()]),
            listed: &rules[listed],
            only_listed: fields[rule::ONLY_LISTED] == 1,
            boosts: boosts.map(bytemuck::cast_slice),
            noise: fields[rule::NOISE],
            doubt: fields[rule::DOUBT] == 1,
        }
    }
}
