//! The build against a naive trie.

use std::collections::BTreeMap;

use burn_static::{
    Catalog, ErrorKind,
    index::{Index, IndexBuilder, TransitionMatrix},
};
use rand::RngExt;

use crate::{
    failure::assert_error,
    support::{random_ids, rng, small_index},
};

// As in `docs/limits.md`.
const MAX_ID_LENGTH: usize = 1024;
const MAX_VOCAB_SIZE: usize = 1 << 24;

#[derive(Default)]
struct NaiveNode {
    children: BTreeMap<u32, NaiveNode>,
    items: Vec<u32>,
}

fn assert_matches_naive_trie(index: &Index, ids: &[Vec<u32>]) {
    let mut root = NaiveNode::default();
    for (item, id) in (0..).zip(ids) {
        let end = id.iter().fold(&mut root, |node, &t| node.children.entry(t).or_default());
        end.items.push(item);
    }

    let matrix = index.transitions();
    let (mut level, mut branches) = (vec![&root], Vec::new());
    let (mut node, mut next_number) = (TransitionMatrix::ROOT, 1);
    while !level.is_empty() {
        assert_eq!(matrix.nodes_at(branches.len()), node..next_number);
        for naive in &level {
            let children: Vec<_> = naive.children.keys().copied().zip(next_number..).collect();
            assert_eq!(matrix.children(node).collect::<Vec<_>>(), children);
            assert_eq!(matrix.is_leaf(node), children.is_empty());
            assert_eq!(index.items_at(node), naive.items);
            for &(token, child) in &children {
                assert_eq!(matrix.next_node(node, token), Some(child));
                let has_next = naive.children.contains_key(&(token + 1));
                assert_eq!(matrix.next_node(node, token + 1).is_some(), has_next);
            }
            (node, next_number) = (node + 1, next_number + children.len() as u32);
        }
        branches.extend(level.iter().map(|naive| naive.children.len()).max());
        level = level.iter().flat_map(|naive| naive.children.values()).collect();
    }
    branches.pop();
    assert_eq!(matrix.max_branches(), branches);
    assert_eq!(matrix.node_count(), node as usize);
    for (item, id) in (0..).zip(ids) {
        assert_eq!(index.id(item).as_ref(), Some(id));
    }
    index.verify().unwrap();
}

#[test]
fn random_catalogues_give_the_naive_trie() {
    for seed in 0..200 {
        let ids = random_ids(&mut rng(seed));
        let builder = IndexBuilder::new().dense_depth(seed as usize % 4);
        let index = builder.build(&Catalog::from_ids(&ids).unwrap()).unwrap();
        assert_eq!(index.dense_depth(), index.max_length().min(seed as usize % 4));
        assert_matches_naive_trie(&index, &ids);
    }
}

#[test]
fn a_catalogue_that_spans_several_chunks_gives_the_naive_trie() {
    let mut rng = rng(1);
    let mut id = || {
        let length = if rng.random_ratio(1, 50) { 2 } else { 3 };
        [40, 60, 900][..length].iter().map(|&vocab| rng.random_range(0..vocab)).collect()
    };
    let ids: Vec<Vec<u32>> = (0..72_000).map(|_| id()).collect();
    let index = Index::build(&Catalog::from_ids(&ids).unwrap()).unwrap();
    assert!(index.transitions().nodes_at(3).len() > 1 << 16);
    assert_matches_naive_trie(&index, &ids);
}

#[test]
fn ids_at_the_limits_give_the_naive_trie() {
    let largest = MAX_VOCAB_SIZE as u32 - 1;
    let longest = vec![largest; MAX_ID_LENGTH];
    let sibling = [&longest[1..], &[0]].concat();
    let ids = [longest.clone(), vec![0], sibling, longest[..5].to_vec(), longest];
    assert_matches_naive_trie(&Index::build(&Catalog::from_ids(&ids).unwrap()).unwrap(), &ids);
}

#[test]
fn the_default_budget_chooses_the_dense_depth() {
    let catalog = Catalog::from_ids([[0, 1, 2, 3]]).unwrap();
    for (vocab, depth) in [(64, 3), (2048, 2), (32_000, 1), (1 << 24, 0)] {
        let index = IndexBuilder::new().vocab_size(vocab).build(&catalog).unwrap();
        assert_eq!(index.dense_depth(), depth);
    }
}

#[test]
fn bad_settings_are_typed_errors() {
    let catalog = Catalog::from_ids((0..40).map(|first| [first, 50])).unwrap();
    let error = |builder: IndexBuilder| builder.build(&catalog).unwrap_err();
    let new = IndexBuilder::new;
    assert_error(&error(new().vocab_size(0)), ErrorKind::Setting, "vocabulary size must be from 1");
    assert_error(&error(new().dense_depth(4)), ErrorKind::Setting, "from 0 to 3, got 4");
    assert_error(
        &error(new().vocab_size(50)),
        ErrorKind::Input,
        "item \"0\" has token 50 at level 1",
    );
    assert_error(
        &error(new().vocab_size(1 << 24).dense_depth(2)),
        ErrorKind::Limit,
        "dense level 1",
    );
}

#[test]
fn numbers_that_are_no_node_or_item_give_nothing() {
    let index = small_index();
    let matrix = index.transitions();
    for number in [matrix.node_count() as u32, u32::MAX] {
        assert_eq!((matrix.degree(number), matrix.is_leaf(number)), (0, false));
        assert_eq!((matrix.next_node(number, 0), matrix.prefix(number)), (None, None));
        assert_eq!((index.items_at(number), index.id(number)), (&[][..], None));
    }
    assert!(matrix.nodes_at(usize::MAX).is_empty());
}
