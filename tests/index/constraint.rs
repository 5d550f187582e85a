//! The allow list against a scan of its candidates.

use std::collections::BTreeSet;

use burn_static::{
    Error, ErrorKind,
    constraint::{AllowListConstraint, TokenConstraint},
};
use rand::{RngExt, seq::IndexedRandom};

use crate::{
    failure::{assert_error, assert_fails},
    support::{random_ids, rng, small_index},
};

#[test]
fn random_walks_match_a_scan_of_the_candidates() {
    for seed in 0..60 {
        let mut rng = rng(seed);
        let ids = random_ids(&mut rng);
        let (mut constraint, mut taken) = (AllowListConstraint::new(&ids).unwrap(), Vec::new());
        for _ in 0..40 {
            let rests: Vec<_> = ids.iter().filter_map(|id| id.strip_prefix(&taken[..])).collect();
            let next: BTreeSet<u32> = rests.iter().filter_map(|r| r.first().copied()).collect();
            let next = Vec::from_iter(next);
            let matches: Vec<_> =
                (0..ids.len() as u32).filter(|&i| ids[i as usize] == taken).collect();

            let token = (0..).find(|token| !next.contains(token)).unwrap();
            let position = taken.len();
            assert_fails(
                constraint.advance(token),
                ErrorKind::Input,
                &format!("token {token} is not allowed at position {position}"),
            );
            assert_eq!(constraint.allowed_tokens(), next);
            assert_eq!(constraint.active_count(), rests.len());
            assert_eq!(constraint.matches(), matches);
            assert_eq!(constraint.is_complete(), !matches.is_empty());

            if let Some(&token) = next.choose(&mut rng).filter(|_| rng.random_ratio(9, 10)) {
                constraint.advance(token).unwrap();
                taken.push(token);
            } else {
                taken.truncate(rng.random_range(0..=position));
                constraint.rollback(position - taken.len()).unwrap();
            }
        }
    }
}

#[test]
fn a_mask_has_the_lowest_token_in_the_lowest_bit() {
    let mut constraint = AllowListConstraint::new([[0], [31], [33], [64]]).unwrap();
    let mut mask = [u32::MAX; 4];
    constraint.fill_mask(&mut mask).unwrap();
    assert_eq!(mask, [0x8000_0001, 2, 1, 0]);

    let error = constraint.fill_mask(&mut mask[..2]).unwrap_err();
    assert_error(&error, ErrorKind::Input, "at least 3 words, got 2");
    assert_eq!(mask, [0, 0, 1, 0]);

    constraint.advance(33).unwrap();
    constraint.fill_mask(&mut mask).unwrap();
    assert_eq!(mask, [0; 4], "an exhausted constraint allows nothing");
}

#[test]
fn another_constraint_gets_a_mask_from_its_tokens() {
    struct OnlyToken40;
    impl TokenConstraint for OnlyToken40 {
        fn allowed_tokens(&self) -> Vec<u32> {
            vec![40]
        }
        fn advance(&mut self, token: u32) -> Result<(), Error> {
            if token == 40 {
                Ok(())
            } else {
                Err(Error::new(ErrorKind::Input, "only 40 is allowed"))
            }
        }
        fn is_complete(&self) -> bool {
            true
        }
        fn reset(&mut self) {}
        fn name(&self) -> &str {
            "only 40"
        }
    }
    let (constraint, mut mask): (&dyn TokenConstraint, _) = (&OnlyToken40, [7; 2]);
    constraint.fill_mask(&mut mask).unwrap();
    assert_eq!(mask, [0, 1 << 8]);
    assert!(constraint.fill_mask(&mut mask[..1]).is_err());
    let error = OnlyToken40.advance(7).unwrap_err();
    assert_eq!(error.to_string(), "only 40 is allowed");
}

#[test]
fn clones_go_their_own_way() {
    let mut first = AllowListConstraint::from_index(&small_index());
    first.advance(3).unwrap();
    let mut second = first.clone();
    second.advance(1).unwrap();
    assert_fails(first.rollback(2), ErrorKind::Input, "back 2 tokens: only 1");
    assert_eq!((first.active_count(), second.active_count()), (4, 3));
    first.reset();
    assert_eq!((first.position(), second.position()), (0, 2));
}

#[test]
fn empty_lists_and_empty_candidates_are_errors() {
    let error = |lists: &[&[u32]]| AllowListConstraint::new(lists).unwrap_err();
    assert_error(&error(&[]), ErrorKind::Input, "has no items");
    assert_error(&error(&[&[1], &[]]), ErrorKind::Input, "item 1 has an empty ID");
}
