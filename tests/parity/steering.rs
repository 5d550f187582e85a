//! Boosts, allow lists, hopeless beams and proofs in a beam search.

use burn_static::{BeamSearch, PackedMask, Rules, Scoring};

use crate::{
    case::{Case, Kinds, QUERIES},
    fake::{FakeTree, constant, ints},
    paths::{assert_close, hits, on_each_index, on_each_path, rankings, tokens},
};

// As in `docs/limits.md`.
const MAX_LISTED: usize = 10_000;

const IDS: [[u32; 2]; 5] = [[0, 0], [0, 1], [1, 0], [2, 2], [2, 2]];
const ROW: [f32; 3] = [6.0, 3.0, 0.0];

#[test]
fn a_boost_draws_a_beam_of_one_to_its_item_and_leaves_the_log_probability() {
    let log_prob = -2.0 * (6f64.exp() + 3f64.exp() + 1.0).ln();
    on_each_index(&IDS, 3, |index| {
        let prepared = index.boosts(vec![0.0, 0.0, 0.0, 0.0, 1000.0], None).unwrap();
        let rules = [Rules::new().boost([(4, 1000.0)]), Rules::new().boost_by(&prepared)];
        for found in hits(BeamSearch::new(1).run_with(&constant(&ROW), &[(); 2], index, &rules)) {
            assert_eq!((found[0].tokens(), found[0].items()), (&[2, 2][..], &[4][..]));
            assert_eq!(found[0].score(), found[0].log_prob() + 1000.0);
            assert_close(found[0].log_prob(), log_prob);
        }
    });
}

#[test]
fn the_boost_of_an_item_that_is_not_allowed_draws_no_beam() {
    on_each_index(&IDS, 3, |index| {
        let filter =
            index.filter(&PackedMask::from_bools(&[true, true, true, true, false])).unwrap();
        let prepared = index.boosts(vec![0.0, 0.0, 0.0, 0.0, 50.0], None).unwrap();
        for boosted in [Rules::new().boost([(4, 50.0)]), Rules::new().boost_by(&prepared)] {
            let rules = [
                boosted.clone().filter(&filter),
                boosted.clone().exclude([4]),
                boosted.allow(0..4),
            ];
            for found in hits(BeamSearch::new(1).run_with(&constant(&ROW), &[(); 3], index, &rules))
            {
                assert_eq!(tokens(&found), [[0, 0]]);
            }
        }
    });
}

#[test]
fn bad_lists_fail_their_own_query_with_the_cause() {
    on_each_path(|path| {
        let (index, other) = (path.index(&IDS, 3, 1), path.index(&IDS, 3, 1));
        let (plain, boosted) = (BeamSearch::new(2), Rules::new().boost([(0, 1.0)]));
        for (search, rules, reason) in [
            (plain.clone(), Rules::new().boost([(1, 1000.5)]), "\"1\" must be from -1000 to 1000"),
            (plain.clone(), Rules::new().boost([(1, f32::NAN)]), "got NaN"),
            (plain.clone(), Rules::new().boost([(5, 1.0)]), "boosts item 5, but the index has 5"),
            (plain.clone(), Rules::new().allow([9]), "allows item 9"),
            (plain.clone(), Rules::new().allow(vec![0; MAX_LISTED + 1]), "the limit is 10000"),
            (
                plain.clone(),
                Rules::new().boost_by(&other.boosts(vec![0.0; 5], None).unwrap()),
                "another index",
            ),
            (plain.clone().length_penalty(1.0), boosted.clone(), "a length penalty"),
            (plain.clone().sampling(0, 1.0), boosted, "sampling"),
        ] {
            let results =
                search.run_with(&constant(&ROW), &[(); 2], &index, &[Rules::new(), rules]);
            let [good, bad] = <[_; 2]>::try_from(results.unwrap()).unwrap();
            let error = bad.unwrap_err().to_string();
            assert!(good.unwrap().len() == 2 && error.contains(reason), "{error}");
        }
        for (amounts, reason) in [(vec![0.0; 4], "there are 4"), (vec![2e3; 5], "got 2000")] {
            let error = index.boosts(amounts, None).unwrap_err().to_string();
            assert!(error.contains(reason), "{error}");
        }
    });
}

#[test]
fn a_hopeless_beam_dies_while_the_others_go_on() {
    // After one step, the ID [1] is a hit between the beams [0] and [2].
    on_each_index(&[&[0, 0][..], &[1], &[2, 0], &[2, 1]], 3, |index| {
        let mut beams = BeamSearch::new(3).top_k(1).start(index, &[Rules::new()]).unwrap();
        beams.step(constant(&ROW)(beams.pending().unwrap())).unwrap();
        assert_eq!(ints(beams.pending().unwrap().nodes()), [1, -1, -1]);
        beams.step(constant(&ROW)(beams.pending().unwrap())).unwrap();
        let ranking = rankings(beams.rankings()).remove(0);
        assert_eq!(tokens(&ranking.hits), [[0, 0]]);
        assert_eq!((ranking.proven, ranking.rows, ranking.calls), (1, 2, 2));
    });
}

#[test]
fn the_widest_fused_beam_keeps_exactly_the_hopeful() {
    // Codes are in the order of their logits, and every second is a whole ID.
    let id = |code: u32| if code % 2 == 1 { vec![code] } else { vec![code, 0] };
    let row: Vec<f32> = (0..1024).map(|code| -0.01 * code as f32).collect();
    on_each_index(&Vec::from_iter((0..1024).map(id)), 1024, |index| {
        for top_k in [1, 300, 512] {
            let mut beams =
                BeamSearch::new(1024).top_k(top_k).start(index, &[Rules::new()]).unwrap();
            beams.step(constant(&row)(beams.pending().unwrap())).unwrap();
            let nodes = ints(beams.pending().unwrap().nodes());
            assert_eq!(nodes.into_iter().filter(|&node| node >= 0).count(), top_k);
        }
    });
}

#[test]
fn only_the_hits_above_what_was_dropped_are_proven() {
    on_each_index(&IDS, 3, |index| {
        let proven = |search: BeamSearch| {
            rankings(search.rank(&constant(&ROW), &[()], index, &[Rules::new()]))[0].proven
        };
        // The prefix [2] is dropped, and [1] is the worst that is kept.
        assert_eq!(proven(BeamSearch::new(3).widths([2])), 1);
        assert_eq!(proven(BeamSearch::new(4)), 4);
        assert_eq!(proven(BeamSearch::new(4).sampling(0, 1.0)), 0);
    });
}

#[test]
fn an_allow_list_draws_as_a_filter_does_and_a_tree_model_as_the_kernels_do() {
    on_each_path(|path| {
        let mut drawn = 0;
        for seed in 0..path.cases(60) {
            let case = Case::new(path, seed, Kinds::Refusals);
            let (search, index) = (BeamSearch::new(3).sampling(seed, 1.5), &case.index);
            // Nested IDs are refused.
            let Ok(by_kernel) = search.rank(&case.model(), &QUERIES, index, &case.rules) else {
                continue;
            };
            let filtered = QUERIES.map(|query| {
                let (rules, allows) = (Rules::new(), &case.plain[query].allows);
                let filter = index.filter(&PackedMask::from_bools(allows)).unwrap();
                rules.filter(&filter).prefix(case.plain[query].prefix.clone())
            });
            let filtered = rankings(search.rank(&case.model(), &QUERIES, index, &filtered));
            let search = search.scoring(Scoring::Allowed);
            let on_host =
                rankings(search.rank_tree(&FakeTree::of(&case), &QUERIES, index, &case.rules));
            for (query, expected) in rankings(Ok(by_kernel)).iter().enumerate().take(2) {
                assert_eq!(tokens(&filtered[query].hits), tokens(&expected.hits), "seed {seed}");
                assert_eq!(tokens(&on_host[query].hits), tokens(&expected.hits), "seed {seed}");
                drawn += expected.hits.len();
            }
        }
        assert!(drawn > 0);
    });
}
