//! Bad input gets an error that names the cause and the place.

use burn::tensor::{Int, Tensor};
use burn_static::{
    Backend, BeamSearch, Model, ModelError, PackedMask, Rules, Step, device::TokenMap,
};

use crate::{
    fake::constant,
    paths::{Path, on_each_path},
};

// As in `docs/limits.md`.
const MAX_BEAM: usize = 16_384;
const MAX_EXCLUDED: usize = 10_000;

const IDS: [[u32; 2]; 2] = [[0, 1], [2, 2]];

#[track_caller]
fn assert_says<T>(result: Result<T, impl ToString>, expected: &str) {
    let message = result.err().expect("an error").to_string();
    assert!(message.contains(expected), "{message:?} does not say {expected:?}");
}

#[test]
fn settings_outside_their_limits_are_named() {
    let index = Path::all().next().unwrap().index(&IDS, 3, 1);
    let new = BeamSearch::new;
    for (search, expected) in [
        (new(0), "the beam width must be from 1 to 16384, got 0"),
        (new(MAX_BEAM + 1), "got 16385"),
        (new(2).widths([1, 0]), "a level's width"),
        (new(2).top_k(0), "top_k must be from 1 to 2, got 0"),
        (new(2).top_k(3), "top_k must be from 1 to 2, got 3"),
        (new(2).length_penalty(f32::NAN), "the length penalty"),
        (new(2).sampling(0, 0.0), "the temperature"),
        (new(2).sampling(0, 1.0).length_penalty(1.0), "0 when sampling"),
    ] {
        assert_says(search.run(&constant(&[0.0; 3]), &[()], &index), expected);
    }
    assert_says(
        new(2).run_with(&constant(&[0.0; 3]), &[()], &index, &[]),
        "each of 1 queries, got 0",
    );
    assert!(new(2).run(&constant(&[]), &[(); 0], &index).unwrap().is_empty());
}

#[test]
fn logits_of_the_wrong_shape_are_refused() {
    on_each_path(|path| {
        let (index, search) = (path.index(&IDS, 3, 1), BeamSearch::new(2));
        let narrow = search.run(&constant(&[0.0; 2]), &[()], &index);
        assert_says(narrow, "level 0 have shape [1, 2], expected [1, at least 3]");
        let one_row = |_: &Step| Tensor::<2>::zeros([1, 3], &path.device);
        assert_says(search.run(&one_row, &[()], &index), "level 1 have shape [1, 3], expected [2,");
    });
}

#[test]
fn logits_on_another_device_are_refused() {
    on_each_path(|path| {
        for other in Backend::compiled() {
            let (index, device) = (path.index(&IDS, 3, 1), other.device().unwrap());
            let model = |step: &Step| Tensor::<2>::zeros([step.beams(), 3], &device);
            match BeamSearch::new(2).run(&model, &[()], &index) {
                Err(error) if error.to_string().contains("but the index is on") => {
                    assert_ne!(other, path.backend)
                }
                result => assert_eq!((result.unwrap().len(), other), (1, path.backend)),
            }
        }
    });
}

#[test]
fn bad_rules_fail_their_own_query() {
    on_each_path(|path| {
        let (index, other) = (path.index(&IDS, 3, 1), path.index(&IDS, 3, 1));
        assert_says(index.filter(&PackedMask::all_set(3)), "3 bits, but the index has 2 items");
        let rules = [
            Rules::new().filter(&other.filter(&PackedMask::all_set(2)).unwrap()),
            Rules::new().exclude([0, 2]),
            Rules::new().exclude([0; MAX_EXCLUDED + 1]),
            Rules::new(),
        ];
        let results =
            BeamSearch::new(2).run_with(&constant(&[0.0; 3]), &[(); 4], &index, &rules).unwrap();
        assert_says(results[0].as_ref(), "query 0 was prepared for another index");
        assert_says(results[1].as_ref(), "query 1 excludes item 2, but the index has 2 items");
        assert_says(results[2].as_ref(), "query 2 excludes 10001 items");
        assert_eq!(results[3].as_ref().unwrap().len(), 2);
    });
}

#[test]
fn a_models_error_is_passed_on() {
    struct Broken;
    impl Model<()> for Broken {
        type State = ();

        fn start(&self, _: &[()]) -> Result<(), ModelError> {
            Ok(())
        }

        fn logits(&self, _: &mut (), _: &Step) -> Result<Tensor<2>, ModelError> {
            Err("no weights".into())
        }
    }
    let index = Path::all().next().unwrap().index(&IDS, 3, 1);
    assert_says(BeamSearch::new(1).run(&Broken, &[()], &index), "level 0: no weights");
}

#[test]
fn token_maps_and_levels_that_do_not_suit_the_index_are_refused() {
    let path = Path::all().next().unwrap();
    let index = path.index(&IDS, 3, 1);
    for (map, expected) in [
        (TokenMap::Offsets(vec![0]), "level 1: the map has 1 levels"),
        (TokenMap::Offsets(vec![u32::MAX, 0]), "past the limit"),
        (TokenMap::Table(vec![vec![5, 6], vec![]]), "level 0: code 2 has no token"),
        (TokenMap::Table(vec![vec![5, 6, 5], vec![]]), "codes 0 and 2 are both token 5"),
    ] {
        assert_says(index.clone().with_token_map(&map), expected);
    }
    let root = Tensor::<1, Int>::zeros([1], &path.device);
    assert_says(index.transitions(2, root), "level 2 does not exist");
}

#[test]
fn a_backend_that_is_not_compiled_in_names_its_feature() {
    assert_says("tpu".parse::<Backend>(), "expected flex, ndarray, wgpu or cuda");
    for backend in ["flex", "ndarray", "wgpu", "cuda"].map(|name| name.parse::<Backend>().unwrap())
    {
        if Backend::compiled().all(|compiled| compiled != backend) {
            assert_says(backend.device(), &format!("enable the cargo feature `{backend}`"));
        }
    }
}
