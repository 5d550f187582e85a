//! The logits of what may follow one node. Training and search both compute them here.

use super::{
    branches::Branches,
    columns::LevelColumns,
    path::{Repeat, STOP, Trie},
    vectors::{Vectors, dot},
};
use crate::kernel::simd::{Lanes, Normaliser, Vectorised, dispatch};

/// It is reused from node to node, to keep its memory.
#[derive(Clone, Default)]
pub(super) struct Choices {
    node: Option<u32>,
    /// The children's codes, ascending, and then [`STOP`] if an ID ends at the node.
    pub codes: Vec<u32>,
    /// One for each of `codes`.
    pub logits: Vec<f32>,
    /// The choices that lead to an item with a row.
    pub learned: Vec<Learned>,
}

#[derive(Clone)]
pub(super) struct Learned {
    pub choice: usize,
    pub branch: usize,
}

/// What one history brings to the logits of a node.
pub(super) struct Terms<'a, R> {
    /// The network's logit for each column. It has none for stopping, which the others are set against.
    pub by_code: &'a [f32],
    pub columns: LevelColumns<'a>,
    pub state: &'a [f32],
    /// For each branch.
    pub sums: &'a Vectors,
    pub repeats: R,
    /// By [`Repeat::row`].
    pub repeat_amounts: &'a [f32],
}

impl Choices {
    pub fn move_to(&mut self, node: u32, trie: &Trie, branches: &Branches) {
        if self.node.replace(node) == Some(node) {
            return;
        }
        self.codes.clear();
        self.codes.extend(trie.index.transitions().children(node).map(|(code, _)| code));
        self.codes.extend(trie.can_stop(node).then_some(STOP));
        self.learned.clear();
        let mut choice = 0;
        for branch in branches.of_node(node) {
            while self.codes[choice] != branches.all[branch].code {
                choice += 1;
            }
            self.learned.push(Learned { choice, branch });
        }
    }

    /// The place of a code that is one of the choices.
    pub fn position(&self, code: u32) -> usize {
        self.codes.partition_point(|&other| other < code)
    }

    pub fn score(&mut self, terms: Terms<impl Iterator<Item = Repeat>>) {
        let by_code = |&code: &u32| terms.columns.value(terms.by_code, code);
        self.logits.clear();
        self.logits.extend(self.codes.iter().map(by_code));
        for &Learned { choice, branch } in &self.learned {
            self.logits[choice] += dot(terms.state, terms.sums.row(branch));
        }
        for Repeat { code, row } in terms.repeats {
            let choice = self.position(code);
            self.logits[choice] += terms.repeat_amounts[row];
        }
    }

    /// Puts the children's logits in a row that has these `columns`.
    pub fn write(&self, row: &mut [f32], columns: LevelColumns) {
        for (&code, &logit) in self.codes.iter().zip(&self.logits) {
            if let Some(column) = columns.find(code) {
                row[column] = logit;
            }
        }
    }

    pub fn can_stop(&self) -> bool {
        self.codes.last() == Some(&STOP)
    }

    /// The logarithm of the sum of the logits' exponentials.
    pub fn log_sum(&self) -> f32 {
        let Normaliser { shift, log_sum } = normaliser(&self.logits);
        shift + log_sum
    }

    /// Turns the logits into log-probabilities among the choices.
    pub fn normalise(&mut self) {
        self.normalise_by(normaliser(&self.logits));
    }

    /// Turns the logits into log-probabilities among all `vocab` codes and stopping. A code without
    /// a column has a logit of 0.
    pub fn normalise_in_row(&mut self, by_code: &[f32], columns: LevelColumns, vocab: usize) {
        let mut all = by_code[..columns.count()].to_vec();
        self.write(&mut all, columns);
        let choices = self.codes.iter().zip(&self.logits);
        all.extend(
            choices.filter(|&(&code, _)| columns.find(code).is_none()).map(|(_, logit)| logit),
        );
        let zeros = vocab + usize::from(self.can_stop()) - all.len();
        all.push((zeros as f32).ln());
        self.normalise_by(normaliser(&all));
    }

    fn normalise_by(&mut self, Normaliser { shift, log_sum }: Normaliser) {
        self.logits.iter_mut().for_each(|logit| *logit = *logit - shift - log_sum);
    }
}

/// It is NaN if a logit is NaN or +inf.
fn normaliser(logits: &[f32]) -> Normaliser {
    struct Sum<'a>(&'a [f32]);

    impl Vectorised for Sum<'_> {
        type Output = Option<Normaliser>;

        #[inline(always)]
        fn run(self, lanes: impl Lanes) -> Self::Output {
            lanes.normaliser(self.0)
        }
    }
    dispatch(Sum(logits)).unwrap_or(Normaliser { shift: f32::NAN, log_sum: f32::NAN })
}
