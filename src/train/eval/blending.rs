//! Choosing the settings of a recommender's counts on the validation items.
//!
//! A search for each setting would cost more than an epoch. So the items that the network or the
//! counts rank highest are scored once, and each setting is judged by how it orders them. The
//! figures of validation then come from a real search.

use std::sync::Arc;

use rayon::prelude::*;

use super::{
    Split,
    cases::{Case, Cases},
    validation::{USERS, spread},
};
use crate::{
    BeamSearch, DeviceIndex, Error, Hit, Rules, Scoring,
    models::{
        History, Recommender,
        recommender::{
            counts::{self, Blend, Counts, SOURCES, Seen},
            followers::Followers,
        },
    },
    train::Interactions,
};

/// How many rivals the network names, and how many the counts do.
const RIVALS: usize = 30;
/// The settings with which the counts name theirs.
const PROBE: Blend = Blend { weight: 1.0, own_weight: 4.0, ..Blend::OFF };

/// One of a [`Blend`]'s fields, and the values to try.
struct Setting(fn(&mut Blend) -> &mut f32, &'static [f32]);

const SETTINGS: [Setting; 6] = [
    Setting(
        |it| &mut it.weight,
        &[0.0, 0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 6.0, 8.0, 12.0, 16.0, 24.0],
    ),
    Setting(|it| &mut it.seen, &[1.0, 0.5, 0.0]),
    Setting(|it| &mut it.just_seen, &[1.0, 0.5, 0.0]),
    Setting(|it| &mut it.own_weight, &[0.0, 2.0, 4.0, 8.0, 12.0, 16.0, 24.0]),
    Setting(|it| &mut it.decay, &[0.3, 0.45, 0.6, 0.75, 0.9]),
    Setting(|it| &mut it.prior, &[0.3, 1.0, 3.0, 10.0]),
];
/// The most passes over the settings, each of which changes one at a time.
const PASSES: usize = 3;

/// A user's validation item and its rivals.
struct Contest {
    /// The length of the history.
    history: usize,
    /// The first is the right one.
    ids: Vec<Contestant>,
}

struct Contestant {
    /// The network's.
    log_prob: f32,
    /// For each of its items.
    items: Vec<Evidence>,
}

/// What the counts know of one item after one history.
struct Evidence {
    seen: Seen,
    /// For each of the latest items, newest first: the log's count, and the history's own.
    counts: [[f32; 2]; SOURCES],
}

/// `model` has these `followers`, and does not use them yet. They stay off unless they help.
pub(in crate::train) fn choose_blend(
    model: &Recommender,
    followers: &Arc<Followers>,
    interactions: &Interactions,
) -> Result<Blend, Error> {
    let cases = Cases::new(interactions, model.index(), Split::Validation, false);
    let index = model.index().to_device(&model.device())?;
    let judge = Judge { model, index, probe: Counts::new(followers.clone(), PROBE) };
    let mut contests = Vec::new();
    for some in spread(&cases.all, USERS).chunks(model.rows_per_search().div_ceil(RIVALS)) {
        contests.extend(judge.contests(&cases, some)?);
    }

    let gain = |blend: Blend| {
        let gains: Vec<_> = contests.par_iter().map(|contest| contest.gain(blend)).collect();
        gains.into_iter().sum::<f64>()
    };
    let (mut best, mut best_gain) = (Blend::OFF, gain(Blend::OFF));
    for _ in 0..PASSES {
        let before = best;
        for Setting(field, values) in SETTINGS {
            for &value in values {
                let mut blend = best;
                *field(&mut blend) = value;
                let gain = gain(blend);
                if gain > best_gain {
                    (best, best_gain) = (blend, gain);
                }
            }
        }
        if best == before {
            break;
        }
    }
    Ok(best)
}

struct Judge<'a> {
    model: &'a Recommender,
    index: DeviceIndex,
    probe: Counts,
}

impl Judge<'_> {
    /// A case whose item neither the network nor the counts name has none.
    fn contests(&self, cases: &Cases, chosen: &[Case]) -> Result<Vec<Contest>, Error> {
        let histories: Vec<_> =
            chosen.par_iter().map(|case| self.model.history(&cases.history(case))).collect();
        let by_network = self.search(&histories, &vec![Rules::new(); histories.len()])?;
        let by_counts: Vec<_> = histories.par_iter().map(|it| self.best_counted(it)).collect();

        let (mut entered, mut rules, mut known) = (Vec::new(), Vec::new(), Vec::new());
        for (((case, history), hits), mut counted) in
            chosen.iter().zip(histories).zip(by_network).zip(by_counts)
        {
            let is_hit = |item: &u32| hits.iter().any(|hit| hit.items().contains(item));
            if let Some(target) = case.target.filter(|it| is_hit(it) || counted.contains(it)) {
                counted.retain(|item| !is_hit(item));
                entered.push(history);
                rules.push(Rules::new().allow(counted));
                known.push((target, hits));
            }
        }
        for ((_, hits), more) in known.iter_mut().zip(self.search(&entered, &rules)?) {
            hits.extend(more);
        }
        let all = known.into_par_iter().zip(entered);
        Ok(all
            .filter_map(|((target, hits), history)| self.contest(&history, target, hits))
            .collect())
    }

    fn search(&self, histories: &[History], rules: &[Rules]) -> Result<Vec<Vec<Hit>>, Error> {
        let search = BeamSearch::new(RIVALS).scoring(Scoring::Allowed);
        let results = search.run_with(self.model, histories, &self.index, rules)?;
        results.into_iter().collect::<Result<_, _>>()
    }

    /// In the index's numbers.
    fn best_counted(&self, history: &History) -> Vec<u32> {
        let mut bonuses = self.probe.bonuses(&history.rows, None);
        bonuses.sort_by(|a, b| b.value.total_cmp(&a.value));
        bonuses
            .iter()
            .take(RIVALS)
            .map(|bonus| self.model.items.numbers[bonus.item as usize])
            .collect()
    }

    fn contest(&self, history: &History, target: u32, mut hits: Vec<Hit>) -> Option<Contest> {
        let right = hits.iter().position(|hit| hit.items().contains(&target))?;
        hits.swap(0, right);
        let (history, followers) = (&history.rows[..], &self.probe.followers);
        let sources = 0..history.len().min(SOURCES);
        let own: Vec<_> = sources.map(|back| counts::own_counts(history, back)).collect();
        let evidence = |row: u32| {
            let mut counts = [[0.0; 2]; SOURCES];
            for ((counts, own), &source) in counts.iter_mut().zip(&own).zip(history.iter().rev()) {
                let own = own.iter().find(|count| count.item == row);
                *counts = [followers.between(source, row), own.map_or(0.0, |count| count.value)];
            }
            Evidence { seen: Seen::of(row, history), counts }
        };
        let contestant = |hit: &Hit| {
            let rows = hit.items().iter().filter_map(|&item| self.model.items.row_of(item));
            Contestant { log_prob: hit.score(), items: rows.map(evidence).collect() }
        };
        Some(Contest { history: history.len(), ids: hits.iter().map(contestant).collect() })
    }
}

impl Contest {
    /// The right ID's discounted gain. It has no cut-off, which makes it less noisy than NDCG@10.
    fn gain(&self, blend: Blend) -> f64 {
        let recency = blend.recency(self.history);
        let score = |id: &Contestant| {
            let bonuses = id.items.iter().map(|item| item.bonus(blend, &recency));
            id.log_prob + bonuses.fold(0.0, f32::max)
        };
        let right = score(&self.ids[0]);
        let rank = self.ids[1..].iter().filter(|id| score(id) >= right).count();
        (rank as f64 + 2.0).log2().recip()
    }
}

impl Evidence {
    /// What [`Counts::bonuses`] gives the item.
    fn bonus(&self, blend: Blend, recency: &[f32; SOURCES]) -> f32 {
        let mut bonus = 0.0;
        for (&[count, own], recency) in self.counts.iter().zip(recency) {
            if count > 0.0 {
                bonus += recency * blend.strength(count);
            }
            if own > 0.0 {
                bonus += recency * blend.own_strength(own);
            }
        }
        bonus * blend.share(self.seen)
    }
}
