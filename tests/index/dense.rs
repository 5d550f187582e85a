//! `DenseMask` against a sorted map.

use std::collections::{BTreeMap, BTreeSet};

use burn_static::{
    Catalog, ErrorKind,
    index::{DenseMask, IndexBuilder},
};
use rand::{RngExt, rngs::StdRng};
use serde_json::json;

use crate::{
    failure::{assert_error, assert_fails},
    forge::Forgery,
    support::{random_ids, rng, small_index},
};

type Model = BTreeMap<Vec<u32>, u32>;

fn assert_holds(mask: &DenseMask, model: &Model) {
    assert_eq!(mask.iter().collect::<Vec<_>>(), Vec::from_iter(model.clone()));
    assert_eq!((mask.len(), mask.is_empty()), (model.len(), model.is_empty()));
    let followers = |partial: &[u32]| {
        let next = model.keys().filter_map(|prefix| prefix.strip_prefix(partial)?.first());
        Vec::from_iter(next.map(|&token| token as usize).collect::<BTreeSet<_>>())
    };
    assert_eq!(Vec::from_iter(mask.first_tokens().ones()), followers(&[]));
    assert_eq!(mask.first_token_count(), followers(&[]).len());
    for prefix in model.keys().take(8) {
        assert_eq!(Vec::from_iter(mask.second_tokens(prefix[0]).ones()), followers(&prefix[..1]));
        for (length, last) in (0..=prefix.len()).flat_map(|n| [(n, 0), (n, 1), (n, u32::MAX)]) {
            let probe = [&prefix[..length], &[last]].concat();
            assert_eq!(mask.state(&probe), model.get(&probe).copied());
            assert_eq!(mask.contains(&probe), model.contains_key(&probe));
            assert_eq!(mask.has_extension(&probe), !followers(&probe).is_empty());
        }
    }
}

fn insert_at_random(mask: &mut DenseMask, model: &mut Model, rng: &mut StdRng) {
    for _ in 0..rng.random_range(0..30) {
        let length = rng.random_range(1..=mask.depth() + 2).min(mask.depth());
        let token = |_| rng.random_range(0..6u32).pow(3) % mask.vocab_size() as u32;
        let (prefix, state): (Vec<_>, _) = ((0..length).map(token).collect(), rng.random());
        assert_eq!(mask.insert(&prefix, state).unwrap(), model.insert(prefix, state));
    }
}

#[test]
fn insertion_set_operations_and_bytes_match_a_map() {
    for seed in 0..60 {
        let (mut rng, vocab) = (rng(seed), [1, 31, 32, 33, 65][seed as usize % 5]);
        let [(a, first), (b, second)] = [(); 2].map(|()| {
            let mut mask = DenseMask::new(vocab, 1 + seed as usize % 3).unwrap();
            let mut model = Model::new();
            insert_at_random(&mut mask, &mut model, &mut rng);
            (mask, model)
        });
        assert_holds(&a, &first);
        assert_eq!(DenseMask::from_prefixes(vocab, a.depth(), first.clone()).unwrap(), a);
        assert_eq!(DenseMask::from_bytes(&a.to_bytes()).unwrap(), a);
        assert_eq!(a == b, first == second);

        let shared = first.clone().into_iter().filter(|(prefix, _)| second.contains_key(prefix));
        assert_holds(&a.intersection(&b).unwrap(), &shared.collect());
        assert_holds(&a.union(&b).unwrap(), &second.into_iter().chain(first).collect());
    }
}

#[test]
fn the_head_of_an_index_maps_prefixes_to_its_nodes() {
    for seed in 0..60 {
        let mut rng = rng(seed);
        let mut ids = random_ids(&mut rng);
        ids.iter_mut().flatten().for_each(|token| *token %= 100);
        let builder = IndexBuilder::new().dense_depth(seed as usize % 4);
        let index = builder.build(&Catalog::from_ids(&ids).unwrap()).unwrap();
        let heads = ids.iter().map(|id| &id[..id.len().min(index.dense_depth())]);
        let mut model: Model = (heads.filter(|head| !head.is_empty()))
            .map(|head| (head.to_vec(), index.transitions().find(head).unwrap()))
            .collect();

        let mut mask = index.dense_mask();
        if mask.depth() > 0 && rng.random() {
            insert_at_random(&mut mask, &mut model, &mut rng);
        }
        assert_holds(&mask, &model);
        let json = serde_json::to_string(&mask).unwrap();
        assert_eq!(serde_json::from_str::<DenseMask>(&json).unwrap(), mask);
    }
}

#[test]
fn mismatched_shapes_are_errors() {
    assert_fails(DenseMask::new(0, 1), ErrorKind::Setting, "vocabulary size must be from 1");
    assert_fails(DenseMask::new(8, 4), ErrorKind::Setting, "from 0 to 3, got 4");
    let mut mask = DenseMask::new(8, 2).unwrap();
    for prefix in [&[][..], &[1, 8], &[1, 2, 3]] {
        assert_fails(mask.insert(prefix, 1), ErrorKind::Input, "expected a prefix of 1 to");
    }
    assert!(mask.is_empty());
    for other in [DenseMask::new(9, 2).unwrap(), DenseMask::new(8, 3).unwrap()] {
        for result in [mask.union(&other), mask.intersection(&other)] {
            assert_fails(result, ErrorKind::Mismatch, "depth (8, 2), got");
        }
    }
    let huge = DenseMask::from_prefixes(1 << 24, 2, (0..33).map(|first| ([first, 0], 0)));
    assert_fails(huge, ErrorKind::Limit, "dense level 1");
}

#[test]
fn damaged_bytes_are_errors() {
    let bytes = small_index().dense_mask().to_bytes();
    let error = |change: fn(&mut Forgery)| {
        let mut file = Forgery::of(&bytes);
        change(&mut file);
        DenseMask::from_bytes(&file.bytes()).unwrap_err()
    };
    assert_error(
        &error(|f| f.manifest["vocab_size"] = json!(2)),
        ErrorKind::Input,
        "expected a prefix of 1 to",
    );
    assert_error(&error(|f| f.set_words("entries", &[1, 2])), ErrorKind::Damaged, "is damaged");
    assert_error(
        &error(|f| f.manifest["depth"] = json!(u64::MAX)),
        ErrorKind::Damaged,
        "is damaged",
    );
    assert_fails(
        DenseMask::from_bytes(&bytes[..bytes.len() - 1]),
        ErrorKind::Damaged,
        "is truncated",
    );
}

#[test]
fn display_gives_the_shape_and_the_counts() {
    let text = small_index().dense_mask().to_string();
    assert_eq!(text, "DenseMask(vocabulary 4, depth 3, prefixes 5, first tokens 2)");
}
