//! How well a model predicts the days that follow its log: the next item, and the next visit.

use std::ops::Range;

use super::{
    Measurement, MetricsAt, NewProducts, NextVisit, Period, Subset, VisitBaselines,
    baselines::{self, Popularity},
    cases::{Case, Cases},
    metrics::{Cutoffs, Ranked},
    ranker::{Question, Ranker, RightItem},
    spread,
};
use crate::{
    Error,
    catalog::Date,
    retrieve::{Next, Retriever},
    train::{
        Interactions,
        days::parse_day,
        error::require,
        interactions::stamps::{Stamp, within},
    },
};

/// The limit on next-item cases. More would only take time.
const MOST_CASES: usize = 100_000;
/// Recent popularity counts so many days before the period.
const RECENT_DAYS: i32 = 30;

/// A log with dates, and the days of it that are measured.
pub(super) struct Days<'a> {
    log: &'a Interactions,
    stamps: &'a [Vec<Stamp>],
    days: Range<i32>,
}

/// A user's first visit in the period.
pub(super) struct Visit<'a> {
    /// It has no target.
    case: Case<'a>,
    /// Each of its items once. `None` is one that the index lacks.
    right: Vec<Option<u32>>,
}

impl<'a> Days<'a> {
    pub fn new(log: &'a Interactions, since: &str, until: Option<&str>) -> Result<Self, Error> {
        let start = parse_day("the start of the period", since)?;
        let end = until.map(|day| parse_day("the end of the period", day)).transpose()?;
        let is_ordered = end.is_none_or(|end| start < end);
        require(is_ordered, "the end of the period", "after its start", until.unwrap_or(""))?;
        Ok(Self {
            log,
            stamps: log.stamps().ok_or_else(Error::no_dates)?,
            days: start..end.unwrap_or(i32::MAX),
        })
    }

    /// Fails if the model may have learned the period. A checkpoint without a last day passes,
    /// since it may never have seen any log.
    pub fn check_unseen(&self, retriever: &Retriever) -> Result<(), Error> {
        let since = Date::of_day(self.days.start);
        match retriever.last_day() {
            Some(last_day) if last_day >= since => Err(Error::mismatch(format!(
                "the model has learned the log through {last_day}, so it would be measured on \
                 what it has seen: begin after that day, or train one with --until {since}"
            ))),
            None if retriever.recommender().is_some() => Err(Error::mismatch(format!(
                "the model does not record the days that it has learned, so it may have seen this \
                 period: train one on a log with dates, with --until {since}"
            ))),
            _ => Ok(()),
        }
    }

    /// The user and the place of each item that follows another of its visit, or of each that follows
    /// any if no visit has two.
    pub fn next_items(&self) -> Vec<(usize, usize)> {
        let mut all = Vec::new();
        for (user, stamps) in self.stamps.iter().enumerate() {
            all.extend(within(stamps, self.days.clone()).filter(|&at| at > 0).map(|at| (user, at)));
        }
        let is_in_basket =
            |&(user, at): &(usize, usize)| self.stamps[user][at - 1] == self.stamps[user][at];
        if all.iter().any(is_in_basket) {
            all.retain(is_in_basket);
        }
        spread(&all, MOST_CASES)
    }

    /// The first visit in the period of each user who also came before it.
    pub fn visits(&self, cases: &Cases<'a>) -> Vec<Visit<'a>> {
        let mut visits = Vec::new();
        for (user, (items, stamps)) in self.log.users().iter().zip(self.stamps).enumerate() {
            let places = within(stamps, self.days.clone());
            if places.start == 0 || places.is_empty() {
                continue;
            }
            let first = places.start;
            let mut own: Vec<_> =
                places.filter(|&at| stamps[at] == stamps[first]).map(|at| items[at]).collect();
            own.sort_unstable();
            own.dedup();
            let right = own.into_iter().map(|item| cases.known(item)).collect();
            visits
                .push(Visit { case: Case { user, before: &items[..first], target: None }, right });
        }
        visits
    }

    /// Each user's known items of the so many days before the period.
    fn past(&self, cases: &Cases, days: i32) -> Vec<Vec<u32>> {
        let days = self.days.start.saturating_sub(days)..self.days.start;
        let known = |(items, stamps): (&Vec<u32>, &Vec<Stamp>)| {
            items[within(stamps, days.clone())]
                .iter()
                .filter_map(|&item| cases.known(item))
                .collect()
        };
        self.log.users().iter().zip(self.stamps).map(known).collect()
    }

    /// Adds all that is particular to a period. `ranks` are those of the next items.
    pub fn complete(
        &self,
        found: &mut Measurement,
        (cases, ranks): (&Cases<'a>, Vec<Vec<Ranked>>),
        visits: &[Visit<'a>],
        ranker: Ranker,
        advance: &mut dyn FnMut(usize),
    ) -> Result<(), Error> {
        let (items, cutoffs) = (ranker.retriever.index().items().len(), ranker.cutoffs);
        let past = self.past(cases, i32::MAX);
        let popular = Popularity::count(past.iter().flatten().copied(), items);
        let recent = Popularity::count(self.past(cases, RECENT_DAYS).into_iter().flatten(), items);
        found.baselines = Some(baselines::counted(cases, &past, Some(&recent), items, cutoffs));
        let until = (self.days.end < i32::MAX).then(|| Date::of_day(self.days.end));
        found.period = Some(Period { since: Date::of_day(self.days.start), until });

        let visit_ranks = search(visits, cases, ranker, advance)?;
        let counted = |popular: &Popularity, buys_again: bool| {
            let ranks =
                visits.iter().map(|visit| visit.ranks_by(popular, buys_again, cases, cutoffs));
            cutoffs.of_baskets(&Vec::from_iter(ranks))
        };
        found.next_visit = (!visits.is_empty()).then(|| NextVisit {
            users: visits.len(),
            model: cutoffs.of_baskets(&visit_ranks),
            baselines: VisitBaselines {
                popularity: counted(&popular, false),
                recent_popularity: counted(&recent, false),
                buy_again: counted(&recent, true),
            },
        });

        let is_new =
            |item: Option<u32>| item.is_some_and(|item| popular.counts[item as usize] == 0);
        let targets = cases.all.iter().map(|case| std::slice::from_ref(&case.target));
        let rights = visits.iter().map(|visit| &visit.right[..]);
        let subset = |ranks: Vec<Vec<Ranked>>,
                      metrics: fn(&Cutoffs, &[Vec<Ranked>]) -> MetricsAt| {
            (!ranks.is_empty())
                .then(|| Subset { cases: ranks.len(), metrics: metrics(cutoffs, &ranks) })
        };
        found.new_products = Some(NewProducts {
            items: popular.counts.iter().filter(|&&count| count == 0).count(),
            next_item: subset(only(ranks, targets, is_new), Cutoffs::of_graded),
            next_visit: subset(only(visit_ranks, rights, is_new), Cutoffs::of_baskets),
        });
        Ok(())
    }
}

/// Ranks the items of each visit. A model that cannot predict visits is asked for the next item.
fn search<'a>(
    visits: &[Visit<'a>],
    cases: &Cases<'a>,
    ranker: Ranker,
    advance: &mut dyn FnMut(usize),
) -> Result<Vec<Vec<Ranked>>, Error> {
    let next = if ranker.retriever.predicts_visits() { Next::Visit } else { Next::Item };
    let question = |visit: &Visit<'a>| Question {
        query: cases.query(&visit.case, ranker.retriever.index()).next(next),
        right: visit.right.iter().map(|&item| RightItem { item, grade: 1.0 }).collect(),
    };
    let outcome =
        ranker.rank(visits.iter().map(question), true, advance).map_err(|unanswered| {
            let case = cases.describe(&visits[unanswered.place].case);
            unanswered.into_error(case)
        })?;
    Ok(outcome.ranks)
}

/// The `ranks` of those `right` items that are `wanted`, for the cases that have any.
fn only<'a>(
    ranks: Vec<Vec<Ranked>>,
    right: impl Iterator<Item = &'a [Option<u32>]>,
    wanted: impl Fn(Option<u32>) -> bool,
) -> Vec<Vec<Ranked>> {
    let of_case = |(ranks, right): (Vec<Ranked>, &[Option<u32>])| {
        let kept = ranks.into_iter().zip(right).filter(|&(_, &item)| wanted(item));
        Vec::from_iter(kept.map(|(rank, _)| rank))
    };
    ranks.into_iter().zip(right).map(of_case).filter(|ranks| !ranks.is_empty()).collect()
}

impl<'a> Visit<'a> {
    /// Where its items stand among the `popular` ones, after the user's own if one `buys_again`.
    fn ranks_by(
        &self,
        popular: &Popularity,
        buys_again: bool,
        cases: &Cases<'a>,
        cutoffs: &Cutoffs,
    ) -> Vec<Ranked> {
        let own = popular.commonest(cases.before(&self.case).filter(|_| buys_again).collect());
        let excluded = cases.excluded(&self.case);
        let allowed = popular.after(&own).filter(|item| excluded.binary_search(item).is_err());
        let ranking: Vec<_> = allowed.take(cutoffs.depth()).map(Some).collect();
        let ranked =
            |right| Ranked { rank: ranking.iter().position(|item| item == right), grade: 1.0 };
        self.right.iter().map(ranked).collect()
    }
}
