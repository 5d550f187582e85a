//! The other ways to constrain a search that the paper compares, for IDs of one length.
//!
//! They share a beam search on the host that has this crate's own log-sum-exp, tests a token only if
//! its score could be selected, and spreads a large batch over threads.

mod constraints;

use std::{cmp::Ordering, collections::BinaryHeap};

use burn::tensor::{Device, Int, Tensor, TensorData};
use burn_static::bench::{Logits, Setting, log_sum_exp};
pub use constraints::{HashedBitmap, PointerTrie, SortedIds, TopVerified, Unconstrained};
use rayon::prelude::*;

/// Each query's IDs, best first.
pub type Ids = Vec<Vec<Vec<u32>>>;

pub trait Constraint: Sync {
    /// What a beam knows of its place.
    type State: Copy + Send + Sync;

    fn root(&self) -> Self::State;

    /// Offers each allowed token of a row, in any order.
    fn expand(&self, level: usize, state: Self::State, row: &mut Row<Self::State>);
}

#[derive(Clone, Copy)]
struct Beam<S> {
    score: f32,
    parent: usize,
    token: u32,
    state: S,
}

/// The worse beam is the greater, so that it is at the top of a heap.
impl<S> Ord for Beam<S> {
    fn cmp(&self, other: &Self) -> Ordering {
        let by_place = || (self.parent, self.token).cmp(&(other.parent, other.token));
        other.score.total_cmp(&self.score).then_with(by_place)
    }
}

impl<S> PartialOrd for Beam<S> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<S> PartialEq for Beam<S> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<S> Eq for Beam<S> {}

/// One beam's logits, and its query's best candidates so far.
pub struct Row<'a, S> {
    pub logits: &'a [f32],
    parent: usize,
    /// The beam's score minus the row's log-sum-exp.
    base: f32,
    width: usize,
    best: &'a mut BinaryHeap<Beam<S>>,
}

impl<S> Row<'_, S> {
    /// The logit that a token needs to be selected.
    fn cut(&self) -> f32 {
        let worst = self.best.peek().filter(|_| self.best.len() == self.width);
        worst.map_or(f32::NEG_INFINITY, |worst| worst.score - self.base - 1e-4)
    }

    pub fn offer(&mut self, token: u32, state: S) {
        let score = self.base + self.logits[token as usize];
        let beam = Beam { score, parent: self.parent, token, state };
        if self.best.len() < self.width {
            self.best.push(beam);
        } else if let Some(mut worst) = self.best.peek_mut()
            && beam < *worst
        {
            *worst = beam;
        }
    }

    /// Asks `follow` about each token that could be selected, and offers those that it allows.
    pub fn offer_where(&mut self, follow: impl Fn(u32) -> Option<S>) {
        let mut cut = self.cut();
        for (first, block) in (0..).step_by(32).zip(self.logits.chunks(32)) {
            if block.iter().fold(false, |any, &logit| any | (logit >= cut)) {
                for (token, &logit) in (first..).zip(block) {
                    if logit >= cut
                        && let Some(state) = follow(token)
                    {
                        self.offer(token, state);
                        cut = self.cut();
                    }
                }
            }
        }
    }
}

/// `widths` are the rows per query at each level, as in the search that this one is compared with.
pub fn search<C: Constraint>(
    constraint: &C,
    Setting { batch, beam, vocab, .. }: Setting,
    widths: &[usize],
    model: &Logits,
    device: &Device,
) -> Ids {
    model.begin();
    let root = Beam { score: 0.0, parent: 0, token: 0, state: constraint.root() };
    let mut history = vec![vec![vec![root]; batch]];
    for (level, &rows) in widths.iter().enumerate() {
        let beams = &history[level];
        // A model needs the tokens and parents as tensors, whoever selects them.
        for field in
            [|beam: &Beam<C::State>| beam.token as i32, |beam: &Beam<C::State>| beam.parent as i32]
        {
            let padded = |beams: &'_ Vec<_>| {
                Vec::from_iter((0..rows).map(|i| beams.get(i).map_or(0, field)))
            };
            let data = TensorData::new(beams.iter().flat_map(padded).collect(), [batch * rows]);
            std::hint::black_box(Tensor::<1, Int>::from_data(data, device));
        }
        let logits = model.on_host(level, batch * rows);
        let logits: &[f32] = logits.as_slice().unwrap();

        let width = widths.get(level + 1).copied().unwrap_or(beam);
        let select = |query: usize| {
            let mut best = BinaryHeap::with_capacity(width);
            for (parent, beam) in beams[query].iter().enumerate() {
                let logits = &logits[(query * rows + parent) * vocab..][..vocab];
                let base = beam.score - log_sum_exp(logits);
                let mut row = Row { logits, parent, base, width, best: &mut best };
                constraint.expand(level, beam.state, &mut row);
            }
            best.into_sorted_vec()
        };
        let next = if batch > 1 && batch * rows * vocab >= 1 << 18 {
            (0..batch).into_par_iter().map(select).collect()
        } else {
            (0..batch).map(select).collect()
        };
        history.push(next);
    }

    let spell = |query: usize, mut at: usize| {
        let mut id = vec![0; widths.len()];
        for (token, beams) in id.iter_mut().zip(&history[1..]).rev() {
            (*token, at) = (beams[query][at].token, beams[query][at].parent);
        }
        id
    };
    let hits =
        |query: usize| (0..history[widths.len()][query].len()).map(|at| spell(query, at)).collect();
    (0..batch).map(hits).collect()
}
