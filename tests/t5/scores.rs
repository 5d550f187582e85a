//! Searches against the teacher-forced scores of `transformers`.

use burn_static::{
    BeamSearch, Catalog, ErrorKind, Hit, Index, Rules, Scoring, device::TokenMap, models::t5::T5,
    retrieve::ModelOptions,
};

use crate::{
    failure::assert_error,
    fixture::{self, Expected, VARIANTS, assert_says, data, device, open},
};

#[track_caller]
fn assert_scores(hits: &[Hit], expected: &[f32]) {
    assert!(!hits.is_empty());
    for hit in hits {
        let expected = expected[hit.items()[0] as usize];
        assert!((hit.score() - expected).abs() < 1e-3, "{hit:?}, expected {expected}");
    }
}

/// Every title, for all queries in one padded batch.
#[track_caller]
pub fn assert_like_transformers(model: &T5, variant: &str) {
    let expected = Expected::read();
    let index = expected.index(model).to_device(&device()).unwrap();
    let results = BeamSearch::new(20).run(model, &expected.inputs, &index).unwrap();
    for (hits, scores) in results.into_iter().map(Result::unwrap).zip(expected.scores(variant)) {
        assert_eq!(hits.len(), expected.titles.len());
        assert_scores(&hits, &scores.full);
    }
}

#[test]
fn every_title_scores_as_in_transformers() {
    VARIANTS.iter().for_each(|variant| assert_like_transformers(&open(data(variant)), variant));
}

#[test]
fn a_narrow_beam_gives_the_same_hits_alone_and_in_a_batch() {
    let (expected, model) = (Expected::read(), open(data("gated")));
    let index = expected.index(&model).to_device(&device()).unwrap();
    for beam in [1, 3, 5] {
        let search = BeamSearch::new(beam);
        let together = search.run(&model, &expected.inputs, &index).unwrap();
        for (query, hits) in together.into_iter().map(Result::unwrap).enumerate() {
            let alone = search.run(&model, &expected.inputs[query..=query], &index).unwrap();
            let alone = alone[0].as_ref().unwrap();
            assert!(hits.iter().map(Hit::tokens).eq(alone.iter().map(Hit::tokens)));
            assert_scores(&hits, &expected.scores("gated")[query].full);
            assert_scores(alone, &expected.scores("gated")[query].full);
        }
    }
}

#[test]
fn queries_that_finish_early_leave_the_others_their_own_inputs() {
    let (expected, model) = (Expected::read(), open(data("original")));
    let index = expected.index(&model).to_device(&device()).unwrap();
    // Only "a", nothing, everything, and only the longest title.
    let only = |kept: u32| Rules::new().exclude((0..14).filter(|&item| item != kept));
    let rules = [only(12), only(14), Rules::new(), only(13)];
    let results = BeamSearch::new(20).run_with(&model, &expected.inputs, &index, &rules).unwrap();
    let results: Vec<_> = results.into_iter().map(Result::unwrap).collect();
    assert_eq!(results.iter().map(Vec::len).collect::<Vec<_>>(), [1, 0, 14, 1]);
    for query in [0, 2, 3] {
        assert_scores(&results[query], &expected.scores("original")[query].full);
    }
}

#[test]
fn allowed_scoring_normalises_over_the_children_under_any_token_map() {
    let expected = Expected::read();
    let codes = expected.ids.iter().map(|id| id.iter().map(|token| token - 1).collect::<Vec<_>>());
    let shifted = Index::build(&Catalog::from_ids(codes).unwrap()).unwrap();
    let levels = shifted.max_length();
    for variant in VARIANTS {
        let model = open(data(variant));
        let cases = [
            (expected.index(&model), TokenMap::Same),
            (shifted.clone(), TokenMap::Offsets(vec![1; levels])),
            (shifted.clone(), TokenMap::Table(vec![(1..48).collect(); levels])),
        ];
        for (index, map) in cases {
            let index = index.to_device(&device()).unwrap().with_token_map(&map).unwrap();
            let search = BeamSearch::new(20).scoring(Scoring::Allowed);
            let results = search.run(&model, &expected.inputs, &index).unwrap();
            for (hits, scores) in results.into_iter().zip(expected.scores(variant)) {
                assert_scores(&hits.unwrap(), &scores.allowed);
            }
        }
    }
}

#[test]
fn bad_tokens_are_an_error() {
    let model = open(data("original"));
    let index = Expected::read().index(&model).to_device(&device()).unwrap();
    let error = |input: Vec<u32>| BeamSearch::new(2).run(&model, &[input], &index).unwrap_err();
    assert_says(error(vec![]), &["has 0 tokens"]);
    assert_says(error(vec![4; 513]), &["has 513 tokens", "from 1 to 512"]);
    assert_says(error(vec![4, 48, 1]), &["token 48 is outside"]);
}

#[test]
fn an_index_of_another_tokenizer_is_an_error() {
    let (expected, other) = (Expected::read(), fixture::other_tokenizer());
    let index = expected.index(&open(&other)).to_device(&device()).unwrap();
    let result = BeamSearch::new(2).run(&open(data("original")), &expected.inputs, &index);
    let error = result.unwrap_err();
    let cause = error.model_error().unwrap().downcast_ref().unwrap();
    assert_error(cause, ErrorKind::Mismatch, "was built with the tokenizer of");
}

#[test]
fn a_long_text_is_refused_or_cut_before_its_end_token() {
    let limited = |limit, truncate| {
        ModelOptions::new()
            .max_tokens(limit)
            .truncate(truncate)
            .open_checkpoint(data("original"), &device())
    };
    let (expected, model) = (Expected::read(), limited(5, false).unwrap());
    let (text, tokens) = (&expected.queries[0], &expected.inputs[0]);
    assert_says(model.encode(text).unwrap_err(), &[&format!("{} tokens", tokens.len()), "to 5"]);
    let model = limited(5, true).unwrap();
    assert_eq!(model.encode(text).unwrap(), [&tokens[..4], &[1]].concat());
    assert_eq!(model.encode(&expected.queries[1]).unwrap(), expected.inputs[1]);
    assert_eq!(limited(1, true).unwrap().encode(text).unwrap(), [1]);
    assert!(limited(0, true).is_err());
}
