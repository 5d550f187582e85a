//! Filters, exclusions and prefixes.

use burn_static::{BeamSearch, PackedMask, Rules};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

use crate::{
    fake::{Fake, constant, random_row},
    paths::{assert_close, hits, on_each_index, on_each_path, tokens},
    properties::random_ids,
};

// As in `docs/limits.md`.
const MAX_EXCLUDED: usize = 10_000;

#[test]
fn a_filter_equals_an_index_of_the_allowed_items() {
    on_each_path(|path| {
        for seed in 0..path.cases(48) {
            let rng = &mut SmallRng::seed_from_u64(seed);
            let ids = random_ids(rng, 6);
            let mask: PackedMask =
                (0..ids.len()).map(|item| item == 0 || rng.random_bool(0.3)).collect();
            let kept: Vec<usize> = mask.ones().collect();
            let whole = path.index(&ids, 6, seed as usize % 4);
            let part = path.index(&Vec::from_iter(kept.iter().map(|&item| &ids[item])), 6, 1);

            let model = Fake::new(|query, prefix: &[u32]| random_row(query, prefix, 6));
            let (search, rules) =
                (BeamSearch::new(4), Rules::new().filter(&whole.filter(&mask).unwrap()));
            let got = hits(search.run_with(&model, &[seed as usize], &whole, &[rules])).remove(0);
            let expected = hits(search.run(&model, &[seed as usize], &part)).remove(0);
            assert_eq!(tokens(&got), tokens(&expected), "seed {seed}");
            for (got, expected) in got.iter().zip(&expected) {
                let items = expected.items().iter().map(|&item| kept[item as usize] as u32);
                assert_eq!(got.items(), Vec::from_iter(items));
                assert_close(got.score(), expected.score().into());
            }
        }
    });
}

#[test]
fn a_shared_id_stays_while_one_of_its_items_is_allowed() {
    on_each_index(&[[1, 1], [1, 1], [1, 1], [0, 0]], 2, |index| {
        let filter = index.filter(&PackedMask::from_bools(&[false, true, true, true])).unwrap();
        let rules = [[1, 1], [1, 2]].map(|items| Rules::new().filter(&filter).exclude(items));
        let found =
            hits(BeamSearch::new(1).run_with(&constant(&[0.0, 5.0]), &[(); 2], index, &rules));
        assert_eq!([found[0][0].items(), found[1][0].items()], [[2], [3]]);
    });
}

#[test]
fn the_longest_list_of_exclusions_is_exact() {
    // Every second child is excluded, so each exclusion is an edge of its own.
    let ids: Vec<[u32; 2]> = (0..2 * MAX_EXCLUDED as u32).map(|n| [n / 200, n % 200]).collect();
    let row: Vec<f32> = (0..200).map(|token| 0.01 * token as f32).collect();
    on_each_index(&ids, 200, |index| {
        let rules = [Rules::new().exclude((1..ids.len() as u32).step_by(2))];
        let found =
            hits(BeamSearch::new(2).widths([1]).run_with(&constant(&row), &[()], index, &rules));
        assert_eq!(tokens(&found[0]), [[99, 198], [99, 196]]);
    });
}

#[test]
fn a_prefix_counts_in_the_score_and_a_shorter_id_is_no_hit() {
    on_each_index(&[&[1][..], &[1, 0], &[1, 1, 0], &[1, 1, 1], &[0, 1, 1]], 2, |index| {
        let rules = [vec![1, 1], vec![1, 0, 0], vec![7]].map(|prefix| Rules::new().prefix(prefix));
        let found =
            hits(BeamSearch::new(1).run_with(&constant(&[0.0; 2]), &[(); 3], index, &rules));
        assert_eq!(tokens(&found[0]), [[1, 1, 0]]);
        assert_close(found[0][0].score(), 0.125f64.ln());
        assert!(found[1].is_empty() && found[2].is_empty());
    });
}
