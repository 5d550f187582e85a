//! The rules of a whole batch at one level, as the tensors that a step takes.

use super::{SearchError, rules::Resolved};
use crate::{
    device::{DeviceIndex, Filter, Kernel, tensors::Words},
    kernel::plan::rule,
};

#[derive(Debug, Default)]
pub(super) struct Gates {
    pub rules: Option<Words>,
    pub filters: Vec<Words>,
    pub filter_words: usize,
    pub most_excluded: usize,
}

impl Gates {
    /// A query without rules has no beams. `can_stop` says whether the step will look for hits.
    pub fn new(
        index: &DeviceIndex,
        level: usize,
        queries: &[Option<&Resolved>],
        seed: Option<u64>,
        can_stop: bool,
    ) -> Result<Self, SearchError> {
        let mut gates = Self::default();
        let mut distinct: Vec<&Filter> = Vec::new();
        let mut words = vec![0; queries.len() * rule::FIELDS];
        let mut needed = seed.is_some();
        for (query, rules) in queries.iter().enumerate() {
            let mut fields = [0; rule::FIELDS];
            (fields[rule::FILTER], fields[rule::FORCED]) = (rule::NONE, rule::NONE);
            let idle = fields;
            if let Some(rules) = rules {
                if let Some(filter) = &rules.filter
                    && let Some(edges) = filter.edges(level)
                {
                    let known = distinct.iter().position(|other| other.is(filter));
                    fields[rule::FILTER] = known.unwrap_or(distinct.len()) as u32;
                    if known.is_none() {
                        distinct.push(filter);
                        gates.filters.push(edges.clone());
                    }
                }
                if let dead @ [_, ..] = rules.dead_edges(level) {
                    fields[rule::EXCLUDED_START] = words.len() as u32;
                    words.extend(dead);
                    fields[rule::EXCLUDED_END] = words.len() as u32;
                    gates.most_excluded = gates.most_excluded.max(dead.len());
                }
                fields[rule::FORCED] = rules.forced.get(level).copied().unwrap_or(rule::NONE);
                fields[rule::DOUBT] = u32::from(can_stop && rules.doubts(level));
            }
            needed |= fields != idle;
            fields[rule::NOISE] = seed.map_or(0, |seed| noise_key(seed, query, level));
            words[query * rule::FIELDS..][..rule::FIELDS].copy_from_slice(&fields);
        }

        gates.filter_words = gates.filters.first().map_or(0, |filter| filter.tensor.dims()[0]);
        if gates.filters.len() > 1 && index.kernel() != Kernel::Cpu {
            let all = gates.filter_words * gates.filters.len();
            index.check_buffer(all, || format!("level {level} of the batch's filters"))?;
            gates.filters = vec![Words::joined(gates.filters)];
        }
        index.check_buffer(words.len(), || "the batch's exclusions".into())?;
        gates.rules = needed.then(|| Words::new(words, index.device()));
        Ok(gates)
    }
}

/// 31 well-mixed bits, by the finaliser of SplitMix64.
fn noise_key(seed: u64, query: usize, level: usize) -> u32 {
    let mix = |state: u64, value: u64| {
        let mut z = (state ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
        z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    };
    ([seed, query as u64, level as u64].into_iter().fold(0, mix) >> 33) as u32
}
