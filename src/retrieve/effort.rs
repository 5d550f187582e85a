//! Counts the model's work for a set of queries, and how many of their answers are proven.

use serde::{Serialize, Serializer, ser::SerializeStruct};

use crate::Ranking;

/// The work that a set of answered queries took, in total. It serialises as means per query:
/// `rows_per_query`, `calls_per_query` and `proven_share`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Effort {
    /// The number of queries that were answered.
    pub queries: usize,
    /// The number of queries whose hits are all proven, with no requested hit missing.
    pub proven_queries: usize,
    /// The rows that the model computed: the sum of [`Ranking::rows`].
    pub rows: usize,
    /// The calls of the model: the sum of [`Ranking::calls`].
    pub calls: usize,
}

impl Effort {
    /// Counts a query whose answer is the first `top_k` items of `ranking`.
    #[cfg(any(feature = "http", feature = "train"))]
    pub(crate) fn add(&mut self, ranking: &Ranking, top_k: usize) {
        let is_proven = !ranking.may_lack_some || proven_items(ranking) >= top_k;
        self.queries += 1;
        self.proven_queries += usize::from(is_proven);
        self.rows += ranking.rows;
        self.calls += ranking.calls;
    }

    /// The mean of one of the sums.
    pub(crate) fn per_query(&self, sum: usize) -> f64 {
        sum as f64 / self.queries.max(1) as f64
    }
}

pub(super) fn proven_items(ranking: &Ranking) -> usize {
    ranking.hits[..ranking.proven].iter().map(|hit| hit.items().len()).sum()
}

impl Serialize for Effort {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut fields = serializer.serialize_struct("Effort", 3)?;
        fields.serialize_field("rows_per_query", &self.per_query(self.rows))?;
        fields.serialize_field("calls_per_query", &self.per_query(self.calls))?;
        fields.serialize_field("proven_share", &self.per_query(self.proven_queries))?;
        fields.end()
    }
}
