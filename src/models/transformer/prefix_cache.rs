//! Recent prompts' entries, kept so that a later search need not compute a start that it shares.

use std::{collections::HashSet, sync::Arc};

use super::cache::{Block, Cache, Context, Span};
use crate::models::sharing::Owner;

/// A prompt's last so many tokens are seldom shared, and quickly computed again. So a block that it
/// needs only for those is kept within a lower bound.
const SHORT_END: usize = 32;
const SHORT_END_BYTES: usize = 32 << 20;
/// Every prompt is compared with each of them.
const MAX_PROMPTS: usize = 256;

/// A prompt's tokens, and who may use them again.
#[derive(Clone, Debug)]
pub(crate) struct Prompt {
    pub tokens: Vec<u32>,
    pub owner: Owner,
    /// How many of its first tokens are the template's own, which every owner may use.
    pub public: usize,
}

impl Prompt {
    #[cfg(test)]
    pub fn of(tokens: &[u32]) -> Self {
        Self { tokens: tokens.into(), owner: Owner::Process, public: 0 }
    }

    /// How many of its first tokens it may take from `other`.
    pub(super) fn start_in(&self, other: &Self) -> usize {
        let common = common_start(&self.tokens, &other.tokens);
        if self.owner == other.owner { common } else { common.min(self.public) }
    }

    /// The count of `start_in`, but never including the last token, whose output the cache does not
    /// hold.
    pub(super) fn reusable_in(&self, other: &Self) -> usize {
        self.start_in(other).min(self.tokens.len() - 1)
    }
}

/// The newest first.
pub(super) struct PrefixCache<B>(Vec<Kept<B>>);

struct Kept<B> {
    prompt: Prompt,
    /// A span's block is its own place in `blocks`.
    context: Context,
    blocks: Vec<Arc<B>>,
}

impl<B: Block> PrefixCache<B> {
    pub fn new() -> Self {
        Self(Vec::new())
    }

    /// The entries of the longest kept start of `prompt`, if that is longer than `beat` tokens.
    pub fn find(&self, prompt: &Prompt, beat: usize, cache: &mut Cache<B>) -> Option<Context> {
        let shared = |kept: &&Kept<B>| prompt.reusable_in(&kept.prompt);
        let best = self.0.iter().max_by_key(shared).filter(|best| shared(best) > beat)?;
        let mut context = best.context.start(shared(&best));
        for span in &mut context.spans {
            span.block = cache.share(&best.blocks[span.block]);
        }
        Some(context)
    }

    /// Keeps these prompts, and as many of the earlier ones as fit in `max_bytes` with them.
    pub fn keep(
        &mut self,
        prompts: &[Prompt],
        contexts: &[Context],
        cache: &Cache<B>,
        max_bytes: usize,
    ) {
        let new = prompts.iter().zip(contexts).map(|(prompt, it)| Kept::new(prompt, it, cache));
        let candidates: Vec<_> = new.chain(self.0.drain(..)).collect();
        let (mut counted, mut bytes) = (HashSet::new(), 0);
        for mut kept in candidates {
            if self.0.len() == MAX_PROMPTS {
                break;
            }
            // Every request leaves the template's start, and one copy is enough.
            let length = kept.prompt.tokens.len();
            if self.0.iter().any(|newer| kept.prompt.start_in(&newer.prompt) == length) {
                continue;
            }
            // A block is counted whole, since one entry keeps all of it in memory.
            let (mut fitting, mut tokens_left) = (0, length);
            for (block, span) in kept.blocks.iter().zip(&kept.context.spans) {
                let bound = if tokens_left > SHORT_END { max_bytes } else { SHORT_END_BYTES };
                tokens_left -= span.rows.len();
                if !counted.contains(&Arc::as_ptr(block)) {
                    if bytes + block.bytes() > bound.min(max_bytes) {
                        break;
                    }
                    bytes += block.bytes();
                    counted.insert(Arc::as_ptr(block));
                }
                fitting += 1;
            }
            kept.truncate(fitting);
            if fitting > 0 {
                self.0.push(kept);
            }
        }
    }
}

impl<B> Kept<B> {
    fn new(prompt: &Prompt, context: &Context, cache: &Cache<B>) -> Self {
        let mut prompt = prompt.clone();
        if let Owner::Request(_) = prompt.owner {
            prompt.tokens.truncate(prompt.public);
        }
        let (mut spans, mut blocks) = (Vec::new(), Vec::new());
        for span in &context.start(prompt.tokens.len()).spans {
            spans.push(Span { block: blocks.len(), rows: span.rows.clone() });
            blocks.push(cache.block(span.block).clone());
        }
        Self { prompt, context: Context { spans }, blocks }
    }

    fn truncate(&mut self, spans: usize) {
        self.blocks.truncate(spans);
        self.context.spans.truncate(spans);
        self.prompt.tokens.truncate(self.context.len());
    }
}

pub(crate) fn common_start(a: &[u32], b: &[u32]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Large;

    impl Block for Large {
        fn bytes(&self) -> usize {
            SHORT_END_BYTES
        }
    }

    #[test]
    fn a_short_end_is_not_kept_once_much_is() {
        let mut starts = PrefixCache::new();
        let prompts = [vec![1; SHORT_END + 1], vec![2; SHORT_END], vec![3; SHORT_END]];
        for prompt in &prompts {
            let mut cache = Cache::default();
            cache.push(Large);
            let context = Context { spans: vec![Span { block: 0, rows: 0..prompt.len() }] };
            starts.keep(&[Prompt::of(prompt)], &[context], &cache, 8 * SHORT_END_BYTES);
        }
        let is_kept = prompts
            .map(|prompt| starts.find(&Prompt::of(&prompt), 0, &mut Cache::default()).is_some());
        assert_eq!(is_kept, [true, false, true]);
    }
}
