//! The figures by which training chooses its best epoch.

use super::{Metrics, Split, cases::Cases, metrics::Cutoffs, ranker::Ranker, retriever_of};
use crate::{
    Error,
    models::Recommender,
    retrieve::Retriever,
    train::{Dataset, Interactions},
};

/// A recommender validates on so many users at this beam width, to keep that a small part of an
/// epoch.
pub(super) const USERS: usize = 5000;
const BEAM: usize = 20;

pub(in crate::train) fn validate(
    model: &Recommender,
    interactions: &Interactions,
) -> Result<Metrics, Error> {
    rank_some(&retriever_of(model)?, interactions.into(), USERS, BEAM)
}

/// Ranks up to `most` evenly spread cases by item, at the model's default beam width: of a log its
/// validation split, and pairs as they are. Without a case, every figure is 0.
#[cfg(feature = "checkpoints")]
pub(in crate::train) fn validate_on<'a>(
    retriever: &Retriever,
    data: impl Into<Dataset<'a>>,
    most: usize,
) -> Result<Metrics, Error> {
    rank_some(retriever, data.into(), most, retriever.default_beam())
}

fn rank_some(
    retriever: &Retriever,
    data: Dataset,
    most: usize,
    beam: usize,
) -> Result<Metrics, Error> {
    let cutoffs = Cutoffs::default();
    let ranker = Ranker::new(retriever, &cutoffs, Some(beam.max(cutoffs.depth())));
    let outcome = match data {
        Dataset::Log(log) => {
            let cases = Cases::new(log, retriever.index(), Split::Validation, false);
            cases.search(&spread(&cases.all, most), ranker, &mut |_| ())?
        }
        #[cfg(feature = "checkpoints")]
        Dataset::Pairs(pairs) => {
            pairs.search(&spread(&pairs.groups(), most), ranker, &mut |_| ())?
        }
    };
    Ok(outcome.by_item.into())
}

pub(in crate::train) fn spread<T: Clone>(all: &[T], most: usize) -> Vec<T> {
    let wanted = all.len().min(most);
    (0..wanted).map(|at| all[at * all.len() / wanted].clone()).collect()
}
