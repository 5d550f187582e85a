//! One query's exact search: which prefixes to expand next, and what to make of their children.

use std::collections::HashSet;

use super::{
    ExactSearch,
    frontier::{Frontier, Open, Rank},
};
use crate::{
    Error,
    index::Index,
    search::{
        Hit, Ranking,
        hits::Entry,
        place::Place,
        resolved::{Child, Resolved},
        walk::{Replies, Walk},
    },
};

pub(super) struct Query<'a> {
    search: &'a ExactSearch,
    index: &'a Index,
    pub rules: Resolved,
    open: Frontier,
    /// This query's part of the pending call.
    asked: Vec<Asked>,
    /// The best bound among the prefixes in `asked`.
    best_asked: Rank,
    /// The best hits so far, in order.
    found: Vec<Entry<'a, Place>>,
    /// The nodes whose hits have entered `found`, so that a later pass does not add them again.
    recorded: HashSet<u32>,
    /// The tightest bound, from the earlier passes, on the items that were not scored.
    unseen_before: Rank,
    /// The level at which the model gave NaN or +inf.
    failure: Option<usize>,
    /// Whether its time ran out before its hits were proven.
    was_stopped: bool,
    /// Whether it has given up its proof, to have a full list in time.
    is_hurried: bool,
    rows: usize,
    calls: usize,
}

struct Asked {
    prefix: usize,
    place: Place,
    /// `None` until its parent is scored, if that is in the same call.
    log_prob: Option<f32>,
}

impl<'a> Query<'a> {
    pub fn new(search: &'a ExactSearch, index: &'a Index, rules: Resolved) -> Self {
        Self {
            search,
            index,
            rules,
            open: Frontier::at_root(search.budget + search.top_k),
            asked: Vec::new(),
            best_asked: Rank::LOWEST,
            found: Vec::new(),
            recorded: HashSet::new(),
            unseen_before: Rank::HIGHEST,
            failure: None,
            was_stopped: false,
            is_hurried: false,
            rows: 0,
            calls: 0,
        }
    }

    pub fn budget_left(&self) -> usize {
        self.search.budget.saturating_sub(self.rows)
    }

    /// Adds the best open prefixes to the next call, as the query at `number` of its batch. Once
    /// the budget is spent or the time is short, a beam of `top_k` finishes what is open.
    pub fn ask_best(&mut self, walk: &mut Walk, number: usize) {
        let width = self.search.width_after(self.rows).min(self.budget_left());
        self.is_hurried |= self.found.len() < self.search.top_k && self.rules.is_late();
        if width == 0 || self.is_hurried {
            return self.ask_level(walk, number, self.search.top_k);
        }
        let mut best = Vec::with_capacity(width);
        while best.len() < width
            && let Some(depth) = self.open.best_depth()
        {
            best.extend(self.next_open(walk, depth));
        }
        let mut spare = width - best.len();
        for open in best {
            self.ask(walk, number, open.parent, open.place, Some(open.log_prob));
            self.follow_chain(walk, number, &mut spare);
        }
    }

    /// Adds the best `width` of the shallowest open prefixes to the next call, and drops the
    /// others.
    pub fn ask_level(&mut self, walk: &mut Walk, number: usize, width: usize) {
        while self.asked.is_empty()
            && let Some(depth) = self.open.shallowest()
        {
            while self.asked.len() < width
                && let Some(open) = self.next_open(walk, depth)
            {
                self.ask(walk, number, open.parent, open.place, Some(open.log_prob));
            }
            self.open.drop_all(depth);
        }
    }

    /// Takes the best prefix of `depth` that needs the model. Better prefixes that need no model
    /// call are recorded as hits on the way.
    fn next_open(&mut self, walk: &Walk, depth: usize) -> Option<Open> {
        loop {
            let open = self.open.pop(depth, self.bar())?;
            let Some(leaf) = walk.free_leaf(open.place) else {
                self.best_asked = self.best_asked.max(open.bound);
                return Some(open);
            };
            self.record(leaf, open.log_prob);
        }
    }

    fn ask(
        &mut self,
        walk: &mut Walk,
        number: usize,
        parent: Option<usize>,
        place: Place,
        log_prob: Option<f32>,
    ) {
        self.asked.push(Asked { prefix: walk.add(number, parent, place), place, log_prob });
        self.rows += 1;
    }

    /// Adds the forced tokens after the last prefix to the same call. A token that can lower the
    /// score may make the rest needless, so such tokens only fill `spare` rows.
    fn follow_chain(&mut self, walk: &mut Walk, number: usize, spare: &mut usize) {
        while let Some(&Asked { prefix, place, .. }) = self.asked.last()
            && let Some(child) = self.only_child(place)
            && !child.is_leaf(self.index)
            && walk.free_leaf(child).is_none()
        {
            if walk.needs_scores(place) {
                let Some(fewer) = spare.checked_sub(1) else { return };
                *spare = fewer;
            }
            self.ask(walk, number, Some(prefix), child, None);
        }
    }

    fn only_child(&self, place: Place) -> Option<Place> {
        let mut children = self.rules.children(self.index, place);
        children.next().filter(|_| children.next().is_none()).map(|child| child.place)
    }

    /// Takes in the children of the prefixes that it asked for.
    pub fn absorb(&mut self, replies: &Replies) {
        let mut asked = std::mem::take(&mut self.asked);
        self.best_asked = Rank::LOWEST;
        self.calls += usize::from(!asked.is_empty());
        let mut children = Vec::new();
        for at in 0..asked.len() {
            let Asked { prefix, place, log_prob: Some(before) } = asked[at] else { continue };
            let reply = replies.of(prefix);
            if reply.is_faulty() {
                self.failure = Some(place.depth);
                self.open = Frontier::default();
                return;
            }
            if let Some(log_prob) = reply.stop(before).filter(|_| place.ends_id(self.index)) {
                self.record(place, log_prob);
            }
            children.extend(self.rules.children(self.index, place));
            for child in children.drain(..) {
                let Some(log_prob) = reply.child(before, child.nth) else { continue };
                match asked.get_mut(at + 1) {
                    Some(next) if next.place == child.place => next.log_prob = Some(log_prob),
                    _ => self.offer(child, log_prob, prefix),
                }
            }
        }
    }

    fn offer(&mut self, Child { place, boost, .. }: Child, log_prob: f32, parent: usize) {
        let (index, penalty) = (self.index, self.search.penalty);
        let longest = if penalty.0 > 0.0 { place.longest_id(index) } else { index.max_length() };
        let shortest = place.depth + usize::from(!place.ends_id(index));
        let score = penalty.kindest(shortest..=longest).times(log_prob) + boost;
        let bound = Rank { score, node: place.node(index) };
        if bound <= self.bar() {
            return;
        }
        match place.is_leaf(index) {
            true => self.record(place, log_prob),
            false => self.open.push(Open { bound, place, log_prob, parent: Some(parent) }),
        }
    }

    /// Adds the hits of the ID that ends at `place`, if they are among the best.
    fn record(&mut self, place: Place, log_prob: f32) {
        let (index, top_k, node) = (self.index, self.search.top_k, place.node(self.index));
        if place.depth < self.rules.forced.len() || self.recorded.contains(&node) {
            return;
        }
        let score = self.search.penalty.at(place.depth).times(log_prob);
        Entry::new(score, log_prob, place.items(index), place).split(&self.rules, |entry| {
            let rank = Rank { score: entry.score, node };
            let at = self.found.partition_point(|earlier| rank_of(earlier, index) >= rank);
            if at < top_k {
                self.found.insert(at, entry);
                self.found.truncate(top_k);
                self.recorded.insert(node);
            }
        });
    }

    /// What an item has to beat to enter the result.
    fn bar(&self) -> Rank {
        let last = self.found.get(self.search.top_k - 1);
        last.map_or(Rank::LOWEST, |last| rank_of(last, self.index))
    }

    /// After a pass, an upper bound on the rank of any item that was never scored.
    fn unseen(&self) -> Rank {
        self.unseen_before.min(self.open.best_dropped().max(self.best_asked))
    }

    /// Ends the search with the hits so far. What is open or still asked for counts as unseen.
    pub fn stop(&mut self) {
        self.asked.clear();
        self.was_stopped |= self.open.drop_everything().max(self.best_asked) > self.bar();
    }

    /// After a pass: whether a wider one may find more, and has the budget to.
    pub fn wants_more(&self) -> bool {
        let has_ended = self.failure.is_some() || self.was_stopped;
        !has_ended && self.unseen() > self.bar() && self.budget_left() > 0
    }

    /// Begins another pass. The hits so far stay, and spare it every prefix that cannot beat them.
    pub fn restart(&mut self) {
        self.unseen_before = self.unseen();
        self.open = Frontier::at_root(self.search.budget + self.search.top_k);
    }

    pub fn finish(self, query: usize) -> Result<Ranking, Error> {
        if let Some(level) = self.failure {
            return Err(Error::not_finite(query, level));
        }
        // An empty list would say that no item is allowed.
        if self.was_stopped && self.found.is_empty() {
            return Err(Error::stopped());
        }
        let spell = |entry: &Entry<Place>| Hit::new(entry.at.id(self.index), entry, &self.rules);
        let hits: Vec<_> = self.found.iter().map(spell).collect();
        let ranking = Ranking::new(hits, self.unseen().score, self.rows, self.calls);
        let was_stopped = self.was_stopped || self.is_hurried && self.unseen() > self.bar();
        Ok(Ranking { was_stopped, ..ranking })
    }
}

fn rank_of(entry: &Entry<Place>, index: &Index) -> Rank {
    Rank { score: entry.score, node: entry.at.node(index) }
}
