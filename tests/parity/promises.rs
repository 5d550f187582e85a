//! The promises of a search that random cases do not reach.

use burn_static::{BeamSearch, ErrorKind, Rules, Scoring};

use crate::{
    failure::assert_fails,
    fake::{Fake, constant, random_row},
    paths::{assert_close, hits, on_each_index, on_each_path, tokens},
};

#[test]
fn ties_go_to_the_earlier_beam_and_then_the_lower_token() {
    // Enough equal candidates to take every stage of every selection.
    let ids: Vec<[u32; 2]> = (0..100).rev().flat_map(|a| (0..100).map(move |b| [a, b])).collect();
    on_each_index(&ids, 100, |index| {
        let found = hits(BeamSearch::new(130).run(&constant(&[0.5; 100]), &[(); 2], index));
        let expected: Vec<_> = (0..130).map(|n| [n / 100, n % 100]).collect();
        assert_eq!(tokens(&found[0]), expected);
        assert_eq!(tokens(&found[1]), expected);
    });
}

#[test]
fn the_shorter_id_wins_a_tie() {
    on_each_index(&[&[1, 0, 1][..], &[1, 0], &[1]], 2, |index| {
        let search = BeamSearch::new(2).scoring(Scoring::Allowed);
        let found = hits(search.run(&constant(&[0.0; 2]), &[()], index)).remove(0);
        assert_eq!(tokens(&found), [&[1][..], &[1, 0]]);
        assert_eq!([found[0].score(), found[1].score()], [0.0; 2]);
    });
}

#[test]
fn minus_infinity_makes_a_token_unreachable() {
    const NEVER: f32 = f32::NEG_INFINITY;
    on_each_index(&[[0, 0], [0, 1], [1, 0], [1, 1]], 2, |index| {
        for scoring in [Scoring::Full, Scoring::Allowed] {
            let search = BeamSearch::new(4).scoring(scoring);
            let found = hits(search.run(&constant(&[NEVER, 3.0]), &[()], index)).remove(0);
            assert_eq!(tokens(&found), [[1, 1]]);
            assert_close(found[0].score(), 0.0);
            assert_eq!(hits(search.run(&constant(&[NEVER; 2]), &[()], index)), [[]]);
        }
    });
}

#[test]
fn nan_or_infinity_fails_only_the_query_that_reads_it() {
    let ids = [[0, 0], [0, 1], [1, 2]];
    on_each_index(&ids, 4, |index| {
        // The prefix and token of the bad logit, and whether `Scoring::Allowed` reads it.
        for (at, token, is_choice) in [(0, 1, true), (0, 3, false), (1, 2, false)] {
            for bad in [f32::NAN, f32::INFINITY] {
                let model = Fake::new(|query, prefix: &[u32]| {
                    let mut row = random_row(0, prefix, 4);
                    row[token] = if query == 1 && prefix == [at] { bad } else { row[token] };
                    row
                });
                for scoring in [Scoring::Full, Scoring::Allowed] {
                    let search = BeamSearch::new(3).scoring(scoring);
                    let results = search.run(&model, &[0, 1], index).unwrap();
                    let clean = results[0].as_ref().unwrap();
                    assert_eq!(clean.len(), 3);
                    if scoring == Scoring::Full || is_choice {
                        assert_fails(
                            results[1].as_ref(),
                            ErrorKind::NotFinite { query: 1, level: 1 },
                            "NaN",
                        );
                    } else {
                        assert_eq!(results[1].as_ref().unwrap(), clean);
                    }
                }
            }
        }
    });
}

#[test]
fn the_search_stops_when_no_beam_can_enter_the_result() {
    on_each_index(&[&[0][..], &[1, 1, 1, 1, 1], &[1, 1, 1, 1, 0]], 2, |index| {
        let model = Fake::new(|_, _: &[u32]| vec![2.0, 0.0]);
        let found = hits(BeamSearch::new(2).top_k(1).run(&model, &[0], index));
        assert_eq!((tokens(&found[0]), model.calls.get()), (vec![&[0][..]], 1));

        // With this penalty the long ID can still win, and does.
        let found = hits(BeamSearch::new(2).top_k(1).length_penalty(3.0).run(&model, &[0], index));
        assert_eq!((tokens(&found[0]), model.calls.get()), (vec![&[1, 1, 1, 1, 0][..]], 5));
        assert_close(found[0][0].score(), f64::from(found[0][0].log_prob()) / 125.0);
    });
}

#[test]
fn forced_tokens_do_not_call_the_model() {
    on_each_index(&[[0, 0, 3, 3, 3], [0, 1, 2, 2, 2], [1, 1, 1, 1, 1]], 4, |index| {
        let model = Fake::new(|query, prefix: &[u32]| random_row(query, prefix, 4));
        let search = BeamSearch::new(3).scoring(Scoring::Allowed);
        let found = hits(search.run(&model, &[0], index)).remove(0);
        assert_eq!((found.len(), model.calls.get()), (3, 2));
        assert_close(found.iter().map(|hit| hit.score().exp()).sum(), 1.0);

        let found = hits(search.run_with(&model, &[0], index, &[Rules::new().prefix([1])]));
        assert_eq!((tokens(&found[0]), model.calls.get()), (vec![&[1; 5][..]], 1));
    });
}

#[test]
fn a_query_does_not_depend_on_its_batch() {
    // Large enough for the CPU kernel to use threads.
    let ids: Vec<[u32; 3]> = (0..3000).map(|n| [n % 61, n * 7 % 4099, n % 5]).collect();
    on_each_path(|path| {
        let index = path.index(&ids, 4099, 1);
        let model = Fake::new(|query, prefix: &[u32]| random_row(query, prefix, 4099));
        let search = BeamSearch::new(if path.fused { 40 } else { 4 });
        let together = hits(search.run(&model, &[0, 1, 2], &index));
        let alone = hits(search.run(&model, &[2], &index));
        assert_eq!(tokens(&together[2]), tokens(&alone[0]));
        assert_ne!(tokens(&together[1]), tokens(&alone[0]));
    });
}
