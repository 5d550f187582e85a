//! The export against the arrays of the STATIC authors' builder.

use std::{collections::BTreeMap, fs};

use burn_static::{
    Catalog, ErrorKind,
    index::{Index, IndexBuilder},
};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use crate::{
    failure::assert_error,
    support::{index_of, repo_file, small_index},
};

/// Each array's NumPy type, shape and bytes.
fn exported(index: &Index, layers: usize) -> BTreeMap<String, (String, Vec<u64>, Vec<u8>)> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.npz");
    index.export_npz(&path, layers).unwrap();
    let mut zip = zip::ZipArchive::new(fs::File::open(path).unwrap()).unwrap();
    let array = |at| {
        let (mut file, mut bytes) = (zip.by_index(at).unwrap(), Vec::new());
        let header = npyz::NpyHeader::from_reader(&mut file).unwrap();
        std::io::copy(&mut file, &mut bytes).unwrap();
        let name = file.name().unwrap().strip_suffix(".npy").unwrap().into();
        (name, (header.dtype().descr(), header.shape().to_vec(), bytes))
    };
    (0..6).map(array).collect()
}

#[test]
fn online_retail_gives_the_golden_arrays() {
    let golden = fs::read(repo_file("tests/golden/online-retail.json")).unwrap();
    let golden: Value = serde_json::from_slice(&golden).unwrap();
    let catalog = Catalog::read(repo_file("data/online-retail/items.csv")).unwrap();
    let arrays = exported(&Index::build(&catalog).unwrap(), 2);
    let described = arrays.into_iter().map(|(name, (descr, shape, bytes))| {
        let dtype = BTreeMap::from([("'<i4'", "int32"), ("'|b1'", "bool")])[&*descr];
        let sha256 = format!("{:x}", Sha256::digest(bytes));
        (name, json!({"dtype": dtype, "shape": shape, "sha256": sha256}))
    });
    assert_eq!(Value::Object(described.collect()), golden["arrays"]);
}

#[test]
fn unused_first_tokens_keep_their_states() {
    let index = index_of(&[("a", &[2, 1, 0]), ("b", &[0, 1, 1]), ("c", &[2, 1, 2])]);
    let arrays = exported(&index, 1);
    let ints = |name: &str| bytemuck::pod_collect_to_vec::<u8, i32>(&arrays[name].2);
    assert_eq!(ints("packed_csr"), [1, 4, 1, 5, 1, 0, 0, 0, 2, 0, 3, 0, 3, 0, 3, 0]);
    assert_eq!(ints("csr_indptr"), [0, 0, 1, 1, 2, 3, 5, 8]);
    assert_eq!(ints("layer_max_branches"), [2, 1, 2]);
    assert_eq!(ints("dense_states"), [1, 0, 3]);
    assert_eq!([&arrays["start_mask"].2, &arrays["dense_mask"].2], [&[1, 0, 1]; 2]);
}

#[test]
fn what_the_layout_cannot_hold_is_refused() {
    let pairs = index_of(&[("a", &[1, 2])]);
    let triples = index_of(&[("a", &[1, 2, 3])]).to_catalog().unwrap();
    let wide = IndexBuilder::new().vocab_size(32_000).build(&triples).unwrap();
    let cases = [
        (small_index(), 1, "not of 2 to 3 tokens"),
        (index_of(&[("a", &[1])]), 1, "at least 2 tokens"),
        (pairs.clone(), 2, "1 to 1 dense layers, not 2"),
        (pairs, 0, "not 0"),
        (wide, 2, "use fewer"),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (index, layers, expected) in cases {
        let error = index.export_npz(folder.path().join("a.npz"), layers).unwrap_err();
        assert_error(&error, ErrorKind::Unsupported, expected);
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 0);
}
