//! `--search` and `--budget`.

use burn_static::{
    ExactSearch,
    retrieve::{Retriever, Search},
};
use clap::builder::RangedU64ValueParser;

use super::reading::one_of;

const SEARCHES: &[(&str, Search)] = &[("beam", Search::Beam), ("exact", Search::Exact)];

#[derive(clap::Args)]
pub struct SearchArgs {
    /// Beam search, or the one that finds the true best items; a query's own `search` wins
    #[arg(long, default_value = "beam", value_parser = one_of(SEARCHES))]
    pub search: Search,
    /// The rows of the model that an exact search may spend on one query's proof
    #[arg(long, value_name = "ROWS", default_value_t = ExactSearch::DEFAULT_BUDGET)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=ExactSearch::MAX_BUDGET as u64))]
    pub budget: usize,
}

impl SearchArgs {
    pub fn apply(&self, retriever: &Retriever) -> Retriever {
        retriever.with_search(self.search).with_budget(self.budget)
    }
}
