//! `--search`, `--budget` and `--memory-mib`.

use burn_static::{
    ExactSearch,
    retrieve::{Retriever, Search},
};
use clap::builder::RangedU64ValueParser;

use super::flags::{one_of, with};

const SEARCHES: &[(&str, Search)] =
    &[("auto", Search::Auto), ("beam", Search::Beam), ("exact", Search::Exact)];

#[derive(clap::Args)]
pub struct SearchArgs {
    /// The search algorithm: beam search, exact search for the true best items, or whichever suits
    /// the model; a query's own `search` overrides it
    #[arg(long, default_value = "auto", value_parser = one_of(SEARCHES))]
    pub search: Search,
    /// The rows of the model that an exact search may spend on one query's proof [default: 8192,
    /// and under `auto` 16 for each hit]
    #[arg(long, value_name = "ROWS")]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=ExactSearch::MAX_BUDGET as u64))]
    pub budget: Option<usize>,
    /// The memory for searches, caches and requests, not counting the model and the index [default:
    /// most of what the machine, the cgroup and the process's limits leave]
    #[arg(long, value_name = "MIB", value_parser = RangedU64ValueParser::<usize>::new().range(1..=1 << 30))]
    memory_mib: Option<usize>,
}

impl SearchArgs {
    pub fn apply(&self, retriever: &Retriever) -> Retriever {
        let retriever = retriever.with_search(self.search);
        let retriever = with(retriever, self.budget, |it, rows| it.with_budget(rows));
        with(retriever, self.memory_mib, |it, mib| it.with_memory(mib << 20))
    }
}
