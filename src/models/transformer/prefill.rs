//! The prompts of a decoder-only model: each token that several start with is computed once.

use std::sync::Mutex;

use super::{
    cache::{Block, Cache, Context, Span},
    pattern::{Group, Pattern},
    prefix_cache::{PrefixCache, Prompt},
};
use crate::lock::lock;

/// One model call over pieces of prompts.
#[derive(Default)]
pub(crate) struct Call {
    pub tokens: Vec<u32>,
    pub pattern: Pattern,
    /// The rows that end a prompt. Only their output is needed.
    pub last_rows: Vec<usize>,
}

pub(crate) struct Prefill<B> {
    kept: Mutex<PrefixCache<B>>,
    rows_per_call: usize,
}

impl<B: Block> Prefill<B> {
    pub fn new(rows_per_call: usize) -> Self {
        Self { kept: Mutex::new(PrefixCache::new()), rows_per_call }
    }

    /// The calls to make, each of which must add its block to `cache`, and where each prompt's
    /// entries will then be.
    pub fn plan(&self, prompts: &[Prompt], cache: &mut Cache<B>) -> (Vec<Call>, Vec<Context>) {
        // Kept blocks get their numbers first, so that those of the new blocks are known.
        let mut origins = Vec::new();
        for (at, prompt) in prompts.iter().enumerate() {
            let earlier = (0..at).map(|other| (prompt.reusable_in(&prompts[other]), other));
            let (length, other) = earlier.max().unwrap_or_default();
            origins.push(match lock(&self.kept).find(prompt, length, cache) {
                Some(context) => Origin::Kept(context),
                None if length > 0 => Origin::Batch { other, length },
                None => Origin::Kept(Context::default()),
            });
        }

        let (mut calls, mut contexts) = (Vec::<Call>::new(), Vec::<Context>::new());
        for (Prompt { tokens: prompt, .. }, origin) in prompts.iter().zip(origins) {
            let mut context = match origin {
                Origin::Kept(context) => context,
                Origin::Batch { other, length } => contexts[other].start(length),
            };
            while context.len() < prompt.len() {
                if calls.last().is_none_or(|call| call.tokens.len() == self.rows_per_call) {
                    calls.push(Call::default());
                }
                let at = calls.len() - 1;
                let room = self.rows_per_call - calls[at].tokens.len();
                calls[at].add(prompt, room, &mut context, cache.next_block() + at);
            }
            contexts.push(context);
        }
        (calls, contexts)
    }

    /// Keeps the prompts for later searches, within `max_bytes`, once their calls have been made.
    pub fn keep(
        &self,
        prompts: &[Prompt],
        contexts: &[Context],
        cache: &Cache<B>,
        max_bytes: usize,
    ) {
        lock(&self.kept).keep(prompts, contexts, cache, max_bytes);
    }

    #[cfg(feature = "cube")]
    pub fn forget(&self) {
        *lock(&self.kept) = PrefixCache::new();
    }
}

/// Where the longest known start of a prompt is.
enum Origin {
    Kept(Context),
    /// In an earlier prompt of this search.
    Batch {
        other: usize,
        length: usize,
    },
}

impl Call {
    /// Takes up to `room` of the tokens of `prompt` that `context` lacks, and adds them to that.
    fn add(&mut self, prompt: &[u32], room: usize, context: &mut Context, block: usize) {
        let positions = context.len()..prompt.len().min(context.len() + room);
        let rows = self.tokens.len()..self.tokens.len() + positions.len();
        if positions.end == prompt.len() {
            self.last_rows.push(rows.end - 1);
        }
        context.spans.push(Span { block, rows: rows.clone() });
        self.tokens.extend(&prompt[positions.clone()]);
        self.pattern.positions.extend(positions);
        self.pattern.groups.push(Group { rows, context: context.clone() });
        self.pattern.is_causal = true;
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::models::sharing::Owner;

    /// Each entry's token and position.
    type Entries = Vec<(u32, usize)>;

    impl Block for Entries {
        fn bytes(&self) -> usize {
            8 * self.len()
        }
    }

    struct Tried {
        prefill: Prefill<Entries>,
        max_bytes: usize,
    }

    fn prefill(max_bytes: usize) -> Tried {
        Tried { prefill: Prefill::new(4), max_bytes }
    }

    fn rows_computed(tried: &Tried, prompts: &[&[u32]]) -> usize {
        rows_for(tried, &Vec::from_iter(prompts.iter().map(|tokens| Prompt::of(tokens))))
    }

    /// Checks that each prompt's context spells it, and gives the number of rows computed.
    fn rows_for(Tried { prefill, max_bytes }: &Tried, prompts: &[Prompt]) -> usize {
        let mut cache = Cache::default();
        let (calls, contexts) = prefill.plan(prompts, &mut cache);
        for call in &calls {
            cache.push(call.tokens.iter().copied().zip(call.pattern.positions.clone()).collect());
        }
        prefill.keep(prompts, &contexts, &cache, *max_bytes);
        for (Prompt { tokens: prompt, .. }, context) in prompts.iter().zip(&contexts) {
            assert_eq!(context.len(), prompt.len());
            for (position, entry) in context.entries().enumerate() {
                assert_eq!(cache.block(entry.block)[entry.row], (prompt[position], position));
            }
        }
        calls.iter().map(|call| call.tokens.len()).sum()
    }

    #[test]
    fn a_shared_start_is_computed_once_in_a_search_and_not_again_in_the_next() {
        let prefill = prefill(1000);
        let [a, b]: [&[u32]; 2] = [&[1, 2, 3, 4, 5, 6], &[1, 2, 3, 4, 5, 7, 8]];
        assert_eq!(rows_computed(&prefill, &[a, b, a, &[9]]), 6 + 2 + 1 + 1);
        assert_eq!(rows_computed(&prefill, &[&[1, 2, 3, 4, 5, 7, 0]]), 1);
    }

    #[test]
    fn owners_share_only_the_start_of_the_template() {
        let tried = prefill(1000);
        let of = |owner| Prompt { tokens: vec![1, 2, 3, 4, 5, 6], owner, public: 2 };
        let [ann, bob] = [b"ann", b"bob"].map(|key| Owner::Key(blake3::hash(key)));
        let [first, second, third] = [1, 2, 3].map(Owner::Request);
        assert_eq!(rows_for(&tried, &[of(first), of(second), of(first)]), 6 + 4 + 1);
        for (owner, rows) in [(third, 4), (ann, 4), (bob, 4), (ann, 1), (Owner::Process, 4)] {
            assert_eq!(rows_for(&tried, &[of(owner)]), rows, "{owner:?}");
        }
        // Requests without a key do not push out those with one.
        (4..600).for_each(|request| _ = rows_for(&tried, &[of(Owner::Request(request))]));
        assert_eq!(rows_for(&tried, &[of(bob)]), 1);
    }

    #[test]
    fn what_is_kept_stays_within_its_bound_and_the_oldest_goes_first() {
        let (prefill, long) = (prefill(8 * 8), Vec::from_iter(0..20));
        assert_eq!(rows_computed(&prefill, &[&long]), 20);
        assert_eq!(rows_computed(&prefill, &[&long]), 20 - 8);
        assert_eq!(rows_computed(&prefill, &[&[7; 4]]), 4);
        assert_eq!(rows_computed(&prefill, &[&long]), 20 - 4);
    }

    #[test]
    fn random_prompts_find_their_own_entries() {
        let (prefill, mut rng) = (prefill(200), StdRng::seed_from_u64(1));
        for _ in 0..40 {
            let mut prompts = vec![Vec::new(); rng.random_range(1..5)];
            for prompt in &mut prompts {
                prompt.resize_with(rng.random_range(1..10), || rng.random_range(0..2));
            }
            let prompts: Vec<_> = prompts.iter().map(Vec::as_slice).collect();
            assert!(rows_computed(&prefill, &prompts) >= prompts.len());
        }
    }
}
