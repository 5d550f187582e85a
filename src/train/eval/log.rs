//! How well a model finds the held-out items of a log, beside the rankings that it should beat.

use super::{
    ColdStart, Evaluation, Measurement, MetricsAt, Split, baselines,
    cases::{Case, Cases},
    period::Days,
    ranker::Ranker,
    unconstrained,
};
use crate::{
    Error, PackedMask,
    models::Recommender,
    train::{FitOn, Interactions, error::require},
};

/// The items that a recommender was not trained on, and the cases whose target is one.
struct NewItems<'a> {
    model: &'a Recommender,
    mask: PackedMask,
    cases: Vec<Case<'a>>,
}

impl Evaluation {
    pub(super) fn measure_log(
        &self,
        log: &Interactions,
        ranker: Ranker,
        progress: &mut dyn FnMut(usize, usize),
    ) -> Result<Measurement, Error> {
        let (index, recommender) = (ranker.retriever.index(), ranker.retriever.recommender());
        let is_possible = !self.cold_start || recommender.is_some();
        require(is_possible, "the model for cold start", "a recommender", "another")?;
        let days = self.since.as_ref().map(|since| Days::new(log, since, self.until.as_deref()));
        let days = days.transpose()?;
        if let Some(days) = &days {
            days.check_unseen(ranker.retriever)?;
        } else if let Some(model) = recommender.filter(|_| !log.is_test_file) {
            let first_with_split = match self.split {
                Split::Validation => FitOn::Validation,
                Split::Test => FitOn::All,
            };
            if model.fitted_on >= first_with_split {
                let message = format!(
                    "the model was fitted on the items of this split (fit_on {fitted_on}), so it \
                     would be measured on what it has learned: train one that holds them out, or \
                     measure on later data, with --since or --test",
                    fitted_on = model.fitted_on
                );
                return Err(Error::mismatch(message));
            }
        }
        log.check_overlap(index)?;
        let cases = match &days {
            Some(days) => Cases::at(log, index, days.next_items(), self.exclude_seen),
            None => Cases::new(log, index, self.split, self.exclude_seen),
        };
        if cases.all.is_empty() {
            return Err(if days.is_some() {
                Error::input("no user has an item in this period and an earlier one")
            } else {
                Error::input("no user has an item in this split")
            });
        }
        let new = recommender.filter(|_| self.cold_start).map(|model| NewItems::of(model, &cases));
        let new = new.transpose()?;

        // A period has many cases, and the row without the constraint would triple their time.
        let without_constraint = recommender.filter(|_| days.is_none());
        let visits = days.as_ref().map(|days| days.visits(&cases)).unwrap_or_default();
        let passes = if without_constraint.is_some() { 2 } else { 1 };
        let total = passes * cases.all.len()
            + visits.len()
            + 3 * new.as_ref().map_or(0, |new| new.cases.len());
        let advance = &mut super::counter(total, progress);
        let mut outcome = cases.search(&cases.all, ranker, advance)?;
        let ranks = std::mem::take(&mut outcome.ranks);
        let mut found = Measurement::new(ranker, outcome);
        found.exclude_seen = self.exclude_seen;
        found.unknown = Some(log.unknown_items(index));
        if let Some(days) = &days {
            days.complete(&mut found, (&cases, ranks), &visits, ranker, advance)?;
        } else {
            let (past, items) = (countable(log, &cases), index.items().len());
            found.baselines = Some(baselines::counted(&cases, &past, None, items, ranker.cutoffs));
            found.split = (!log.is_test_file).then_some(self.split);
            found.users = (!log.is_test_file).then_some(cases.all.len());
        }
        if let Some(model) = without_constraint {
            found.unconstrained =
                Some(unconstrained::measure(model, &cases, &cases.all, ranker, advance)?);
        }
        if let Some(new) = new {
            found.cold_start = Some(new.measure(&cases, ranker, advance)?);
        }
        Ok(found)
    }
}

/// The sequences that the baselines may count, in which no target is given away.
fn countable<'a>(log: &Interactions, cases: &Cases<'a>) -> Vec<Vec<u32>> {
    if !log.is_test_file {
        return cases.all.iter().map(|case| cases.before(case).collect()).collect();
    }
    let known = |items: &[u32]| items.iter().filter_map(|&item| cases.known(item)).collect();
    baselines::without_targets(log.users()).map(known).collect()
}

impl<'a> NewItems<'a> {
    fn of(model: &'a Recommender, cases: &Cases<'a>) -> Result<Self, Error> {
        let mask = model.new_items();
        let is_cold = |case: &&Case| case.target.is_some_and(|item| mask.get(item as usize));
        let cases: Vec<_> = cases.all.iter().filter(is_cold).copied().collect();
        if cases.is_empty() {
            return Err(Error::input(
                "no user's held-out item is new to the model: train with some items held out",
            ));
        }
        Ok(Self { model, mask, cases })
    }

    fn measure(
        &self,
        cases: &Cases<'a>,
        ranker: Ranker,
        advance: &mut dyn FnMut(usize),
    ) -> Result<ColdStart<MetricsAt>, Error> {
        let (items, chosen) = (self.model.index().items(), &self.cases[..]);
        let old = (0..items.len() as u32).filter(|&item| !self.mask.get(item as usize));
        let old = old.filter_map(|item| items.name(item)).map(String::from);
        let blocked = ranker.retriever.blocked();
        let only_new = ranker.retriever.with_blocked(old.chain(blocked.iter().cloned()));
        let filtered = Ranker { retriever: &only_new, ..ranker };

        let pool: Vec<_> = self.mask.ones().map(|item| item as u32).collect();
        Ok(ColdStart {
            new_items: pool.len(),
            users: chosen.len(),
            unconstrained: unconstrained::measure(self.model, cases, chosen, ranker, advance)?,
            whole_catalog: cases.search(chosen, ranker, advance)?.by_item,
            filtered: cases.search(chosen, filtered, advance)?.by_item,
            random: baselines::random(cases, chosen, &pool, ranker.cutoffs),
        })
    }
}
