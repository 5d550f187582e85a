//! Stochastic beam search against exact probabilities.

use std::cell::RefCell;

use burn_static::{BeamSearch, ErrorKind, Hit, PackedMask, Rules};

use crate::{
    failure::assert_error,
    fake::constant,
    paths::{assert_close, hits, on_each_index, on_each_path},
};

const IDS: [&[u32]; 7] = [&[0, 0], &[0, 1, 2], &[0, 2], &[1], &[2, 0, 0], &[2, 0, 1], &[2, 2]];
const ROW: [f32; 4] = [0.3, -0.6, 1.0, 9.0];
const TEMPERATURE: f32 = 1.5;

/// Each item's probability of being drawn first, if the items in `allowed` are all there is.
fn probabilities(allowed: &[usize]) -> Vec<f64> {
    let weight = |token: u32| f64::from(ROW[token as usize] / TEMPERATURE).exp();
    let step = |id: &[u32], level: usize| {
        let is_open = |&token: &u32| {
            allowed.iter().any(|&i| IDS[i].starts_with(&[&id[..level], &[token]].concat()))
        };
        weight(id[level]) / (0..3).filter(is_open).map(weight).sum::<f64>()
    };
    let item = |i: usize| (0..IDS[i].len()).map(|level| step(IDS[i], level)).product();
    (0..IDS.len()).map(|i| if allowed.contains(&i) { item(i) } else { 0.0 }).collect()
}

#[test]
fn pairs_are_drawn_as_often_as_sampling_without_replacement_draws_them() {
    const DRAWS: usize = 3000;
    let p = probabilities(&[0, 1, 3, 4, 5]);
    on_each_path(|path| {
        let index = path.index(&IDS, 4, 1);
        let filter = index.filter(&(0..7).map(|item| item != 2).collect::<PackedMask>()).unwrap();
        let rules = vec![Rules::new().filter(&filter).exclude([6]); DRAWS];
        let search = BeamSearch::new(2).sampling(7, TEMPERATURE);
        let mut counts = [[0.0; 7]; 7];
        for pair in hits(search.run_with(&constant(&ROW), &[(); DRAWS], &index, &rules)) {
            let [first, second] = [0, 1].map(|i| pair[i].items()[0] as usize);
            assert!(pair.len() == 2 && first != second && p[first] >= p[second]);
            assert_close(pair[0].score(), p[first].ln());
            counts[first.min(second)][first.max(second)] += 1.0;
        }
        for (a, b) in (0..7).flat_map(|a| (a + 1..7).map(move |b| (a, b))) {
            let exact = p[a] * p[b] * (1.0 / (1.0 - p[a]) + 1.0 / (1.0 - p[b]));
            let (got, spread) =
                (counts[a][b] / DRAWS as f64, (exact * (1.0 - exact) / DRAWS as f64).sqrt());
            assert!(
                (got - exact).abs() <= 4.0 * spread,
                "items {a} and {b}: {got}, expected {exact}"
            );
        }
    });
}

#[test]
fn a_seed_draws_the_same_sample_on_every_path() {
    let samples = RefCell::new(Vec::new());
    on_each_path(|path| {
        let index = path.index(&IDS, 4, 2);
        let draw = |seed| {
            let search = BeamSearch::new(3).top_k(2).sampling(seed, TEMPERATURE);
            let drawn = hits(search.run(&constant(&ROW), &[(); 20], &index)).concat();
            drawn.iter().flat_map(Hit::items).copied().collect::<Vec<_>>()
        };
        assert_ne!(draw(1), draw(2));
        samples.borrow_mut().push(draw(1));
    });
    assert!(samples.take().windows(2).all(|pair| pair[0] == pair[1]));
}

#[test]
fn sampling_keeps_to_the_prefix() {
    on_each_index(&IDS, 4, |index| {
        let (search, rules) =
            (BeamSearch::new(7).sampling(3, TEMPERATURE), [Rules::new().prefix([2, 0])]);
        let found = hits(search.run_with(&constant(&ROW), &[()], index, &rules)).remove(0);
        assert_eq!(found.iter().map(Hit::items).collect::<Vec<_>>(), [[4], [5]]);
        assert_close(found[0].score(), probabilities(&[0, 1, 2, 3, 4, 5, 6])[4].ln());
    });
}

#[test]
fn sampling_refuses_an_id_that_is_a_prefix_of_another() {
    on_each_index(&[&[0, 1][..], &[0, 1, 1]], 4, |index| {
        let error =
            BeamSearch::new(2).sampling(0, 1.0).run(&constant(&ROW), &[()], index).unwrap_err();
        assert_error(&error, ErrorKind::Setting, "an ID of length 2 is a prefix");
        assert!(error.to_string().contains("end token"));
    });
}
