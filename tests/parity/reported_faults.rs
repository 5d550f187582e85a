//! Faults that users have reported in other constrained decoders.

use burn::tensor::{DType, Tensor};
use burn_static::{BeamSearch, Rules, Step};

use crate::{
    fake::{Fake, constant},
    paths::{assert_close, hits, on_each_index, tokens},
};

#[test]
fn more_beams_than_items_give_no_duplicates_or_filler() {
    on_each_index(&[[0, 1], [1, 0], [1, 1]], 2, |index| {
        let found = hits(BeamSearch::new(50).run(&constant(&[0.0, 1.0]), &[()], index)).remove(0);
        assert_eq!(tokens(&found), [[1, 1], [1, 0], [0, 1]]);
        assert!(found.iter().all(|hit| hit.score() > -2.0));
    });
}

#[test]
fn a_query_with_nothing_left_does_not_abort_the_batch() {
    on_each_index(&[[0, 1], [1, 0]], 2, |index| {
        let rules = [Rules::new().exclude([0, 1]), Rules::new(), Rules::new().prefix([0, 0])];
        let found =
            hits(BeamSearch::new(2).run_with(&constant(&[0.0; 2]), &[(); 3], index, &rules));
        assert_eq!(found.iter().map(Vec::len).collect::<Vec<_>>(), [0, 2, 0]);
    });
}

#[test]
fn the_only_valid_token_is_found_however_low_it_ranks() {
    let row: Vec<f32> = (0..300).map(|token| -0.1 * token as f32).collect();
    on_each_index(&[[299]], 300, |index| {
        assert_eq!(
            tokens(&hits(BeamSearch::new(1).run(&constant(&row), &[()], index))[0]),
            [[299]]
        );
    });
}

#[test]
fn a_forbidden_token_loses_to_the_most_unlikely_allowed_one() {
    on_each_index(&[[1, 1, 1]], 2, |index| {
        for unlikely in [-1e4, -1e30, f32::MIN] {
            let found = hits(BeamSearch::new(2).run(&constant(&[50.0, unlikely]), &[()], index));
            assert_eq!(tokens(&found[0]), [[1, 1, 1]]);
            assert!(found[0][0].score().is_finite() && found[0][0].score() < unlikely / 2.0);
        }
    });
}

#[test]
fn two_real_ids_are_not_spliced() {
    // The model wants 0 2 1, and both of its pairs occur in the catalogue.
    on_each_index(&[[0, 2, 0], [1, 2, 1]], 3, |index| {
        let wish = |prefix: &[u32], token| f32::from([0, 2, 1][prefix.len()] == token) * 9.0;
        let model =
            Fake::new(|_, prefix: &[u32]| (0..3).map(|token| wish(prefix, token)).collect());
        assert_eq!(tokens(&hits(BeamSearch::new(1).run(&model, &[0], index))[0]), [[0, 2, 0]]);
    });
}

#[test]
fn a_cache_follows_beams_that_change_places() {
    // Beam 1 overtakes beam 0 at level 1. The last logits depend on the first token.
    on_each_index(&[[0, 0, 0], [0, 0, 1], [1, 0, 0], [1, 0, 1]], 2, |index| {
        let model = Fake::new(|_, prefix: &[u32]| match prefix {
            [] | [1] => vec![1.0, 0.0],
            [0] | [1, 0] => vec![-30.0, 0.0],
            _ => vec![0.0, -40.0],
        });
        let found = hits(BeamSearch::new(2).run(&model, &[0], index)).remove(0);
        assert_eq!(tokens(&found), [[1, 0, 1], [0, 0, 0]]);
    });
}

#[test]
fn half_precision_scores_do_not_overflow() {
    on_each_index(&[[0, 0, 0], [1, 1, 1]], 2, |index| {
        for half in
            [DType::F16, DType::BF16].into_iter().filter(|&it| index.device().supports_dtype(it))
        {
            let model =
                |step: &Step| -> Tensor<2> { constant(&[49_152.0, -49_152.0])(step).cast(half) };
            let found = hits(BeamSearch::new(2).run(&model, &[()], index)).remove(0);
            assert_close(found[0].score(), 0.0);
            assert_close(found[1].score(), -294_912.0);
        }
    });
}

#[test]
fn items_that_share_an_id_all_come_back() {
    on_each_index(&[[1, 1], [0, 1], [1, 1], [1, 1]], 2, |index| {
        let found = hits(BeamSearch::new(1).run(&constant(&[0.0, 1.0]), &[()], index));
        assert_eq!(found[0][0].items(), [0, 2, 3]);
    });
}
