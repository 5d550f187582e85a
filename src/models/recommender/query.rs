//! One encoded history, and the choices that it gives a node.

use super::{
    History, Recommender,
    binding::Binding,
    bonuses::Bonuses,
    choices::{Choices, Terms},
    path,
};
use crate::{Scoring, retrieve::Next};

/// The lowest score of an item for the next visit. Its bonus is what it has above that.
const LOWEST_FOR_VISIT: f32 = -20.0;

#[derive(Debug)]
pub(super) struct Query {
    history: History,
    state: Vec<f32>,
    pub bonuses: Bonuses,
    /// The bonuses of the items that the rules allow, if the rules refuse any. A refused item's
    /// bonus must not attract a beam.
    pub allowed: Option<Bonuses>,
}

impl Query {
    pub fn new(model: &Recommender, history: &History, state: &[f32]) -> Self {
        let (binding, kin) = (&*model.binding, model.binding.kin());
        let counts = model.counts.as_ref().filter(|counts| counts.blend.is_on());
        let bonuses = match (history.next, &model.visits, counts) {
            (Next::Visit, Some(visits), _) => {
                let scores = visits.scores(&history.rows, kin);
                Bonuses::of_all(|row| (scores[row] - LOWEST_FOR_VISIT).max(0.0), binding)
            }
            (_, _, Some(counts)) => {
                let kin = counts.blend.borrows.then_some(kin);
                Bonuses::new(&counts.bonuses(&history.rows, kin), binding)
            }
            _ => Bonuses::default(),
        };
        Self { history: history.clone(), state: state.to_vec(), bonuses, allowed: None }
    }

    pub fn is_for_visit(&self) -> bool {
        self.history.next == Next::Visit
    }

    /// Sets `choices` to those of `node`, for the next visit, in which the network has no part. Along
    /// an ID they sum to its score, as in [`add_counts`](Self::add_counts).
    pub fn score_visit(&self, binding: &Binding, choices: &mut Choices, node: u32) {
        choices.move_to(node, &binding.trie, &binding.branches);
        choices.logits.clear();
        choices.logits.resize(choices.codes.len(), 0.0);
        let bonuses = self.allowed.as_ref().unwrap_or(&self.bonuses);
        if self.history.is_drawn {
            // A draw must weigh a choice by all the chances below it, and not by the best.
            bonuses.add_with(|a, b| a.max(b) + (-(a - b).abs()).exp().ln_1p(), choices, binding);
            return choices.normalise();
        }
        let best = bonuses.add_to(choices, binding);
        let offset = if node == binding.first_fork { -LOWEST_FOR_VISIT } else { best };
        choices.logits.iter_mut().for_each(|log_prob| *log_prob -= offset);
    }

    /// Sets `choices` to those of `node`, with the network's logits.
    pub fn score(
        &self,
        model: &Recommender,
        choices: &mut Choices,
        (level, node): (usize, u32),
        by_code: &[f32],
    ) {
        let Binding { trie, branches, sums, .. } = &*model.binding;
        choices.move_to(node, trie, branches);
        choices.score(Terms {
            by_code,
            columns: trie.columns.of_level(level),
            state: &self.state,
            sums,
            repeats: path::repeats(self.history.paths.iter(), level, node),
            repeat_amounts: &model.repeat_amounts[level],
        });
    }

    /// Brings the counts into the log-probabilities of `node`'s choices.
    ///
    /// An edge adds the best bonus below it, less the best below its node. That is never positive,
    /// and along an ID it sums to the item's bonus, less what the first fork takes off.
    pub fn add_counts(
        &self,
        binding: &Binding,
        choices: &mut Choices,
        node: u32,
        scoring: Scoring,
    ) {
        let offset = (node == binding.first_fork).then(|| self.offset(binding, choices, scoring));
        let best = self.allowed.as_ref().unwrap_or(&self.bonuses).add_to(choices, binding);
        choices.logits.iter_mut().for_each(|log_prob| *log_prob -= offset.unwrap_or(best));
    }

    /// What lowers all of the query's scores alike. It ignores the rules, so they change no score.
    fn offset(&self, binding: &Binding, first_fork: &Choices, scoring: Scoring) -> f32 {
        let mut choices = first_fork.clone();
        let best = self.bonuses.add_to(&mut choices, binding);
        // The sum leaves the scores nearer to log-probabilities.
        if scoring == Scoring::Allowed && best > 0.0 { choices.log_sum() } else { best }
    }
}
