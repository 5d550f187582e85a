//! Scores the children of a query's beams, a row at a time while that row is in the cache.

use std::ops::Range;

use super::{
    Step,
    ahead::Ahead,
    gate::Gate,
    simd::{Lanes, Normaliser, Vectorised, dispatch, is_sound},
    top::Top,
};
use crate::{
    kernel::plan::{FLOOR, NO_SCORE, Norm},
    prefetch::prefetch,
};

/// How many rows before its turn a row's part of the index is asked for.
const ROWS_AHEAD: usize = 3;

/// The outcome for some or all of a query's beams.
pub(super) struct Scan {
    pub top: Top,
    /// By beam, if `top` holds keys and not scores.
    pub normalisers: Vec<Normaliser>,
}

/// A live beam.
pub(super) struct Row {
    pub beam: usize,
    /// Its row in the logits.
    pub row: usize,
    pub score: f32,
    /// Its children's positions.
    pub children: Range<u32>,
    /// The edge in slot 0.
    pub first_edge: u32,
    /// Its part of the gate's listed edges.
    listed: Range<usize>,
    /// No child that is not listed ranks above this plus its own log-probability.
    lead: f32,
}

impl Step<'_> {
    #[inline(always)]
    pub(super) fn first_edge(&self, parent: u32) -> u32 {
        if self.plan.is_dense() { parent * self.plan.stride } else { self.starts.get(parent) }
    }

    /// The slot of the child at `position`, whose code is `code`.
    #[inline(always)]
    pub(super) fn slot(&self, row: &Row, position: u32, code: u32) -> u32 {
        if self.plan.is_dense() { code } else { position - row.children.start }
    }

    /// `None` if a logit was NaN or +inf.
    pub(super) fn scan(&self, query: usize, beams: Range<usize>, ahead: &Ahead) -> Option<Scan> {
        // In a large index each lookup misses the cache, so ask for them all before waiting for one.
        let parents = beams.clone().filter_map(|beam| self.parent(query * self.plan.beams + beam));
        parents.for_each(|parent| prefetch(self.starts.word_of(parent)));
        let (gate, mut rows) = (self.gate(query), Vec::with_capacity(beams.len()));
        for beam in beams {
            let row = query * self.plan.beams + beam;
            let Some(parent) = self.parent(row) else { continue };
            let children = self.starts.range(parent);
            let (first_edge, edges) = match self.plan.is_dense() {
                true => (self.first_edge(parent), self.plan.stride),
                false => (children.start, children.len() as u32),
            };
            let listed = gate.listed_in(first_edge..first_edge + edges);
            let score = self.inputs.scores.at(query, beam);
            let lead = match &self.inputs.keys {
                // The beam's key has the best boost below it, but for rounding.
                Some(keys) if gate.boosts.is_some() => keys.at(query, beam) + 1e-6 * score.abs(),
                _ => score,
            };
            rows.push(Row { beam, row, score, children, first_edge, listed, lead });
        }
        let normalisers =
            vec![Normaliser::default(); if self.plan.has_keys() { self.plan.beams } else { 0 }];
        let mut scan = Scan { top: Top::new(self.plan.width), normalisers };
        let outcome = match self.plan.norm {
            Norm::Sample => {
                rows.iter().try_for_each(|row| self.sample(query, row, &gate, &mut scan))
            }
            _ => dispatch(Rows { step: self, rows: &rows, gate: &gate, ahead, scan: &mut scan }),
        };
        outcome.map(|()| scan)
    }
}

struct Rows<'a> {
    step: &'a Step<'a>,
    rows: &'a [Row],
    gate: &'a Gate<'a>,
    ahead: &'a Ahead,
    scan: &'a mut Scan,
}

impl Vectorised for Rows<'_> {
    /// `None` if a logit was NaN or +inf.
    type Output = Option<()>;

    #[inline(always)]
    fn run(mut self, lanes: impl Lanes) -> Option<()> {
        let step = self.step;
        let (mut widened, mut gathered) = (Vec::new(), Vec::new());
        self.rows.iter().take(ROWS_AHEAD).for_each(|row| self.prefetch(row));
        for (at, row) in self.rows.iter().enumerate() {
            if let Some(later) = self.rows.get(at + ROWS_AHEAD) {
                self.prefetch(later);
            }
            let whole_row = step.plan.norm == Norm::Row;
            let Some(matrix) =
                step.inputs.logits.as_ref().filter(|_| whole_row || row.children.len() > 1)
            else {
                let only = row.children.start;
                self.offer(row, step.slot(row, only, step.tokens.get(only)), row.score);
                self.offer_listed(row, Normaliser::default());
                continue;
            };

            // A block of 32 logits lines up with a word of the dense mask unless a table reorders.
            let by_block = step.plan.is_dense() && step.inputs.table.is_none();
            let logits =
                if whole_row || by_block { matrix.row(row.row, &mut widened) } else { &[] };
            let normalised = if whole_row {
                logits
            } else if by_block {
                self.mask_row(row, logits, &mut gathered)
            } else {
                let codes = row.children.clone().map(|position| step.tokens.get(position));
                gathered.clear();
                gathered.extend(codes.map(|code| matrix.at(row.row, step.column(code))));
                &gathered
            };

            // The rows so far have lower numbers, and so win a tie.
            let has_hope = row.lead > self.scan.top.bar() && !self.gate.only_listed;
            let normaliser = match self.ahead.take(row.row) {
                Some(normaliser) => normaliser,
                None if has_hope || !row.listed.is_empty() => lanes.normaliser(normalised)?,
                // Still checked, or whether a query fails would depend on the number of threads.
                None if is_sound(normalised) => continue,
                None => return None,
            };
            self.offer_listed(row, normaliser);
            if !has_hope {
                continue;
            } else if by_block {
                self.offer_dense(lanes, row, logits, normaliser);
            } else {
                self.offer_sparse(row, normaliser);
            }
        }
        Some(())
    }
}

impl Rows<'_> {
    /// The index's memory then arrives while earlier rows are normalised.
    #[inline(always)]
    fn prefetch(&self, row: &Row) {
        let (step, first_word) = (self.step, row.first_edge as usize / 32);
        prefetch(step.tokens.word_of(row.children.start));
        if let Some(bits) = self.gate.filter.or(step.inputs.bits) {
            let words = if step.plan.is_dense() { step.plan.slots.div_ceil(32).min(64) } else { 1 };
            bits[first_word..][..words].iter().step_by(16).for_each(prefetch);
        }
        if !step.plan.is_dense() {
            prefetch(step.kinds.word_of(row.children.start));
        }
    }

    /// Offers a child unless it is listed, and so has a turn of its own.
    #[inline(always)]
    fn offer(&mut self, row: &Row, slot: u32, score: f32) {
        let (gate, edge) = (self.gate, row.first_edge + slot);
        let key = gate.boosts.map_or(score, |boosts| (score + boosts[edge as usize]).max(FLOOR));
        if key >= self.scan.top.bar()
            && gate.leaves(edge)
            && gate.follows_prefix(edge)
            && gate.listed[row.listed.clone()].binary_search(&edge).is_err()
        {
            self.scan.top.offer(key, (row.beam * self.step.plan.slots) as u32 + slot);
        }
    }

    /// Boosted children go first, to raise the bar for the others. It also keeps what it takes to get
    /// a winner's score back from its key.
    #[inline(always)]
    fn offer_listed(&mut self, row: &Row, norm: Normaliser) {
        let (step, gate) = (self.step, self.gate);
        if step.plan.is_boosted {
            self.scan.normalisers[row.beam] = norm;
        }
        for at in row.listed.clone() {
            let (edge, boost) = (gate.listed[at], gate.listed_boosts[at]);
            let slot = edge - row.first_edge;
            let code = if step.plan.is_dense() { slot } else { step.tokens.get(edge) };
            let logit = step.child_logit(row.row, row.children.len(), code);
            if logit > f32::NEG_INFINITY && boost > NO_SCORE && gate.follows_prefix(edge) {
                let key = (norm.score(row.score, logit, 1.0) + boost).max(FLOOR);
                self.scan.top.offer(key, (row.beam * step.plan.slots) as u32 + slot);
            }
        }
    }

    /// A dense row's words of `bits`, and the logits that they cover.
    #[inline(always)]
    fn dense_row<'b>(&self, row: &Row, bits: &'b [u32], all: &'b [f32]) -> (&'b [u32], &'b [f32]) {
        let plan = self.step.plan;
        let words = &bits[row.first_edge as usize / 32..][..plan.slots.div_ceil(32)];
        (words, &all[plan.offset as usize..][..plan.slots])
    }

    /// The row's logits with -inf for every token that is not a child.
    #[inline(always)]
    fn mask_row<'b>(&self, row: &Row, logits: &[f32], masked: &'b mut Vec<f32>) -> &'b [f32] {
        let (words, logits) = self.dense_row(row, self.step.inputs.bits.unwrap_or(&[]), logits);
        masked.resize(logits.len(), 0.0);
        for ((out, block), word) in masked.chunks_mut(32).zip(logits.chunks(32)).zip(words) {
            for (i, (out, &logit)) in out.iter_mut().zip(block).enumerate() {
                *out = if word >> i & 1 == 1 { logit } else { f32::NEG_INFINITY };
            }
        }
        masked
    }

    #[inline(always)]
    fn offer_dense(&mut self, lanes: impl Lanes, row: &Row, logits: &[f32], norm: Normaliser) {
        // A filter's bits are a subset of the index's, in the same layout.
        let bits = self.gate.filter.or(self.step.inputs.bits).unwrap_or(&[]);
        let (words, logits) = self.dense_row(row, bits, logits);
        let (blocks, rest) = logits.as_chunks::<32>();
        let mut cut = norm.cut(row.lead, self.scan.top.bar());
        for (i, (block, word)) in blocks.iter().zip(words).enumerate() {
            let passing = word & lanes.above(block, cut);
            if passing != 0 {
                self.offer_bits(row, i * 32, passing, logits, norm);
                cut = norm.cut(row.lead, self.scan.top.bar());
            }
        }
        if !rest.is_empty() {
            let mut block = [f32::NEG_INFINITY; 32];
            block[..rest.len()].copy_from_slice(rest);
            let passing = words[blocks.len()] & lanes.above(&block, cut);
            self.offer_bits(row, blocks.len() * 32, passing, logits, norm);
        }
    }

    #[inline(always)]
    fn offer_bits(&mut self, row: &Row, first: usize, mut bits: u32, of: &[f32], norm: Normaliser) {
        while bits != 0 {
            let slot = first + bits.trailing_zeros() as usize;
            self.offer(row, slot as u32, norm.score(row.score, of[slot], 1.0));
            bits &= bits - 1;
        }
    }

    #[inline(always)]
    fn offer_sparse(&mut self, row: &Row, norm: Normaliser) {
        let step = self.step;
        let mut cut = norm.cut(row.lead, self.scan.top.bar());
        for position in row.children.clone() {
            let code = step.tokens.get(position);
            let logit = step.logit(row.row, code);
            if logit > cut {
                self.offer(row, step.slot(row, position, code), norm.score(row.score, logit, 1.0));
                cut = norm.cut(row.lead, self.scan.top.bar());
            }
        }
    }
}
