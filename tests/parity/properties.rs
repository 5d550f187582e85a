//! Seeded random searches against the naive one.

use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use crate::{
    case::{Case, Kinds, QUERIES},
    every_item::EveryItem,
    fake::{Fake, FakeTree, random_row},
    naive::Naive,
    paths::{Path, hits, on_each_path, rankings},
};

/// IDs that share prefixes, repeat, differ in length and end inside one another.
pub fn random_ids(rng: &mut SmallRng, vocab: usize) -> Vec<Vec<u32>> {
    let (longest, mixed) = (rng.random_range(1..=5), rng.random_bool(0.6));
    let mut ids: Vec<Vec<u32>> = Vec::new();
    for _ in 0..*[1, 4, 30, 90].choose(rng).unwrap() {
        let length = if mixed { rng.random_range(1..=longest) } else { longest };
        let mut id = ids.choose(rng).cloned().unwrap_or_default();
        id.truncate(rng.random_range(0..=length));
        id.resize_with(length, || rng.random_range(0..vocab as u32));
        ids.push(id);
    }
    ids
}

/// The number of queries whose hits were compared one by one.
fn check(path: &Path, seed: u64, kinds: Kinds) -> usize {
    let mut case = Case::new(path, seed, kinds);
    if kinds == Kinds::Boosts {
        case.naive.length_penalty = 0.0;
    }
    let (search, index, rules) = (case.naive.search(), &case.index, &case.rules);
    let by_kernel = rankings(search.rank(&case.model(), &QUERIES, index, rules));
    let on_host = rankings(search.rank_tree(&FakeTree::of(&case), &QUERIES, index, rules));
    let mut compared = 0;
    for query in QUERIES {
        let (expected, truth) = (case.expected(query), EveryItem::of(&case, query, None));
        for ranking in [&by_kernel[query], &on_host[query]] {
            compared += usize::from(expected.check(&ranking.hits, &(seed, query, &case.naive)));
            truth.check_proof(ranking);
            if expected.dropped_nothing && query != 2 {
                assert_eq!(ranking.proven, ranking.hits.len(), "seed {seed}, query {query}");
            }
        }
    }
    compared / 2
}

fn check_many(kinds: Kinds) {
    on_each_path(|path| {
        let cases = path.cases(200);
        let compared: usize = (0..cases).map(|seed| check(path, seed, kinds)).sum();
        assert!(
            compared as f64 > 0.9 * 3.0 * cases as f64,
            "only {compared} queries were compared"
        );
    });
}

#[test]
fn searches_equal_the_naive_search() {
    check_many(Kinds::None);
}

#[test]
fn searches_with_rules_equal_the_naive_search() {
    check_many(Kinds::Refusals);
}

#[test]
fn searches_with_boosts_equal_the_naive_search() {
    check_many(Kinds::Boosts);
}

#[test]
fn the_widest_beam_and_the_largest_vocabulary_are_right() {
    let rng = &mut SmallRng::seed_from_u64(1);
    // The second has a dense first level with a slot for each token of the vocabulary.
    for (beam, vocab, items, dense_depth) in
        [(1024, 48, 1500, 2), (1100, 48, 1500, 0), (3, 262_144, 200, 1)]
    {
        let id = |_| (0..2).map(|_| rng.random_range(0..vocab as u32)).collect();
        let naive = Naive { ids: (0..items).map(id).collect(), beam, ..Naive::default() };
        let row = |query, prefix: &[u32]| random_row(query, prefix, vocab);
        let expected = naive.run(|prefix| row(0, prefix), |_| true, &[]);
        on_each_path(|path| {
            let index = path.index(&naive.ids, vocab, dense_depth);
            let got = hits(naive.search().run(&Fake::new(row), &[0], &index)).remove(0);
            expected.check(&got, &(beam, vocab));
            assert_eq!(got.len(), expected.hits.len());
            for (got, expected) in got.iter().zip(&expected.hits) {
                crate::paths::assert_close(got.score(), expected.2);
            }
        });
    }
}
