//! The pieces for people with a decoding loop of their own.

use burn::tensor::{Int, Tensor};
use burn_static::{BeamSearch, ErrorKind, ExactSearch, Rules, device::TokenMap};

use crate::{
    failure::assert_fails,
    fake::{constant, floats, ints},
    paths::{hits, on_each_index},
};

const IDS: [[u32; 2]; 4] = [[0, 1], [0, 3], [2, 0], [3, 3]];

#[test]
fn transitions_are_padded_to_the_largest_branch() {
    on_each_index(&IDS, 4, |index| {
        let index = index.clone().with_token_map(&TokenMap::Offsets(vec![0, 10])).unwrap();
        // Two nodes of the level, a dead beam, and two nodes of other levels.
        let nodes = Tensor::<1, Int>::from_data([2, 1, -1, 0, 5], index.device());
        let children = index.transitions(1, nodes).unwrap();
        assert_eq!(ints(children.tokens), [10, 0, 11, 13, 0, 0, 0, 0, 0, 0]);
        assert_eq!(ints(children.next_nodes), [6, -1, 4, 5, -1, -1, -1, -1, -1, -1]);
        assert_eq!(ints(children.valid.int()), [1, 0, 1, 1, 0, 0, 0, 0, 0, 0]);
    });
}

#[test]
fn masking_leaves_only_the_children() {
    const X: f32 = f32::NEG_INFINITY;
    on_each_index(&IDS, 4, |index| {
        let nodes = Tensor::<1, Int>::from_data([1, 2, -1], index.device());
        let logits = Tensor::<2>::from_data([[1.0, 2.0, 3.0, 4.0]; 3], index.device());
        let masked = floats(index.mask_logits(1, nodes, logits).unwrap());
        assert_eq!(masked, [X, 2.0, X, 4.0, 1.0, X, X, X, X, X, X, X]);
    });
}

#[test]
fn stepping_by_hand_equals_a_run() {
    on_each_index(&IDS, 4, |index| {
        let (search, model) = (BeamSearch::new(3), constant(&[0.1, 0.9, 0.5, 0.2]));
        let start = || search.start(index, &[Rules::new(), Rules::new()]).unwrap();
        assert_fails(start().finish(), ErrorKind::Input, "needs logits for level 0");

        let (mut beams, mut shapes) = (start(), Vec::new());
        let wrong = Tensor::<2>::zeros([9, 4], index.device());
        while let Some(step) = beams.pending().cloned() {
            shapes.push((step.level(), step.batch(), step.beams()));
            assert!(beams.step(wrong.clone()).is_err());
            beams.step(model(&step)).unwrap();
        }
        assert_eq!(shapes, [(0, 2, 1), (1, 2, 3)]);
        assert_fails(beams.step(wrong), ErrorKind::Input, "the search has finished and takes no");
        assert_eq!(hits(beams.finish()), hits(search.run(&model, &[(); 2], index)));
    });
}

#[test]
fn one_query_gets_its_hits_in_codes_or_its_own_error() {
    on_each_index(&IDS, 4, |index| {
        let index = index.clone().with_token_map(&TokenMap::Offsets(vec![0, 1])).unwrap();
        let (search, model) = (BeamSearch::new(4), constant(&[0.1, 0.9, 0.5, 2.0, 3.0]));
        assert_eq!(search.run_one(&model, &(), &index).unwrap()[0].codes(), [3, 3]);

        let rules = Rules::new().exclude([3]);
        let by_beam = search.rank_one(&model, &(), &index, &rules).unwrap();
        let exact = ExactSearch::new(1).rank_one(&model, &(), &index, &rules).unwrap();
        assert_eq!(by_beam.hits[0].codes(), [0, 3]);
        assert_eq!((exact.hits[0].codes(), exact.proven), (&[0, 3][..], 1));

        let broken = search.run_one(&constant(&[f32::NAN; 5]), &(), &index);
        assert_fails(broken, ErrorKind::NotFinite { query: 0, level: 0 }, "NaN");
    });
}
