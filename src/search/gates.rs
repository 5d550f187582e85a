//! The rules of a whole batch at one level, as the tensors that a step takes.

use burn::tensor::Tensor;

use super::resolved::Resolved;
use crate::{
    Error,
    array::Array,
    device::{Boosts, DeviceIndex, Filter, Kernel, tensors::Words},
    kernel::plan::rule,
};

#[derive(Debug, Default)]
pub(super) struct Gates {
    pub rules: Option<Array<u32>>,
    pub filters: Vec<Words>,
    pub boosts: Vec<Words>,
    pub filter_words: usize,
    pub boost_words: usize,
    pub most_excluded: usize,
    pub most_listed: usize,
}

impl Gates {
    /// Builds the gates of `level`. A query that is `None` has no beams. `can_stop` says whether
    /// the step will look for hits.
    pub fn new(
        index: &DeviceIndex,
        level: usize,
        queries: &[Option<&Resolved>],
        seed: Option<u64>,
        can_stop: bool,
    ) -> Result<Self, Error> {
        let mut gates = Self::default();
        let (mut filters, mut boosts) = (Vec::new(), Vec::new());
        let mut words = vec![0; queries.len() * rule::FIELDS];
        let mut needed = seed.is_some();
        for (query, rules) in queries.iter().enumerate() {
            let mut fields = [0; rule::FIELDS];
            for field in [rule::FILTER, rule::FORCED, rule::BOOSTS] {
                fields[field] = rule::NONE;
            }
            let idle = fields;
            if let Some(rules) = rules {
                if let Some(filter) = rules.filter.as_ref().filter(|it| it.edges(level).is_some()) {
                    fields[rule::FILTER] = number_among(&mut filters, filter, Filter::is);
                }
                if let Some(own) = &rules.boosts {
                    fields[rule::BOOSTS] = number_among(&mut boosts, own, Boosts::is);
                }
                if let dead @ [_, ..] = rules.dead_edges(level) {
                    fields[rule::EXCLUDED_START] = words.len() as u32;
                    words.extend(dead);
                    fields[rule::EXCLUDED_END] = words.len() as u32;
                    gates.most_excluded = gates.most_excluded.max(dead.len());
                }
                if let Some(listed) = rules.listed(level) {
                    fields[rule::LISTED_START] = words.len() as u32;
                    words.extend(&listed.edges);
                    fields[rule::LISTED_END] = words.len() as u32;
                    words.extend_from_slice(bytemuck::cast_slice(&listed.best));
                    // An empty allow list has to be looked at too.
                    gates.most_listed = gates.most_listed.max(listed.edges.len()).max(1);
                }
                fields[rule::ONLY_LISTED] = rules.only_listed.into();
                fields[rule::FORCED] = rules.forced.get(level).copied().unwrap_or(rule::NONE);
                fields[rule::DOUBT] = u32::from(can_stop && rules.doubts(level));
                fields[rule::NOISE] = seed.map_or(0, |seed| noise_key(seed, rules, query, level));
            }
            needed |= fields != idle;
            words[query * rule::FIELDS..][..rule::FIELDS].copy_from_slice(&fields);
        }

        gates.filters = filters.iter().filter_map(|filter| filter.edges(level)).cloned().collect();
        gates.boosts = boosts.iter().map(|boosts| boosts.edges(level)).cloned().collect();
        gates.filter_words = join(&mut gates.filters, index, level, "filters")?;
        gates.boost_words = join(&mut gates.boosts, index, level, "boosts")?;
        index.check_buffer(words.len(), || "the batch's lists of items".into())?;
        gates.rules = needed.then(|| words.into());
        Ok(gates)
    }
}

/// The place of `one` in `distinct`, which gains it if it is new.
fn number_among<'a, T>(distinct: &mut Vec<&'a T>, one: &'a T, same: fn(&T, &T) -> bool) -> u32 {
    let known = distinct.iter().position(|other| same(other, one));
    known.unwrap_or_else(|| {
        distinct.push(one);
        distinct.len() - 1
    }) as u32
}

/// Makes one tensor of `arrays` where the kernel needs that, and gives the length of each.
fn join(
    arrays: &mut Vec<Words>,
    index: &DeviceIndex,
    level: usize,
    what: &str,
) -> Result<usize, Error> {
    let each = arrays.first().map_or(0, |array| array.tensor.dims()[0]);
    if arrays.len() > 1 && index.kernel() != Kernel::Cpu {
        index
            .check_buffer(each * arrays.len(), || format!("level {level} of the batch's {what}"))?;
        let parts = arrays.drain(..).map(|array| array.tensor).collect();
        let tensor = match index.kernel() {
            #[cfg(feature = "cube")]
            Kernel::Gpu => crate::kernel::cube::join(parts),
            _ => Tensor::cat(parts, 0),
        };
        // Only the CPU kernel reads in place.
        arrays.push(Words { tensor, in_place: Array::default() });
    }
    Ok(each)
}

/// 31 well-mixed bits, by the finaliser of SplitMix64. A query's own seed wins over the search's.
pub(super) fn noise_key(seed: u64, rules: &Resolved, query: usize, level: usize) -> u32 {
    let (seed, query) = rules.seed.map_or((seed, query), |own| (own, 0));
    let mix = |state: u64, value: u64| {
        let mut z = (state ^ value).wrapping_add(0x9e37_79b9_7f4a_7c15);
        z = (z ^ z >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        z = (z ^ z >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        z ^ z >> 31
    };
    ([seed, query as u64, level as u64].into_iter().fold(0, mix) >> 33) as u32
}
