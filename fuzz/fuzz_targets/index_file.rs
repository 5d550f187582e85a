//! Index files. The checksum is corrected first, so that the checks behind it are reached.

#![no_main]

use burn_static_fuzz::{index::Index, init};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    let mut bytes = bytes.to_vec();
    if let Some((covered, checksum)) = bytes.split_last_chunk_mut() {
        *checksum = crc32fast::hash(covered).to_le_bytes();
    }
    let Ok(index) = Index::from_bytes(&bytes) else { return };

    // Whatever opens can be used, verified or not.
    let items = index.items();
    assert_eq!(index.stats().items, items.len());
    for item in 0..items.len() as u32 {
        assert!(index.items_with_prefix(&index.id(item).unwrap()).get(item as usize));
        items.find(&items.name(item).unwrap());
        items.attributes(item).for_each(|(_, value)| drop(value.to_string()));
    }
    let rebuilt = index.update(None, None);
    if index.verify().is_ok() {
        let rebuilt = rebuilt.unwrap();
        assert!((0..items.len() as u32).all(|item| rebuilt.id(item) == index.id(item)));
        assert!(Index::from_bytes(&index.to_bytes()).unwrap() == index);
    }
});
