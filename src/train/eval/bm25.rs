//! Keyword search over the items' text, as the ranking that a model of text should beat.

use std::collections::HashMap;

use crate::catalog::{Items, Value};

/// Lucene's defaults: how soon a word's count saturates, and how much a text's length counts.
const K1: f32 = 1.2;
const B: f32 = 0.75;

pub(super) struct Bm25 {
    /// For each word, the items that have it.
    postings: HashMap<String, Vec<Posting>>,
    /// The words of each item.
    lengths: Vec<u32>,
    mean_length: f32,
}

struct Posting {
    item: u32,
    count: u32,
}

impl Bm25 {
    /// An item's text is its name and its text attributes, each different one once.
    pub fn new(items: &Items) -> Self {
        let (mut postings, mut lengths) = (HashMap::<_, Vec<Posting>>::new(), Vec::new());
        for item in 0..items.len() as u32 {
            let name = items.name(item).unwrap_or_default();
            let mut texts = vec![&*name];
            for (_, value) in items.attributes(item) {
                if let Value::Text(text) = value
                    && !texts.contains(&text)
                {
                    texts.push(text);
                }
            }
            let all: Vec<_> = texts.into_iter().flat_map(words).collect();
            lengths.push(all.len() as u32);
            for word in all {
                let list = postings.entry(word).or_default();
                match list.last_mut().filter(|last| last.item == item) {
                    Some(last) => last.count += 1,
                    None => list.push(Posting { item, count: 1 }),
                }
            }
        }
        let total: f64 = lengths.iter().map(|&length| f64::from(length)).sum();
        Self { mean_length: (total / lengths.len() as f64) as f32, postings, lengths }
    }

    /// Up to `depth` items that have a word of `query`, the best first, and then in catalogue order.
    pub fn rank(&self, query: &str, depth: usize) -> Vec<u32> {
        let (mut scores, items) = (HashMap::<u32, f32>::new(), self.lengths.len() as f32);
        for list in words(query).filter_map(|word| self.postings.get(&word)) {
            let rarity = ((items - list.len() as f32 + 0.5) / (list.len() as f32 + 0.5)).ln_1p();
            for &Posting { item, count } in list {
                let length = self.lengths[item as usize] as f32 / self.mean_length;
                let weight = count as f32 / (count as f32 + K1 * (1.0 - B + B * length));
                *scores.entry(item).or_default() += rarity * weight;
            }
        }
        let mut scored: Vec<_> = scores.into_iter().collect();
        scored.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
        scored.into_iter().take(depth).map(|(item, _)| item).collect()
    }
}

/// The runs of letters and digits, in lower case.
fn words(text: &str) -> impl Iterator<Item = String> {
    text.split(|c: char| !c.is_alphanumeric())
        .filter(|word| !word.is_empty())
        .map(str::to_lowercase)
}
