//! Seeded random searches against the naive one.

use burn_static::{PackedMask, Rules, Scoring, device::TokenMap};
use rand::{
    RngExt, SeedableRng,
    rngs::SmallRng,
    seq::{IndexedRandom, SliceRandom},
};

use crate::{
    fake::{Fake, random_row},
    naive::Naive,
    paths::{Path, hits, on_each_path},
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

fn random_search(rng: &mut SmallRng, vocab: usize) -> Naive {
    let beam = *[1, 2, 5, 16, 130].choose(rng).unwrap();
    let levels = if rng.random_bool(0.3) { rng.random_range(1..4) } else { 0 };
    Naive {
        ids: random_ids(rng, vocab),
        beam,
        widths: (0..levels).map(|_| rng.random_range(1..20)).collect(),
        top_k: rng.random_bool(0.3).then(|| rng.random_range(1..=beam)),
        scoring: *[Scoring::Full, Scoring::Allowed].choose(rng).unwrap(),
        length_penalty: *[0.0, 0.0, 1.0, 2.0, -0.5].choose(rng).unwrap(),
    }
}

/// The map, and for each level the token of each code followed by the model's other tokens.
fn random_map(rng: &mut SmallRng, vocab: usize) -> (TokenMap, Vec<Vec<u32>>) {
    let kind = rng.random_range(0..4);
    let columns = (vocab + if kind < 2 { rng.random_range(0..3) } else { 11 }) as u32;
    let mut tokens = vec![Vec::from_iter(0..columns); 5];
    let map = match kind {
        2 => {
            tokens.iter_mut().for_each(|level| level.rotate_left(rng.random_range(0..=11)));
            TokenMap::Offsets(tokens.iter().map(|level| level[0]).collect())
        }
        3 => {
            tokens.iter_mut().for_each(|level| level.shuffle(rng));
            TokenMap::Table(tokens.iter().map(|level| level[..vocab].to_vec()).collect())
        }
        _ => TokenMap::Same,
    };
    (map, tokens)
}

/// The number of queries whose hits were compared one by one.
fn check(path: &Path, seed: u64, with_rules: bool) -> usize {
    let rng = &mut SmallRng::seed_from_u64(seed);
    let vocab = *[2, 3, 7, 33, 70].choose(rng).unwrap();
    let (naive, (map, tokens)) = (random_search(rng, vocab), random_map(rng, vocab));
    let index = path.index(&naive.ids, vocab, seed as usize % 4).with_token_map(&map).unwrap();

    let by_code = |query: usize, codes: &[u32]| {
        let mut row = random_row(seed as usize * 8 + query, codes, tokens[0].len());
        row.iter_mut()
            .filter(|logit| query == 2 && **logit < -3.0)
            .for_each(|it| *it = f32::NEG_INFINITY);
        row
    };
    let model = Fake::new(|query, prefix: &[u32]| {
        let code = |(token, level): (&u32, &Vec<u32>)| {
            level.iter().position(|t| t == token).unwrap() as u32
        };
        let by_code = by_code(query, &Vec::from_iter(prefix.iter().zip(&tokens).map(code)));
        let mut row = by_code.clone();
        tokens[prefix.len()]
            .iter()
            .zip(by_code)
            .for_each(|(&token, logit)| row[token as usize] = logit);
        row
    });

    let (mut rules, mut allowed) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let (mut query, mut allows, mut prefix) =
            (Rules::new(), vec![true; naive.ids.len()], Vec::new());
        if with_rules && rng.random_bool(0.6) {
            let share = *[0.0, 0.2, 0.8].choose(rng).unwrap();
            allows.fill_with(|| rng.random_bool(share));
            query = query.filter(&index.filter(&PackedMask::from_bools(&allows)).unwrap());
        }
        if with_rules && rng.random_bool(0.6) {
            let items = allows.len();
            let excluded: Vec<_> = (0..items).map(|_| rng.random_range(0..items as u32)).collect();
            excluded.iter().for_each(|&item| allows[item as usize] = false);
            query = query.exclude(excluded);
        }
        if with_rules && rng.random_bool(0.3) {
            prefix = naive.ids.choose(rng).unwrap().clone();
            prefix.resize(rng.random_range(1..=3), 1);
        }
        rules.push(query.prefix(prefix.clone()));
        allowed.push((allows, prefix));
    }

    let results = hits(naive.search().run_with(&model, &[0, 1, 2], &index, &rules));
    let compared = |(query, (allows, prefix)): &(usize, &(Vec<bool>, Vec<u32>))| {
        let expected = naive.run(|codes| by_code(*query, codes), |item| allows[item], prefix);
        expected.check(&results[*query], &(seed, query, &naive))
    };
    allowed.iter().enumerate().filter(compared).count()
}

fn check_many(with_rules: bool) {
    on_each_path(|path| {
        let cases = path.cases(200);
        let compared: usize = (0..cases).map(|seed| check(path, seed, with_rules)).sum();
        assert!(
            compared as f64 > 0.9 * 3.0 * cases as f64,
            "only {compared} queries were compared"
        );
    });
}

#[test]
fn searches_equal_the_naive_search() {
    check_many(false);
}

#[test]
fn searches_with_rules_equal_the_naive_search() {
    check_many(true);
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
