//! The search as its promises state it, in f64 on plain lists, with no trie and no shortcut.

use std::collections::BTreeSet;

use burn_static::{BeamSearch, Hit, Scoring};

use crate::paths::assert_close;

#[derive(Clone, Debug, Default)]
pub struct Naive {
    pub ids: Vec<Vec<u32>>,
    pub beam: usize,
    pub widths: Vec<usize>,
    pub top_k: Option<usize>,
    pub scoring: Scoring,
    pub length_penalty: f32,
    /// One for each item, or none.
    pub boosts: Vec<f32>,
}

#[derive(Debug)]
pub struct Expected {
    /// Each hit's ID, items and score.
    pub hits: Vec<(Vec<u32>, Vec<u32>, f64)>,
    /// Whether rounding could decide between two candidates.
    pub too_close: bool,
    pub dropped_nothing: bool,
}

impl Naive {
    /// The real search with the same settings.
    pub fn search(&self) -> BeamSearch {
        let search = BeamSearch::new(self.beam).widths(self.widths.clone()).scoring(self.scoring);
        search.top_k(self.top_k.unwrap_or(self.beam)).length_penalty(self.length_penalty)
    }

    /// `row` gives the logit of each code after a prefix, and then those of the model's other tokens.
    pub fn run(
        &self,
        row: impl Fn(&[u32]) -> Vec<f32>,
        allows: impl Fn(usize) -> bool,
        start: &[u32],
    ) -> Expected {
        let allowed = |item: &usize| allows(*item) && self.ids[*item].starts_with(start);
        let allowed: Vec<usize> = (0..self.ids.len()).filter(allowed).collect();
        let (mut beams, mut hits, mut too_close) = (vec![(Vec::new(), 0.0)], Vec::new(), false);
        let mut dropped_nothing = true;
        let boost = |item: usize| self.boosts.get(item).map_or(0.0, |&boost| f64::from(boost));
        let key = |(prefix, score): &(Vec<u32>, f64)| {
            let below = allowed.iter().filter(|&&item| self.ids[item].starts_with(prefix));
            match self.boosts.is_empty() {
                true => *score,
                false => score + below.map(|&item| boost(item)).fold(f64::MIN, f64::max),
            }
        };
        let close = |a: f64, b: f64| a != b && (a - b).abs() < 2e-5;

        for level in 0..self.ids.iter().map(Vec::len).max().unwrap() {
            let mut candidates = Vec::new();
            for (prefix, score) in &beams {
                let next = |id: &Vec<u32>| id.strip_prefix(&prefix[..])?.first().copied();
                let children: BTreeSet<u32> = self.ids.iter().filter_map(next).collect();
                let open: BTreeSet<u32> =
                    allowed.iter().filter_map(|&i| next(&self.ids[i])).collect();
                let logits: Vec<f64> = row(prefix).into_iter().map(f64::from).collect();
                let total: f64 = match self.scoring {
                    Scoring::Allowed => children.iter().map(|&c| logits[c as usize].exp()).sum(),
                    _ => logits.iter().map(|logit| logit.exp()).sum(),
                };
                for code in open {
                    let only_child = self.scoring == Scoring::Allowed && children.len() == 1;
                    let log_prob =
                        if only_child { 0.0 } else { logits[code as usize] - total.ln() };
                    if log_prob.is_finite() {
                        candidates.push(([prefix, &[code][..]].concat(), score + log_prob));
                    }
                }
            }
            candidates.sort_by(|a, b| key(b).total_cmp(&key(a)));
            let width = self.widths.get(level).copied().unwrap_or(self.beam);
            too_close |= candidates
                .get(width)
                .is_some_and(|out| close(key(out), key(&candidates[width - 1])));
            dropped_nothing &= candidates.len() <= width;
            candidates.truncate(width);

            for (id, score) in &candidates {
                let items = allowed.iter().filter(|&&item| self.ids[item] == *id);
                let mut items: Vec<usize> = items.copied().collect();
                items.sort_by(|&a, &b| boost(b).total_cmp(&boost(a)));
                let penalty = (id.len() as f64).powf(self.length_penalty.into());
                for same in items.chunk_by(|&a, &b| boost(a) == boost(b)) {
                    let items = same.iter().map(|&item| item as u32).collect();
                    hits.push((id.clone(), items, score / penalty + boost(same[0])));
                }
            }
            beams = candidates;
        }
        hits.sort_by(|a, b| b.2.total_cmp(&a.2));
        let top_k = self.top_k.unwrap_or(self.beam);
        too_close |= hits.windows(2).take(top_k).any(|pair| close(pair[0].2, pair[1].2));
        hits.truncate(top_k);
        Expected { hits, too_close, dropped_nothing }
    }
}

impl Expected {
    /// Whether the hits were compared one by one. If rounding may decide, only their scores are.
    #[track_caller]
    pub fn check(&self, got: &[Hit], case: &impl std::fmt::Debug) -> bool {
        if !self.too_close {
            let got: Vec<_> = got.iter().map(|hit| (hit.tokens(), hit.items())).collect();
            let expected: Vec<_> = self.hits.iter().map(|hit| (&hit.0[..], &hit.1[..])).collect();
            assert_eq!(got, expected, "{case:?}");
        }
        for hit in got {
            if let Some(expected) = self.hits.iter().find(|expected| expected.1 == hit.items()) {
                assert_close(hit.score(), expected.2);
            }
        }
        !self.too_close
    }
}
