//! One test for each way in which a file can be wrong.
//!
//! The small index has the nodes `0 3 | 0-2 3-0 3-1 | 3-0-0 3-1-0 3-1-2`, numbered from 1.

use burn_static::{Error, ErrorKind, index::Index};
use rand::RngExt;
use serde_json::json;

use crate::{
    failure::assert_error,
    forge::{Forgery, sealed},
    support::{rng, small_index},
};

fn fault(bytes: &[u8]) -> Error {
    Index::from_bytes(bytes).unwrap_err()
}

fn forged(change: impl FnOnce(&mut Forgery)) -> Vec<u8> {
    let mut file = Forgery::of(&small_index().to_bytes());
    change(&mut file);
    file.bytes()
}

#[test]
fn misaligned_arrays_and_wide_packing_are_not_faults() {
    let index = Index::from_bytes(&forged(|f| f.set_packed(1, "tokens", &[2, 0, 1]))).unwrap();
    index.verify().unwrap();
    assert!((0..6).all(|item| index.id(item) == small_index().id(item)));
}

#[test]
fn files_of_another_kind() {
    let other_tensors = forged(|file| file.metadata = json!({"format": "pt"}));
    for bytes in [&b""[..], b"item,semantic_id\n1,2 3\n", b"[1, 2, 3, {}]", &other_tensors] {
        assert_error(&fault(bytes), ErrorKind::WrongFormat, "is not a");
    }
}

#[test]
fn a_newer_version() {
    let bytes = forged(|file| file.metadata["version"] = json!("2"));
    assert_error(
        &fault(&bytes),
        ErrorKind::Unsupported,
        "version 2, and the newest that this release reads is 1",
    );
}

#[test]
fn truncation_anywhere() {
    let bytes = small_index().to_bytes();
    for len in (9..bytes.len()).step_by(7).chain([bytes.len() - 1]) {
        assert_error(&fault(&bytes[..len]), ErrorKind::Damaged, "is truncated");
    }
}

#[test]
fn trailing_bytes() {
    let bytes = sealed([small_index().to_bytes(), vec![0; 4]].concat());
    assert_error(&fault(&bytes), ErrorKind::Damaged, "is damaged");
}

#[test]
fn a_flipped_bit_in_any_byte() {
    let mut bytes = small_index().to_bytes();
    for at in 0..bytes.len() {
        bytes[at] ^= 1 << (at % 8);
        assert!(Index::from_bytes(&bytes).is_err(), "at {at}");
        bytes[at] ^= 1 << (at % 8);
    }
    let last = bytes.len() - 5;
    bytes[last] ^= 1;
    assert_error(&fault(&bytes), ErrorKind::Damaged, "expected the checksum");
}

#[test]
fn a_header_that_claims_a_huge_size() {
    let mut bytes = small_index().to_bytes();
    bytes[..8].fill(0xff);
    assert!(fault(&bytes).to_string().contains("claims to be 18446744073709551615 bytes"));
}

#[test]
fn arrays_whose_sizes_add_up_to_the_largest_number() {
    let mut header = json!({"__metadata__": {"format": "burn-static index", "version": "1"}});
    let size = u64::MAX / 15;
    for i in 0..15 {
        let offsets = [i * size, (i + 1) * size];
        header[i.to_string()] = json!({"dtype": "U8", "shape": [size], "data_offsets": offsets});
    }
    let header = header.to_string();
    let bytes = [&(header.len() as u64).to_le_bytes(), header.as_bytes()].concat();
    assert_error(&fault(&bytes), ErrorKind::Damaged, "at least 18446744073709551615 bytes");
}

macro_rules! refused_by {
    ($check:expr; $($name:ident: $change:expr => $message:expr;)*) => {$(
        #[test]
        fn $name() {
            let message = $check(&forged($change)).to_string();
            assert!(message.contains($message), "{message}");
        }
    )*};
}

refused_by! {
    fault;
    version_zero: |f| f.metadata["version"] = json!("0") => "not a format version";
    a_missing_array: |f| drop(f.arrays.remove("levels.1.kinds")) => "levels.1.kinds is missing";
    an_unknown_array: |f| f.set_words("extra", &[1]) => "\"extra\" is unknown";
    an_array_of_another_type: |f| f.arrays.get_mut("order").unwrap().0 = "F32".into() => "got F32";
    an_unknown_manifest_field: |f| f.manifest["extra"] = json!(1) => "unknown field `extra`";
    no_levels: |f| {
        f.manifest["levels"] = json!([]);
        f.arrays.retain(|name, _| !name.starts_with("levels"));
    } => "expected 1 to 1024 levels, got 0";
    an_empty_level: |f| f.manifest["levels"][2]["nodes"] = json!(0) => "nodes, got 0";
    a_huge_level: |f| f.manifest["levels"][0]["nodes"] = json!(u32::MAX) => "got 4294967295";
    too_few_words: |f| f.set_packed(1, "tokens", &[2, 0]) => "expected 3 words of tokens, got 2";
    an_odd_width: |f| f.manifest["levels"][1]["tokens"]["width"] = json!(3) => "width 3";
    sloped_tokens: |f| f.manifest["levels"][1]["tokens"]["slope"] = json!(1) => "slope 1";
    a_huge_base: |f| f.manifest["levels"][1]["starts"]["base"] = json!(i32::MAX) => "base 2147483647";
    rows_past_the_level: |f| f.set_packed(1, "starts", &[0, 1, 4]) => "level 1: the rows cover 0..4";
    rows_that_go_back: |f| f.set_packed(1, "starts", &[0, 9, 3]) => "row pointers decrease";
    a_wrong_largest_branch: |f| f.manifest["levels"][1]["max_branch"] = json!(1) => "is 2, not 1";
    a_wrong_largest_token: |f| f.set_packed(1, "tokens", &[3, 0, 1]) => "is 3, not 2";
    unsorted_tokens: |f| f.set_packed(1, "tokens", &[2, 1, 0]) => "below node 2 do not ascend";
    a_repeated_token: |f| f.set_packed(1, "tokens", &[2, 1, 1]) => "below node 2 do not ascend";
    a_wrong_kind: |f| f.set_packed(2, "kinds", &[2, 0, 2]) => "the kind of node 7";
    a_leaf_without_items: |f| f.set_packed(2, "item_starts", &[3, 3, 5, 6]) => "the kind of node 6";
    items_that_go_back: |f| f.set_packed(2, "item_starts", &[3, 9, 5, 6]) => "item pointers decrease";
    a_gap_between_levels: |f| f.set_packed(2, "item_starts", &[4, 5, 6, 7]) => "cover 4..7";
    items_past_the_end: |f| f.set_packed(2, "item_starts", &[3, 4, 5, 7]) => "6 items have 7 places";
    an_item_out_of_range: |f| f.set_words("order", &[1, 3, 2, 4, 5, 6]) => "lists item 6";
    an_item_listed_twice: |f| f.set_words("order", &[1, 1, 2, 4, 5, 0]) => "node 3 do not ascend";
    items_out_of_order: |f| f.set_words("order", &[3, 1, 2, 4, 5, 0]) => "node 3 do not ascend";
    swapped_end_nodes: |f| f.set_words("end_nodes", &[7, 3, 5, 3, 6, 8]) => "node 7 lists item 5";
    too_few_end_nodes: |f| f.set_words("end_nodes", &[8]) => "1 end nodes";
    too_few_names: |f| f.arrays.get_mut("names.ends").unwrap().1.truncate(8) => "6 names, got 1";
    a_small_vocabulary: |f| f.manifest["vocab_size"] = json!(3) => "cannot be 3";
    a_huge_vocabulary: |f| f.manifest["vocab_size"] = json!(u64::MAX) => "cannot be 184";
    a_deep_head: |f| f.manifest["dense_depth"] = json!(4) => "at most 3, got 4";
}

fn verify_error(bytes: &[u8]) -> Error {
    Index::from_bytes(bytes).unwrap().verify().unwrap_err()
}

refused_by! {
    verify_error;
    a_name_that_is_not_utf8: |f| f.arrays.get_mut("names.text").unwrap().1[0] = 0xff => "not UTF-8";
    a_name_past_the_text: |f| f.arrays.get_mut("names.ends").unwrap().1[7] = 0xff => "outside the text";
    a_repeated_name: |f| {
        f.arrays.get_mut("names.text").unwrap().1 = b"kettlemugteapotmugtrayjug".to_vec();
    } => "both named \"mug\"";
    settings_of_another_index: |f| f.manifest["settings"]["vocab_size"] = json!(9) => "the settings";
}

#[cfg(feature = "flex")]
fn items_found_without(index: &Index, excluded: u32) -> usize {
    use burn::tensor::{Device, Tensor};
    use burn_static::{BeamSearch, Rules, Step};

    let device = Device::default();
    let model = |step: &Step| Tensor::zeros([step.beams(), index.vocab_size()], &device);
    let (on_device, rules) =
        (index.to_device(&device).unwrap(), [Rules::new().exclude([excluded])]);
    let results = BeamSearch::new(8).run_with(&model, &[()], &on_device, &rules).unwrap();
    results[0].as_ref().unwrap().iter().map(|hit| hit.items().len()).sum()
}

/// Changes the arrays and the manifest's numbers at random, and uses every index that still opens.
#[test]
fn whatever_opens_is_safe_to_use() {
    let (mut rng, original, mut opened) = (rng(3), Forgery::of(&small_index().to_bytes()), 0);
    for _ in 0..1500 {
        let mut file = original.clone();
        for _ in 0..rng.random_range(1..3) {
            if rng.random() {
                let at = rng.random_range(0..file.arrays.len());
                let (_, bytes) = file.arrays.values_mut().nth(at).unwrap();
                let at = rng.random_range(0..bytes.len());
                bytes[at] ^= 1 << rng.random_range(0..8);
            } else {
                let array = ["starts", "tokens", "kinds", "item_starts"][rng.random_range(0..4)];
                let field = ["width", "base", "slope"][rng.random_range(0..3)];
                let value = [0, 1, 2, 4, 32, u32::MAX][rng.random_range(0..6)];
                file.manifest["levels"][rng.random_range(0..3usize)][array][field] = json!(value);
            }
        }
        let Ok(index) = Index::from_bytes(&file.bytes()) else { continue };
        opened += 1;
        for item in 0..6 {
            let end = index.transitions().find(&index.id(item).unwrap()).unwrap();
            assert!(index.items_at(end).contains(&item) && index.items().name(item).is_some());
        }
        assert_eq!(index.stats().items, index.to_catalog().unwrap().len());
        #[cfg(feature = "flex")]
        assert_eq!(items_found_without(&index, 2), 5);
    }
    assert!(opened > 100, "only {opened} files opened");
}
