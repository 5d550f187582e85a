//! The list that caps and quotas make of a ranking.
//!
//! Each place goes to the best item whose groups are not full. While the quotas need all the places
//! that are left, it goes to the best such item that meets one of them, and if there is none, the
//! quotas are given up.
//!
//! A search gives only the start of a ranking. When that runs out, the selection asks for another
//! search, among just the items that could take the next place. So each search fills at least one.

use std::{
    cmp::Ordering,
    collections::{HashMap, HashSet},
};

use super::{
    Query, QueryError, Quota,
    filters::{FilterKey, Filters},
    groups::{Group, Grouping},
};
use crate::{Filter, Hit, Ranking, Rules, catalog::Items};

pub(super) struct Selection<'a> {
    query: &'a Query,
    /// The query's rules, without `seen`. Each further search adds its own filter to them.
    rules: Rules,
    /// The items that `exclude_seen` leaves out.
    seen: Vec<u32>,
    caps: Vec<Cap<'a>>,
    unmet: Vec<UnmetQuota<'a>>,
    /// The candidates of the latest search that was not restricted to the quotas' items.
    general: Candidates,
    /// The candidates of the latest search that was restricted to the quotas' items.
    for_quotas: Candidates,
    is_searching_for_quotas: bool,
    list: Vec<Listed>,
    taken: HashSet<u32>,
    /// Whether every choice so far is certainly the one that the true ranking gives.
    is_certain: bool,
    /// The sums over its searches.
    totals: Ranking,
}

struct Cap<'a> {
    grouping: Grouping<'a>,
    most: usize,
    counts: HashMap<Group<'a>, usize>,
}

struct UnmetQuota<'a> {
    condition: &'a str,
    items: Filter,
    missing: usize,
}

struct Listed {
    /// A hit that holds a single item.
    hit: Hit,
    /// Whether it is certainly on the list, and no later choice can rank above it.
    is_settled: bool,
}

/// What one search found.
#[derive(Default)]
struct Candidates {
    hits: Vec<Hit>,
    /// Best first.
    items: Vec<Candidate>,
    /// No item before this one can take a place any more.
    next: usize,
    /// Likewise for a place that is kept for the quotas.
    next_for_quotas: usize,
    /// Whether another search under the same rules would find nothing more.
    is_all: bool,
    may_lack_some: bool,
}

#[derive(Clone, Copy)]
struct Candidate {
    hit: u32,
    item: u32,
    is_proven: bool,
}

impl Candidates {
    /// The candidates of a search that was asked for `asked` hits.
    fn of(ranking: Ranking, asked: usize) -> Self {
        let Ranking { mut hits, proven, may_lack_some, .. } = ranking;
        // Going down drawn hits by their probability would favour the likely ones a second time.
        hits.sort_by_key(Hit::draw);
        let mut items = Vec::new();
        for (at, hit) in hits.iter().enumerate() {
            let candidate = |&item| Candidate { hit: at as u32, item, is_proven: at < proven };
            items.extend(hit.items().iter().map(candidate));
        }
        let is_all = hits.is_empty() || (!may_lack_some && hits.len() < asked);
        Self { hits, items, next: 0, next_for_quotas: 0, is_all, may_lack_some }
    }
}

impl<'a> Selection<'a> {
    pub fn new(
        query: &'a Query,
        rules: Rules,
        seen: Vec<u32>,
        items: &'a Items,
        filters: &Filters,
    ) -> Result<Self, QueryError> {
        let (mut caps, mut unmet) = (Vec::new(), Vec::new());
        for (attribute, &most) in query.caps.iter().flatten() {
            let grouping = Grouping::new(items, attribute)?;
            caps.push(Cap { grouping, most, counts: HashMap::new() });
        }
        for Quota { condition, at_least } in query.quotas.iter().flatten() {
            let items = filters.matching(FilterKey::new(query, [condition.as_str()]))?;
            unmet.push(UnmetQuota { condition, items, missing: *at_least });
        }
        unmet.retain(|quota| quota.missing > 0);
        Ok(Self {
            query,
            rules,
            seen,
            caps,
            unmet,
            general: Candidates::default(),
            for_quotas: Candidates::default(),
            is_searching_for_quotas: false,
            list: Vec::new(),
            taken: HashSet::new(),
            is_certain: true,
            totals: Ranking::default(),
        })
    }

    /// Fills the places that it can from a search for `asked` hits. False if it needs another
    /// search, under its [`next_rules`](Self::next_rules).
    pub fn fill(&mut self, ranking: Ranking, asked: usize) -> bool {
        self.totals.rows += ranking.rows;
        self.totals.calls += ranking.calls;
        self.totals.was_stopped |= ranking.was_stopped;
        match self.is_searching_for_quotas {
            true => self.for_quotas = Candidates::of(ranking, asked),
            false => self.general = Candidates::of(ranking, asked),
        }
        let (mut general, mut for_quotas) =
            (std::mem::take(&mut self.general), std::mem::take(&mut self.for_quotas));
        let is_complete = self.fill_from(&mut general, &mut for_quotas);
        (self.general, self.for_quotas) = (general, for_quotas);
        is_complete
    }

    fn fill_from(&mut self, general: &mut Candidates, for_quotas: &mut Candidates) -> bool {
        while self.list.len() < self.query.wanted() {
            let is_kept = self.is_next_place_kept();
            if self.take_best(general, is_kept) || (is_kept && self.take_best(for_quotas, true)) {
                continue;
            }
            let spent = if is_kept && for_quotas.is_all { &for_quotas } else { &general };
            if !spent.is_all {
                self.is_searching_for_quotas = is_kept;
                return false;
            }
            self.is_certain &= !spent.may_lack_some;
            if !is_kept {
                break;
            }
            self.unmet.clear();
        }
        true
    }

    fn is_next_place_kept(&self) -> bool {
        let missing: usize = self.unmet.iter().map(|quota| quota.missing).sum();
        self.list.len() + missing >= self.query.wanted()
    }

    /// Gives the next place to the best of `from` that may take it, if one may.
    fn take_best(&mut self, from: &mut Candidates, is_kept: bool) -> bool {
        let next = if is_kept { &mut from.next_for_quotas } else { &mut from.next };
        while from.items.get(*next).is_some_and(|it| !self.may_take(it.item, is_kept)) {
            *next += 1;
        }
        let Some(&Candidate { hit, item, is_proven }) = from.items.get(*next) else { return false };

        self.is_certain &= is_proven;
        let hit = from.hits[hit as usize].of_only(item);
        self.list.push(Listed { hit, is_settled: self.is_certain && !is_kept });
        self.taken.insert(item);
        for cap in &mut self.caps {
            if let Some(group) = cap.grouping.group_of(item) {
                *cap.counts.entry(group).or_default() += 1;
            }
        }
        for quota in &mut self.unmet {
            quota.missing -= usize::from(quota.items.allows(item));
        }
        self.unmet.retain(|quota| quota.missing > 0);
        true
    }

    fn may_take(&self, item: u32, is_kept: bool) -> bool {
        let is_full = |cap: &Cap| {
            cap.grouping.group_of(item).is_some_and(|it| cap.counts.get(&it) == Some(&cap.most))
        };
        (!is_kept || self.unmet.iter().any(|quota| quota.items.allows(item)))
            && !self.taken.contains(&item)
            && !self.caps.iter().any(is_full)
    }

    /// The rules of its next search, which allow only the items that may take the next place.
    pub fn next_rules(&mut self, filters: &Filters) -> Result<Rules, QueryError> {
        self.rules.change_seed();
        let mut rules = self.rules.clone();
        if self.is_searching_for_quotas {
            // This filter has the `where` and the blocks of the one that it replaces.
            let conditions = self.unmet.iter().map(|quota| quota.condition);
            rules = rules.filter(&filters.matching(FilterKey::new(self.query, conditions))?);
        }
        let mut left_out = Vec::from_iter(self.taken.iter().chain(&self.seen).copied());
        for Cap { grouping, most, counts } in &self.caps {
            if counts.values().any(|count| count == most) {
                let sorted = filters.sorted_by_group(grouping)?;
                for (&group, _) in counts.iter().filter(|&(_, count)| count == most) {
                    left_out.extend(grouping.members(group, &sorted));
                }
            }
        }
        filters.without(rules, left_out)
    }

    /// The list so far, of a query whose time has run out. `None` if it is empty.
    pub fn stop(mut self) -> Option<Ranking> {
        (self.is_certain, self.totals.was_stopped) = (false, true);
        (!self.list.is_empty()).then(|| self.finish())
    }

    /// The list, best first, with a hit for each item.
    pub fn finish(mut self) -> Ranking {
        // Ties are in the order of an exact search.
        self.list.sort_by(|Listed { hit: a, .. }, Listed { hit: b, .. }| {
            let by_score = b.score().partial_cmp(&a.score()).unwrap_or(Ordering::Equal);
            let id_and_item = |hit: &Hit| (hit.codes().len(), hit.codes().to_vec(), hit.items()[0]);
            by_score.then_with(|| id_and_item(a).cmp(&id_and_item(b)))
        });
        let proven = self.list.iter().take_while(|it| self.is_certain || it.is_settled).count();
        let hits = self.list.into_iter().map(|listed| listed.hit).collect();
        Ranking { hits, proven, may_lack_some: !self.is_certain, ..self.totals }
    }
}
