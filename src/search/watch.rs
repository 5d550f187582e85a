//! How a search learns that it should stop, and lets other work pass.

use std::{fmt, sync::Arc};

/// Whoever waits for one query.
pub(crate) trait Watcher: fmt::Debug + Send + Sync {
    /// Whether the query's time is up, or nobody wants its answer. Once true, it stays true.
    fn is_over(&self) -> bool;

    /// Whether half of its time is gone.
    fn is_late(&self) -> bool;

    /// Called where the search holds no lock, so it may run other searches of the same model.
    fn pause(&self) {}
}

/// Every query of the search is over.
#[derive(Debug, thiserror::Error)]
#[error("the search was stopped")]
pub(crate) struct Stopped;

/// The watchers of a search's queries. It is empty if a query has none, and so is never over.
#[derive(Debug, Default)]
pub(crate) struct Watchers(Vec<Arc<dyn Watcher>>);

impl Watchers {
    pub(super) fn new(each: impl Iterator<Item = Option<Arc<dyn Watcher>>>) -> Self {
        Self(each.collect::<Option<_>>().unwrap_or_default())
    }

    pub fn are_over(&self) -> bool {
        !self.0.is_empty() && self.0.iter().all(|watcher| watcher.is_over())
    }

    /// Lets other work pass, and says whether to go on.
    pub fn pause(&self) -> Result<(), Stopped> {
        if let Some(first) = self.0.first().filter(|_| !self.are_over()) {
            first.pause();
        }
        if self.are_over() { Err(Stopped) } else { Ok(()) }
    }
}

#[cfg(all(test, feature = "retrieve"))]
mod tests {
    use std::sync::atomic::{AtomicIsize, Ordering};

    use super::*;
    use crate::{
        Backend, Catalog, ExactSearch, Index, ModelError, Rules, TreeModel,
        search::{Children, Expansion, Prefix},
    };

    /// It is over once it has been asked so many times, and late when fewer than the second number
    /// are left.
    #[derive(Debug)]
    struct Countdown(AtomicIsize, isize);

    impl Watcher for Countdown {
        fn is_over(&self) -> bool {
            self.0.fetch_sub(1, Ordering::Relaxed) <= 0
        }

        fn is_late(&self) -> bool {
            self.0.load(Ordering::Relaxed) < self.1
        }
    }

    struct Scrambled;

    impl TreeModel<u32> for Scrambled {
        type Tree = u32;

        fn begin(&self, seeds: &[u32]) -> Result<u32, ModelError> {
            Ok(seeds[0])
        }

        fn expand(&self, seed: &mut u32, call: &Expansion) -> Result<Vec<Children>, ModelError> {
            call.watchers.pause()?;
            let children = |prefix: &Prefix| {
                let hash =
                    |token: u32| (prefix.node * 7 + token + *seed).wrapping_mul(2_654_435_761);
                Children::new(
                    call.children(prefix).map(|it| -((hash(it) >> 20) as f32) / 1e3).collect(),
                )
            };
            Ok(call.scored().map(children).collect())
        }
    }

    #[test]
    fn an_exact_search_that_is_stopped_at_any_moment_proves_only_what_is_true() {
        let ids = (0..600u32)
            .map(|n| [n % 5, n / 5 % 5, n / 25 % 5, n / 125][..2 + n as usize % 3].to_vec());
        let index = Index::build(&Catalog::from_ids(ids).unwrap()).unwrap();
        let index = index.to_device(&Backend::default().device().unwrap()).unwrap();
        let mut partial = 0;
        for seed in 0..8 {
            let search = |rules| {
                ExactSearch::new(6)
                    .rank_tree(&Scrambled, &[seed], &index, &[rules])
                    .unwrap()
                    .remove(0)
            };
            let truth = search(Rules::new()).unwrap();
            for checks in 0..50 {
                match search(
                    Rules::new()
                        .watcher(Some(Arc::new(Countdown(checks.into(), seed as isize * 5)))),
                ) {
                    Ok(got) if got.was_stopped => {
                        assert!(got.proven < 6 && !got.hits.is_empty());
                        assert_eq!(got.hits[..got.proven], truth.hits[..got.proven]);
                        partial += usize::from(got.proven > 0);
                    }
                    Ok(got) => assert_eq!((&got.hits, got.proven), (&truth.hits, 6)),
                    Err(error) => assert_eq!(error.kind(), crate::ErrorKind::Stopped, "{error}"),
                }
            }
        }
        assert!(partial > 0);
    }
}
