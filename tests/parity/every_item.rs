//! The true ranking: every allowed item's score in f64, with no search at all.

use std::collections::BTreeSet;

use burn_static::{Ranking, Scoring};

use crate::{case::Case, paths::assert_close};

/// Rounding may decide between scores that are closer than this.
const CLOSE: f64 = 2e-5;

#[derive(Debug)]
struct Scored {
    id: Vec<u32>,
    items: Vec<u32>,
    log_prob: f64,
    score: f64,
}

/// Best first, and then the shorter ID and the lower codes.
#[derive(Debug)]
pub struct EveryItem {
    hits: Vec<Scored>,
    seed: u64,
}

impl EveryItem {
    /// `stop` is the log-probability of stopping at an ID that others go on from.
    pub fn of(case: &Case, query: usize, stop: Option<fn(&[u32]) -> f32>) -> Self {
        let (ids, rules) = (&case.naive.ids, &case.plain[query]);
        let mut hits: Vec<Scored> = Vec::new();
        for (item, id) in ids.iter().enumerate() {
            let mut log_prob: f64 = (0..id.len()).map(|at| step(case, query, &id[..=at])).sum();
            if ids.iter().any(|other| other.len() > id.len() && other.starts_with(id)) {
                log_prob += stop.map_or(0.0, |stop| f64::from(stop(id)));
            }
            if !rules.allows[item] || !id.starts_with(&rules.prefix) || !log_prob.is_finite() {
                continue;
            }
            let penalty = (id.len() as f64).powf(case.naive.length_penalty.into());
            let score = log_prob / penalty + f64::from(rules.boosts[item]);
            match hits.iter_mut().find(|hit| hit.id == *id && hit.score == score) {
                Some(hit) => hit.items.push(item as u32),
                None => {
                    hits.push(Scored { id: id.clone(), items: vec![item as u32], log_prob, score })
                }
            }
        }
        hits.sort_by(|a, b| {
            let by_id = (a.id.len(), &a.id).cmp(&(b.id.len(), &b.id));
            b.score.partial_cmp(&a.score).unwrap().then(by_id)
        });
        Self { hits, seed: case.seed }
    }

    pub fn len(&self) -> usize {
        self.hits.len()
    }

    /// Every hit is an allowed one with its own score, and the proven ones score as the best do.
    #[track_caller]
    pub fn check_proof(&self, ranking: &Ranking) {
        let mut seen = BTreeSet::new();
        for hit in &ranking.hits {
            let own = self.hits.iter().find(|own| own.items == hit.items());
            let own = own.unwrap_or_else(|| panic!("{hit:?} is not among {self:?}"));
            assert!(own.id == hit.tokens() && seen.insert(hit.items()), "{hit:?}, {self:?}");
            assert_close(hit.score(), own.score);
            assert_close(hit.log_prob(), own.log_prob);
        }
        for (hit, best) in ranking.hits[..ranking.proven].iter().zip(&self.hits) {
            assert!(f64::from(hit.score()) > best.score - 1e-4, "{ranking:?} overstates {self:?}");
        }
    }

    /// Whether the best `top_k` were compared one by one, which they are unless rounding may decide.
    #[track_caller]
    pub fn check_best(&self, ranking: &Ranking, top_k: usize) -> bool {
        self.check_proof(ranking);
        let count = top_k.min(self.hits.len());
        assert_eq!((ranking.hits.len(), ranking.proven), (count, count), "seed {}", self.seed);
        let is_close = |pair: &[Scored]| {
            let gap = pair[0].score - pair[1].score;
            gap > 0.0 && gap < CLOSE
        };
        if self.hits.windows(2).take(top_k).any(is_close) {
            return false;
        }
        let got: Vec<_> = ranking.hits.iter().map(|hit| hit.items()).collect();
        let expected: Vec<_> = self.hits[..count].iter().map(|hit| &hit.items[..]).collect();
        assert_eq!(got, expected, "seed {}", self.seed);
        true
    }
}

/// The log-probability of the last of `codes` after the others.
fn step(case: &Case, query: usize, codes: &[u32]) -> f64 {
    let (&code, before) = codes.split_last().unwrap();
    let logits: Vec<f64> = case.by_code(query, before).into_iter().map(f64::from).collect();
    let next = |id: &Vec<u32>| id.strip_prefix(before)?.first().copied();
    let children: BTreeSet<u32> = case.naive.ids.iter().filter_map(next).collect();
    let total: f64 = match case.naive.scoring {
        Scoring::Allowed if children.len() == 1 => return 0.0,
        Scoring::Allowed => children.iter().map(|&child| logits[child as usize].exp()).sum(),
        _ => logits.iter().map(|logit| logit.exp()).sum(),
    };
    logits[code as usize] - total.ln()
}
