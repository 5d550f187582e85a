//! `PackedMask` against a vector of booleans.

use burn_static::{ErrorKind, PackedMask};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{failure::assert_fails, support::items};

#[track_caller]
fn assert_holds(mask: &PackedMask, bits: impl IntoIterator<Item = bool>) {
    let bits: Vec<_> = bits.into_iter().collect();
    let ones: Vec<_> = (0..bits.len()).filter(|&at| bits[at]).collect();
    let mut words = vec![0u64; bits.len().div_ceil(64)];
    ones.iter().for_each(|at| words[at / 64] |= 1 << (at % 64));
    assert_eq!((mask.len(), mask.is_empty()), (bits.len(), bits.is_empty()));
    assert_eq!((mask.words(), mask.count()), (&words[..], ones.len()));
    assert_eq!((mask.ones().collect::<Vec<_>>(), mask.to_bools()), (ones, bits));
    assert!(!mask.get(mask.len()) && !mask.get(usize::MAX));
    assert_eq!(&PackedMask::from_words(words, mask.len()).unwrap(), mask);
}

#[test]
fn each_operation_agrees_with_booleans() {
    let rng = &mut StdRng::seed_from_u64(12);
    for len in [0, 1, 63, 64, 65, 128, 200] {
        let [a, b] = [(); 2].map(|()| (0..len).map(|_| rng.random()).collect::<Vec<bool>>());
        let (mut first, second) = (PackedMask::from_bools(&a), b.iter().copied().collect());
        assert_holds(&PackedMask::all_set(len), vec![true; len]);
        assert_holds(&PackedMask::all_clear(len), vec![false; len]);
        assert_holds(&first.not(), a.iter().map(|bit| !bit));
        assert_holds(&first.and(&second).unwrap(), a.iter().zip(&b).map(|(a, b)| a & b));
        assert_holds(&first.or(&second).unwrap(), a.iter().zip(&b).map(|(a, b)| a | b));
        (0..len).for_each(|at| first.set(at, b[at]).unwrap());
        assert_holds(&first, b);
    }
}

#[test]
fn a_wrong_length_or_position_is_an_error() {
    let (mut mask, longer) = (PackedMask::all_clear(3), PackedMask::all_clear(4));
    assert_fails(
        mask.set(3, true),
        ErrorKind::Input,
        "position 3 is past the end: the length is 3",
    );
    assert_fails(mask.and(&longer), ErrorKind::Mismatch, "3 bits, got one of 4");
    assert_fails(mask.or(&longer), ErrorKind::Mismatch, "3 bits, got one of 4");
    assert_fails(PackedMask::from_words(vec![0], 65), ErrorKind::Input, "takes 2 words");
    assert_fails(PackedMask::from_words(vec![16], 3), ErrorKind::Input, "position 4 is past");
}

#[test]
fn names_make_a_mask() {
    let catalog = items();
    assert_holds(&catalog.items().mask_of(["kettle", "7"]).unwrap(), [false, true, false, true]);
    assert_fails(catalog.items().mask_of(["07"]), ErrorKind::Input, "no item is named");
}
