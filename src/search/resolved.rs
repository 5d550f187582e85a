//! A query's rules in terms of one index.

use std::sync::Arc;

use super::{
    Rules, exclusions,
    listed::{self, Listed, OnPath},
    place::Place,
    watch::{Watcher, Watchers},
};
use crate::{
    Error,
    device::{Boosts, DeviceIndex, Filter, boosts},
    index::Index,
    kernel::plan::NO_SCORE,
};

#[derive(Debug, Default)]
pub(super) struct Resolved {
    pub filter: Option<Filter>,
    /// The excluded items, ascending.
    excluded: Vec<u32>,
    dead_edges: Vec<Vec<u32>>,
    /// The prefix's edge at each of its levels.
    pub forced: Vec<u32>,
    /// The allow list, or else the boosted items: ascending, each with its total boost.
    items: Vec<(u32, f32)>,
    listed: Vec<Listed>,
    /// Whether `items` is an allow list. It then stands for the filter, the exclusions and
    /// `boosts`.
    pub only_listed: bool,
    /// The boosts of the items that are not listed.
    pub boosts: Option<Boosts>,
    pub is_boosted: bool,
    pub seed: Option<u64>,
    watcher: Option<Arc<dyn Watcher>>,
}

/// A child that the filter, the allow list and the exclusions leave.
#[derive(Clone, Copy)]
pub(super) struct Child {
    pub place: Place,
    /// Its place among all of its parent's children.
    pub nth: usize,
    pub edge: u32,
    /// The best boost at or below it.
    pub boost: f32,
}

impl Resolved {
    /// `None` if the prefix or the allow list leaves no item.
    pub fn new(rules: &Rules, query: usize, on: &DeviceIndex) -> Result<Option<Self>, Error> {
        rules.check(query, on)?;
        let (index, filter) = (on.index(), rules.filter.clone());
        let mut excluded = rules.excluded.clone();
        excluded.retain(|&item| filter.as_ref().is_none_or(|filter| filter.allows(item)));
        excluded.sort_unstable();
        excluded.dedup();
        let (is_boosted, seed, watcher) = (rules.has_boosts(), rules.seed, rules.watcher.clone());
        let mut resolved = Self { filter, excluded, is_boosted, seed, watcher, ..Self::default() };
        resolved.items = resolved.listed_items(rules, query, index)?;

        let mut position = 0;
        for (depth, &code) in rules.prefix.iter().enumerate() {
            let child = index.levels().get(depth).and_then(|level| level.find(position, code));
            let Some(child) = child else { return Ok(None) };
            resolved.forced.push(index.edge(depth, position, child));
            position = child;
        }
        if rules.allowed.is_some() {
            (resolved.filter, resolved.excluded, resolved.only_listed) = (None, Vec::new(), true);
            resolved.listed = listed::paths(index, &resolved.items, |node| node.best);
            return Ok((!resolved.items.is_empty()).then_some(resolved));
        }
        let filter = resolved.filter.as_ref();
        resolved.dead_edges = exclusions::dead_edges(index, filter, &resolved.excluded);
        resolved.boosts = rules.boosts.as_ref().map(|boosts| boosts.within(filter)).transpose()?;
        resolved.listed = resolved.boosted_paths(index);
        Ok(Some(resolved))
    }

    pub fn is_over(&self) -> bool {
        self.watcher.as_ref().is_some_and(|watcher| watcher.is_over())
    }

    pub fn is_late(&self) -> bool {
        self.watcher.as_ref().is_some_and(|watcher| watcher.is_late())
    }

    /// The watchers of the queries that are still being searched.
    pub fn watchers(queries: &[Option<&Self>]) -> Watchers {
        Watchers::new(queries.iter().flatten().map(|rules| rules.watcher.clone()))
    }

    /// What [`Self::items`] holds, less the items that the filter and the exclusions refuse.
    fn listed_items(
        &self,
        rules: &Rules,
        query: usize,
        index: &Index,
    ) -> Result<Vec<(u32, f32)>, Error> {
        let check = |item: u32, amount: f32| {
            if boosts::is_boost(amount) {
                return Ok(amount);
            }
            let reason = boosts::refusal(&index.items().name(item).unwrap_or_default(), amount);
            Err(Error::bad_rule(query, reason))
        };
        let mut given = rules.boosted.clone();
        given.sort_unstable_by_key(|&(item, _)| item);
        let mut items = Vec::with_capacity(given.len());
        for amounts in given.chunk_by(|a, b| a.0 == b.0) {
            let item = amounts[0].0;
            items.push((item, check(item, amounts.iter().map(|&(_, amount)| amount).sum())?));
        }
        if let Some(allowed) = &rules.allowed {
            let mut allowed = allowed.clone();
            allowed.sort_unstable();
            allowed.dedup();
            let boosted = |item: u32| (item, amount_of(&items, item).unwrap_or(0.0));
            items = allowed.into_iter().map(boosted).collect();
        }
        items.retain(|&(item, _)| self.allows(item));
        if let Some(boosts) = &rules.boosts {
            for (item, amount) in &mut items {
                *amount += check(*item, boosts.amount(*item))?;
            }
        }
        Ok(items)
    }

    /// The paths of the boosted items, and of the excluded ones where their loss can lower the best
    /// boost below a node.
    fn boosted_paths(&self, index: &Index) -> Vec<Listed> {
        if self.boosts.is_none() && self.items.iter().all(|&(_, amount)| amount >= 0.0) {
            return listed::paths(index, &self.items, |node| node.best);
        }
        let mut items = self.items.clone();
        items.extend(self.excluded.iter().map(|&item| (item, NO_SCORE)));
        listed::paths(index, &items, |node| self.best_with_others(index, node))
    }

    fn best_with_others(&self, index: &Index, node: &OnPath) -> f32 {
        let &OnPath { place, mut best, children, items } = node;
        let Some(boosts) = &self.boosts else {
            let (filter, listed) = (self.filter.as_ref(), children.len() + items);
            let has_others = || {
                exclusions::has_more_than(index, filter, place.depth - 1, place.position, listed)
            };
            return if best < 0.0 && has_others() { 0.0 } else { best };
        };
        // As a rule the node's best is none of those that are listed, and still holds.
        let prepared = boosts.best(place.depth - 1)[place.position as usize];
        let is_lower = |&child: &u32| boosts.best(place.depth)[child as usize] < prepared;
        if items == 0 && children.iter().all(is_lower) {
            return best.max(prepared);
        }
        for &item in place.items(index).iter().filter(|&&item| self.allows(item)) {
            best = best.max(self.boost(item));
        }
        let mut listed = children.iter().copied().peekable();
        for position in place.children(index) {
            if listed.next_if_eq(&position).is_none() {
                best = best.max(boosts.best(place.depth)[position as usize]);
            }
        }
        best
    }

    /// Ascending: the edges of `level` below which the exclusions leave nothing.
    pub fn dead_edges(&self, level: usize) -> &[u32] {
        self.dead_edges.get(level).map_or(&[], Vec::as_slice)
    }

    pub fn listed(&self, level: usize) -> Option<&Listed> {
        self.listed.get(level)
    }

    /// Whether a step can do without these rules.
    pub fn is_idle(&self) -> bool {
        !self.refuses_some() && self.forced.is_empty() && !self.is_boosted
    }

    pub fn refuses_some(&self) -> bool {
        self.filter.is_some() || !self.excluded.is_empty() || self.only_listed
    }

    pub fn allows(&self, item: u32) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter.allows(item))
            && self.excluded.binary_search(&item).is_err()
            && (!self.only_listed || amount_of(&self.items, item).is_some())
    }

    /// An allowed item's whole boost.
    pub fn boost(&self, item: u32) -> f32 {
        let prepared = || self.boosts.as_ref().map_or(0.0, |boosts| boosts.amount(item));
        amount_of(&self.items, item).unwrap_or_else(prepared)
    }

    /// Whether an ID that ends at an inner node of `level` might be refused, or score less than the
    /// node's key.
    pub fn doubts(&self, level: usize) -> bool {
        self.refuses_some() || self.is_boosted || level + 1 < self.forced.len()
    }

    /// The children of `parent` that the rules allow, ignoring the query's required prefix.
    pub fn children_left(&self, index: &Index, parent: Place) -> impl Iterator<Item = Child> {
        let (level, all) = (parent.depth, parent.children(index));
        let (listed, best) =
            self.listed(level).map(|it| it.within(all.clone())).unwrap_or_default();
        let count = if self.only_listed { listed.len() } else { all.len() };
        (0..count).filter_map(move |at| {
            let position = if self.only_listed { listed[at] } else { all.start + at as u32 };
            let edge = index.edge(level, parent.position, position);
            if self.filter.as_ref().is_some_and(|filter| !filter.is_live(level, position))
                || self.dead_edges(level).binary_search(&edge).is_ok()
            {
                return None;
            }
            let boost = match (listed.binary_search(&position), &self.boosts) {
                (Ok(at), _) => best[at],
                (Err(_), Some(boosts)) => boosts.best(level)[position as usize],
                (Err(_), None) => 0.0,
            };
            let (place, nth) = (Place { depth: level + 1, position }, position - all.start);
            Some(Child { place, nth: nth as usize, edge, boost })
        })
    }

    pub fn follows_prefix(&self, child: &Child) -> bool {
        self.forced.get(child.place.depth - 1).is_none_or(|&edge| edge == child.edge)
    }

    /// The children of `parent` that a search may take.
    pub fn children(&self, index: &Index, parent: Place) -> impl Iterator<Item = Child> {
        self.children_left(index, parent).filter(|child| self.follows_prefix(child))
    }
}

fn amount_of(items: &[(u32, f32)], item: u32) -> Option<f32> {
    items.binary_search_by_key(&item, |&(item, _)| item).ok().map(|at| items[at].1)
}
