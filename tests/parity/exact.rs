//! Exact search, against the score of every item.

use std::cell::Cell;

use burn_static::{
    BeamSearch, ErrorKind, ExactSearch, ModelError, Ranking, Rules, Scoring, Step, TreeModel,
    bench::difference,
    search::{Children, Expansion},
};

use crate::{
    case::{Case, Kinds, QUERIES},
    every_item::EveryItem,
    failure::assert_fails,
    fake::{Fake, FakeTree, constant, random_row},
    paths::{on_each_index, on_each_path, rankings, tokens},
};

fn search(case: &Case, top_k: usize) -> ExactSearch {
    ExactSearch::new(top_k).scoring(case.naive.scoring).length_penalty(case.naive.length_penalty)
}

/// Best first, and by widening.
fn both(case: &Case, search: &ExactSearch) -> [Vec<Ranking>; 2] {
    let (index, rules) = (&case.index, &case.rules);
    let best_first = search.rank_tree(&FakeTree::of(case), &QUERIES, index, rules);
    [best_first, search.rank(&case.model(), &QUERIES, index, rules)].map(rankings)
}

#[test]
fn the_hits_are_the_true_best_under_every_rule() {
    on_each_path(|path| {
        let (cases, mut compared) = (path.cases(if path.is_gpu() { 24 } else { 300 }), 0);
        for seed in 0..cases {
            let kinds = [Kinds::None, Kinds::Refusals, Kinds::Boosts, Kinds::Boosts];
            let case = Case::new(path, seed, kinds[seed as usize / 4 % 4]);
            let top_k = [1, 3, 10, 100, 2][seed as usize % 5];
            let results = both(&case, &search(&case, top_k));
            for query in QUERIES {
                let truth = EveryItem::of(&case, query, None);
                compared +=
                    results.iter().filter(|all| truth.check_best(&all[query], top_k)).count();
            }
        }
        assert!(compared as u64 > 5 * cases, "only {compared} queries were compared");
    });
}

#[test]
fn a_spent_budget_gives_a_full_list_and_claims_no_more_than_it_proved() {
    on_each_path(|path| {
        let mut unproven = 0;
        for seed in 0..path.cases(if path.is_gpu() { 36 } else { 200 }) {
            let case = Case::new(path, seed, [Kinds::None, Kinds::Boosts][seed as usize % 2]);
            let (top_k, budget) = (1 + seed as usize % 5, 1 + seed as usize % 7);
            for results in both(&case, &search(&case, top_k).budget(budget)) {
                for (query, ranking) in results.iter().enumerate() {
                    let truth = EveryItem::of(&case, query, None);
                    truth.check_proof(ranking);
                    // The last query has unreachable tokens, at which a prefix may come to nothing.
                    assert!(
                        query == 2 || ranking.hits.len() == top_k.min(truth.len()),
                        "seed {seed}"
                    );
                    assert!(ranking.rows <= budget + top_k * case.index.index().max_length());
                    unproven += ranking.hits.len() - ranking.proven;
                }
            }
        }
        assert!(unproven > 0 || path.is_gpu(), "no budget ran out");
    });
}

#[test]
fn a_score_for_stopping_counts_in_both_searches() {
    fn stop(id: &[u32]) -> f32 {
        -random_row(99, id, 1)[0].abs()
    }
    on_each_path(|path| {
        for seed in 0..path.cases(if path.is_gpu() { 12 } else { 100 }) {
            let mut case = Case::new(path, seed, Kinds::Boosts);
            case.naive.length_penalty = 0.0;
            let model = FakeTree::of(&case).stopping(|_, prefix| stop(&case.codes(prefix)));
            let (index, rules) = (&case.index, &case.rules);
            let exact = rankings(search(&case, 4).rank_tree(&model, &QUERIES, index, rules));
            let wide = BeamSearch::new(100).top_k(4).scoring(case.naive.scoring);
            let wide = rankings(wide.rank_tree(&model, &QUERIES, index, rules));
            for query in QUERIES {
                let truth = EveryItem::of(&case, query, Some(stop));
                truth.check_best(&exact[query], 4);
                truth.check_proof(&wide[query]);
                assert_eq!(wide[query].proven, exact[query].proven);
            }
        }
    });
}

#[test]
fn ties_go_to_the_shorter_id_and_then_the_lower_codes() {
    let ids: Vec<[u32; 2]> = (0..30).rev().flat_map(|a| (0..30).map(move |b| [a, b])).collect();
    on_each_index(&ids, 30, |index| {
        let (search, rules) = (ExactSearch::new(40), [Rules::new()]);
        let tree = search.rank_tree(&FakeTree::new(|_, _| vec![0.5; 30]), &[0], index, &rules);
        for results in [tree, search.rank(&constant(&[0.5; 30]), &[()], index, &rules)] {
            let ranking = rankings(results).remove(0);
            assert_eq!(tokens(&ranking.hits), Vec::from_iter((0..40).map(|n| [n / 30, n % 30])));
            assert_eq!(ranking.proven, 40);
        }
    });
    on_each_index(&[&[1, 0, 1][..], &[1, 0], &[1]], 2, |index| {
        let search = ExactSearch::new(2).scoring(Scoring::Allowed);
        let found = rankings(search.rank(&constant(&[0.0; 2]), &[()], index, &[Rules::new()]));
        assert_eq!(tokens(&found[0].hits), [&[1][..], &[1, 0]]);
    });
}

#[test]
fn flat_logits_end_within_the_budget() {
    let ids: Vec<[u32; 4]> =
        (0..16u32.pow(4)).map(|n| [12, 8, 4, 0].map(|by| n >> by & 15)).collect();
    on_each_path(|path| {
        let (index, rules) = (path.index(&ids, 16, 1), [Rules::new()]);
        let (search, model) =
            (ExactSearch::new(10).budget(100), FakeTree::new(|_, _| vec![0.0; 16]));
        let ranking = rankings(search.rank_tree(&model, &[0], &index, &rules)).remove(0);
        assert_eq!((ranking.hits.len(), ranking.proven), (10, 0));
        assert_eq!((ranking.rows, ranking.calls), (model.rows.get(), model.calls.get()));
        assert!((100..=140).contains(&ranking.rows), "{ranking:?}");
    });
}

#[test]
fn a_call_keeps_to_its_rows_and_the_results_stay_the_same() {
    let ids: Vec<[u32; 3]> = (0..4000).map(|n| [n / 100, n % 100, 0]).collect();
    on_each_path(|path| {
        let (index, rules) = (path.index(&ids, 100, 1), vec![Rules::new(); 3]);
        let model = FakeTree::new(|query, prefix| random_row(query, prefix, 100));
        let run =
            |search: ExactSearch| rankings(search.rank_tree(&model, &QUERIES, &index, &rules));
        let alone = run(ExactSearch::new(5).max_rows(1));
        assert_eq!(model.calls.get(), alone.iter().map(|ranking| ranking.calls).sum::<usize>());
        let together = run(ExactSearch::new(5));
        // On a GPU, Burn chooses the order of a row's sum by the number of rows.
        assert!(path.is_gpu() || together == alone);
        for (got, expected) in together.into_iter().zip(alone) {
            let effort = |it: &Ranking| (it.proven, it.rows, it.calls);
            assert_eq!(effort(&got), effort(&expected));
            assert_eq!(difference(&[Ok(got.hits)], &[Ok(expected.hits)]), None);
        }

        let widest = Cell::new(0);
        let flat = |step: &Step| {
            widest.set(widest.get().max(step.batch() * step.beams()));
            constant(&[0.0; 100])(step)
        };
        rankings(ExactSearch::new(300).max_rows(700).rank(&flat, &[(); 2], &index, &rules[..2]));
        assert_eq!(widest.get(), 1024);
    });
}

#[test]
fn a_forced_chain_takes_one_call() {
    on_each_index(&[[0, 3, 3, 3, 0], [0, 3, 3, 3, 1], [1, 2, 2, 2, 2]], 4, |index| {
        let model = FakeTree::new(|query, prefix| random_row(query, prefix, 4));
        // Without a choice below it, the last ID needs no row of its own.
        for (scoring, rows) in [(Scoring::Full, 9), (Scoring::Allowed, 5)] {
            let search = ExactSearch::new(10).scoring(scoring);
            let ranking =
                rankings(search.rank_tree(&model, &[0], index, &[Rules::new()])).remove(0);
            assert_eq!((ranking.proven, ranking.rows, ranking.calls), (3, rows, 2));
        }
    });
}

#[test]
fn nan_fails_only_its_own_query() {
    on_each_index(&[[0, 0], [0, 1], [1, 2]], 4, |index| {
        let row = |query, prefix: &[u32]| match (query, prefix) {
            (1, [0]) => vec![0.0, f32::NAN, 0.0, 0.0],
            _ => random_row(0, prefix, 4),
        };
        let (search, rules) = (ExactSearch::new(3), [Rules::new(), Rules::new()]);
        for results in [
            search.rank_tree(&FakeTree::new(row), &[0, 1], index, &rules),
            search.rank(&Fake::new(row), &[0, 1], index, &rules),
            BeamSearch::new(3).rank_tree(&FakeTree::new(row), &[0, 1], index, &rules),
        ] {
            let results = results.unwrap();
            assert_eq!(results[0].as_ref().unwrap().proven, 3);
            assert_fails(results[1].as_ref(), ErrorKind::NotFinite { query: 1, level: 1 }, "NaN");
        }
    });
}

#[test]
fn a_tree_model_that_breaks_its_contract_is_named() {
    struct Gives(Vec<Vec<f32>>);
    impl TreeModel<()> for Gives {
        type Tree = ();

        fn begin(&self, _: &[()]) -> Result<(), ModelError> {
            Ok(())
        }

        fn expand(&self, _: &mut (), _: &Expansion) -> Result<Vec<Children>, ModelError> {
            Ok(self.0.iter().cloned().map(Children::new).collect())
        }
    }
    on_each_index(&[[0], [1]], 2, |index| {
        for (given, reason) in [
            (vec![], "scored 0 prefixes, and was asked for 1"),
            (vec![vec![-1.0]], "[] 1 log-probabilities for its 2 children"),
            (vec![vec![-1.0, 2.5]], "2.5, which is above 0"),
        ] {
            let result =
                ExactSearch::new(1).rank_tree(&Gives(given), &[()], index, &[Rules::new()]);
            let error = result.unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
        for search in [ExactSearch::new(0), ExactSearch::new(1).budget(ExactSearch::MAX_BUDGET + 1)]
        {
            let result = search.rank(&constant(&[0.0; 2]), &[()], index, &[Rules::new()]);
            assert_fails(result, ErrorKind::Setting, "must be");
        }
    });
}
