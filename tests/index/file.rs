//! Saving and opening.

use std::fs;

use burn_static::{
    Catalog,
    index::{Index, TransitionMatrix},
};
use safetensors::SafeTensors;

use crate::support::{index_of, random_ids, rng, small_index};

#[test]
fn random_indexes_survive_their_bytes() {
    for seed in 0..60 {
        let catalog = Catalog::from_ids(random_ids(&mut rng(seed))).unwrap();
        let index = Index::build(&catalog).unwrap();
        let bytes = index.to_bytes();
        let opened = Index::from_bytes(&bytes).unwrap();
        assert_eq!(opened, index);
        assert_eq!(opened.version(), index.version());
        assert_eq!(opened.to_bytes(), bytes);
        assert_eq!(Index::build(&catalog).unwrap().to_bytes(), bytes);
    }
}

#[test]
fn a_saved_file_opens_mapped_and_read() {
    let folder = tempfile::tempdir().unwrap();
    let (path, index) = (folder.path().join("a.idx"), small_index().with_label("by", "\"é\"\n"));
    index.save(&path).unwrap();
    assert_eq!(fs::read(&path).unwrap(), index.to_bytes());
    assert_eq!(Index::open(&path).unwrap(), index);
    assert_eq!(Index::open(&path).unwrap().label("by"), Some("\"é\"\n"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn an_open_index_outlives_the_replacement_of_its_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.idx");
    small_index().save(&path).unwrap();
    let mapped = Index::open(&path).unwrap();
    index_of(&[("other", &[1])]).save(&path).unwrap();
    let read = Index::open(&path).unwrap();
    fs::write(&path, "overwritten in place").unwrap();
    assert_eq!(mapped, small_index());
    assert_eq!(read, index_of(&[("other", &[1])]));
}

#[test]
fn the_file_is_safetensors_with_aligned_arrays_and_a_final_crc() {
    let bytes = small_index().to_bytes();
    let file = SafeTensors::deserialize(&bytes).unwrap();
    for (name, array) in file.iter() {
        let offset = array.data().as_ptr() as usize - bytes.as_ptr() as usize;
        assert_eq!(offset % (array.dtype().bitsize() / 8), 0, "{name}");
    }
    let crc = crc32fast::hash(&bytes[..bytes.len() - 4]);
    assert_eq!(file.tensor("checksum").unwrap().data(), crc.to_le_bytes());
    assert_eq!(small_index().version(), format!("{crc:08x}"));
}

#[test]
fn the_checksum_of_a_large_file_is_the_plain_crc() {
    let bytes = small_index().with_label("long", "x".repeat(5 << 20)).to_bytes();
    let (covered, stored) = bytes.split_last_chunk().unwrap();
    assert_eq!(crc32fast::hash(covered), u32::from_le_bytes(*stored));
}

#[test]
fn the_version_follows_names_ids_and_labels() {
    let base = index_of(&[("a", &[1, 2])]);
    let version = base.version();
    assert_ne!(index_of(&[("b", &[1, 2])]).version(), version);
    assert_ne!(index_of(&[("a", &[2, 1])]).version(), version);
    assert_ne!(base.clone().with_label("k", "v").version(), version);
    assert_eq!((base.version(), base.label("k")), (version, None));
}

#[test]
fn paths_that_cannot_be_used_are_named() {
    let folder = tempfile::tempdir().unwrap();
    for path in [folder.path().join("missing/a.idx"), folder.path().into()] {
        let error = Index::open(&path).unwrap_err().to_string();
        assert!(error.starts_with(&format!("cannot read {}", path.display())), "{error}");
        let error = small_index().save(&path).unwrap_err().to_string();
        assert!(error.starts_with(&format!("cannot write {}", path.display())), "{error}");
    }
}

#[test]
fn serde_checks_what_a_file_checks() {
    let index = small_index();
    let mut json = serde_json::to_value(&index).unwrap();
    assert_eq!(serde_json::from_value::<Index>(json.clone()).unwrap(), index);
    json.as_array_mut().unwrap().pop();
    let error = serde_json::from_value::<Index>(json).unwrap_err();
    assert!(error.to_string().contains("truncated"), "{error}");

    let json = serde_json::to_string(index.transitions()).unwrap();
    assert_eq!(&serde_json::from_str::<TransitionMatrix>(&json).unwrap(), index.transitions());
    let error = serde_json::from_str::<Index>(&json).unwrap_err();
    assert!(error.to_string().contains("is not a burn-static index"), "{error}");
}
