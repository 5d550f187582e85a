//! Semantic IDs from embeddings with a planted hierarchy.

use std::{collections::HashSet, fs, path::Path};

use burn_static::{
    Catalog, ErrorKind,
    catalog::ReadOptions,
    train::{Codebooks, EmbeddingOptions, Embeddings, Quantizer},
};
use safetensors::{Dtype, tensor::TensorView};
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    support::{device, fixture},
};

/// Four groups far apart, each of four smaller ones, each of three nearly equal items. All are far
/// from the origin.
pub fn vector(item: usize) -> [f32; 4] {
    let corner =
        |number: usize, size: f32| [(number % 2) as f32 * size, (number / 2) as f32 * size];
    let ([a, b], [c, d]) = (corner(item % 4, 200.0), corner(item / 4 % 4, 8.0));
    [a + 3e4, b + (item / 16) as f32 / 16.0, c, d]
}

fn embeddings(items: impl Iterator<Item = usize> + Clone) -> Embeddings {
    let numbered = Embeddings::from_flat(items.clone().flat_map(vector).collect(), 4).unwrap();
    numbered.with_names(items.map(|item| format!("p{item}"))).unwrap()
}

fn fit(embeddings: &Embeddings) -> Codebooks {
    Quantizer::new().levels(2).codes(4).fit(embeddings, &device()).unwrap()
}

fn ids(catalog: &Catalog) -> Vec<Vec<u32>> {
    (0..catalog.len()).map(|item| catalog.id(item as u32).unwrap().into()).collect()
}

pub fn write_npy(path: &Path, values: &[f32]) {
    let header =
        format!("{{'descr': '<f4', 'fortran_order': False, 'shape': ({}, 4), }}", values.len() / 4);
    let header = format!("{header:117}\n");
    let parts: [&[u8]; 3] =
        [b"\x93NUMPY\x01\x00\x76\x00", header.as_bytes(), bytemuck::cast_slice(values)];
    fs::write(path, parts.concat()).unwrap();
}

#[test]
fn codes_follow_the_planted_groups_and_a_counter_separates_the_rest() {
    let all = embeddings(0..48);
    let assignment = fit(&all).assign(&all, &device()).unwrap();
    let ids = ids(&assignment.catalog);
    for (a, b) in (0..48).flat_map(|a| (0..48).map(move |b| (a, b))) {
        assert_eq!(ids[a][0] == ids[b][0], a % 4 == b % 4);
        assert_eq!(ids[a][1] == ids[b][1], a / 4 % 4 == b / 4 % 4);
    }
    assert!(ids.iter().enumerate().all(|(item, id)| id[2] as usize == item / 16));
    assert_eq!((assignment.new_items, assignment.collisions), (48, 32));
    assert!(assignment.levels.iter().all(|level| (level.used, level.largest) == (4, 12)));
    // The variances are 2 x 100^2 between groups and 2 x 4^2 within them.
    assert!((assignment.levels[0].residual - 32.0 / 20_032.0).abs() < 1e-5);
    assert!(assignment.levels[1].residual < 1e-6);
}

#[test]
fn the_seed_decides_the_ids() {
    let all = embeddings(0..48);
    let with_seed = |seed| {
        let mut codebooks = Quantizer::new().seed(seed).fit(&all, &device()).unwrap();
        ids(&codebooks.assign(&all, &device()).unwrap().catalog)
    };
    assert_eq!(with_seed(1), with_seed(1));
    assert_ne!(with_seed(1), with_seed(2));
}

#[test]
fn equal_embeddings_get_different_ids() {
    let same = Embeddings::from_flat(vec![1.0; 20], 4).unwrap();
    let catalog = fit(&same).assign(&same, &device()).unwrap().catalog;
    assert_eq!(ids(&catalog).iter().collect::<HashSet<_>>().len(), 5);
}

#[test]
fn new_items_get_free_ids_and_old_ones_keep_theirs() {
    let (folder, old) = (TempDir::new().unwrap(), embeddings(0..32));
    let (path, mut codebooks) = (folder.path().join("codebooks"), fit(&old));
    let before = ids(&codebooks.assign(&old, &device()).unwrap().catalog);
    codebooks.save(&path).unwrap();

    // Newest first, and without the items that had counter 0.
    let mut codebooks = Codebooks::open(&path).unwrap();
    let later = codebooks.assign(&embeddings((16..48).rev()), &device()).unwrap();
    assert_eq!((later.new_items, later.moved_items), (16, 0));
    for (item, id) in (16..48).rev().zip(ids(&later.catalog)) {
        assert_eq!((&id[..2], id[2] as usize), (&before[item % 16][..2], item / 16));
    }
    let changed = Embeddings::from_flat(vector(1).into(), 4).unwrap().with_names(["p0"]).unwrap();
    let kept = codebooks.assign(&changed, &device()).unwrap();
    assert_eq!((kept.moved_items, kept.catalog.id(0).unwrap()), (1, &before[0][..]));
}

#[test]
fn codebooks_of_version_1_give_the_ids_that_they_gave_when_they_were_written() {
    let mut codebooks = Codebooks::open(fixture("codebooks-v1.safetensors")).unwrap();
    let assignment = codebooks.assign(&embeddings([0, 5, 53].into_iter()), &device()).unwrap();
    assert_eq!(ids(&assignment.catalog), [[3, 0, 0], [1, 1, 0], [1, 1, 3]]);
    assert_fails(
        Codebooks::open("missing"),
        ErrorKind::Io(std::io::ErrorKind::NotFound),
        "missing",
    );
    let error = Codebooks::open(fixture("model-v1/model.safetensors")).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::WrongFormat);
    assert!(error.to_string().contains("did not write"), "{error}");
}

#[test]
fn what_would_give_wrong_ids_is_refused() {
    let rows = |items: std::ops::Range<usize>| {
        Embeddings::from_flat(items.flat_map(vector).collect(), 4).unwrap()
    };
    let mut codebooks = fit(&rows(0..16));
    codebooks.assign(&rows(0..16), &device()).unwrap();
    assert_eq!(codebooks.assign(&rows(0..20), &device()).unwrap().new_items, 4);
    assert_fails(
        codebooks.assign(&rows(21..25), &device()),
        ErrorKind::Mismatch,
        "rows are not the items that had",
    );
    let narrow = Embeddings::from_flat(vec![0.0; 6], 3).unwrap();
    assert_fails(
        codebooks.assign(&narrow, &device()),
        ErrorKind::Mismatch,
        "of 4 numbers, and these have 3",
    );
    for quantizer in [Quantizer::new().codes(3), Quantizer::new().levels(0)] {
        assert_fails(quantizer.fit(&narrow, &device()), ErrorKind::Setting, "must be from 1 to");
    }
    assert_eq!(Embeddings::from_flat(vec![0.0, 0.0, f32::NAN, 0.0], 2).unwrap_err().row(), Some(1));
    assert!(Embeddings::from_flat(vec![0.0; 3], 2).is_err() && narrow.with_names(["a"]).is_err());
}

#[test]
fn every_format_gives_the_same_ids() {
    let (folder, values) = (TempDir::new().unwrap(), Vec::from_iter((0..16).flat_map(vector)));
    let path = |name: &str| folder.path().join(name);
    write_npy(&path("a.npy"), &values);
    let view = || TensorView::new(Dtype::F32, vec![16, 4], bytemuck::cast_slice(&values)).unwrap();
    fs::write(path("a.st"), safetensors::serialize([("e", view())], None).unwrap()).unwrap();
    fs::write(
        path("two.st"),
        safetensors::serialize([("e", view()), ("f", view())], None).unwrap(),
    )
    .unwrap();
    let lines = |line: fn(usize) -> String| String::from_iter((0..16).map(line));
    let record = |item| format!("{{\"sku\": \"p{item}\", \"emb\": {:?}}}\n", vector(item));
    fs::write(path("a.jsonl"), lines(record)).unwrap();
    let row = |item| {
        format!("p{item},{},{item}\n", vector(item).map(|value| value.to_string()).join(","))
    };
    fs::write(path("a.csv"), format!("item,0,1,2,3,sales_2020\n{}", lines(row))).unwrap();

    let catalog = |read: Embeddings| fit(&read).assign(&read, &device()).unwrap().catalog;
    let expected = ids(&catalog(embeddings(0..16)));
    let mut files = ["a.npy", "a.st", "a.jsonl", "a.csv"].map(path).to_vec();
    files.extend(cfg!(feature = "parquet").then(|| fixture("embeddings.parquet")));
    for file in files {
        assert_eq!(ids(&catalog(Embeddings::read(&file).unwrap())), expected, "{file:?}");
    }
    assert!(Embeddings::read(path("two.st")).unwrap_err().to_string().contains("--vectors f"));
    assert_eq!(
        ids(&catalog(EmbeddingOptions::new().vectors("f").read(path("two.st")).unwrap())),
        expected
    );

    fs::write(path("b.csv"), "item,title,vector\nb,\"Mug, red\",[1 2]\nc,,[3 4]\n").unwrap();
    let read = Embeddings::read(path("b.csv")).unwrap();
    let assignment =
        Quantizer::new().fit(&read, &device()).unwrap().assign(&read, &device()).unwrap();
    assignment.save_csv(path("out.csv")).unwrap();
    assert_eq!(Catalog::read(path("out.csv")).unwrap(), assignment.catalog);
    assert_eq!(assignment.catalog.items().attribute(0, "title").unwrap().to_string(), "Mug, red");
    for bad in ["c,[3]", "c,[3 nan]", "c,"] {
        fs::write(path("b.csv"), format!("item,vector\nb,[1 2]\n{bad}\n")).unwrap();
        assert_eq!(Embeddings::read(path("b.csv")).unwrap_err().line(), Some(3), "{bad}");
    }
}

#[test]
fn a_column_with_a_name_that_the_catalogue_needs_is_kept_under_another() {
    let folder = TempDir::new().unwrap();
    let [input, output] = ["in.csv", "out.csv"].map(|name| folder.path().join(name));
    let table = "sku,item_id,old_item_id,semantic_id,vector\nb,x,y,z,[1 2]\nc,u,v,w,[3 4]\n";
    fs::write(&input, table).unwrap();
    let options = EmbeddingOptions::new().reading(ReadOptions::new().name_column("sku"));
    let read = options.read(&input).unwrap();
    let mut codebooks = Quantizer::new().fit(&read, &device()).unwrap();
    codebooks.assign(&read, &device()).unwrap().save_csv(&output).unwrap();

    let catalog = Catalog::read(&output).unwrap();
    let cell = |name| catalog.items().attribute(0, name).unwrap().to_string();
    assert_eq!(catalog.items().name(0).unwrap(), "b");
    assert_eq!(["old_old_item_id", "old_item_id", "old_semantic_id"].map(cell), ["x", "y", "z"]);
}

#[test]
fn two_copies_of_the_codebooks_cannot_both_give_out_ids() {
    let folder = TempDir::new().unwrap();
    let (path, old) = (folder.path().join("codebooks"), embeddings(0..16));
    let mut first = fit(&old);
    first.assign(&old, &device()).unwrap();
    first.save(&path).unwrap();
    let mut second = Codebooks::open(&path).unwrap();
    let given = first.assign(&embeddings(16..32), &device()).unwrap().catalog;
    second.assign(&embeddings(32..48), &device()).unwrap();
    first.save(&path).unwrap();
    assert_fails(second.save(&path), ErrorKind::Conflict, "has given out IDs that these codebooks");

    let later = Codebooks::open(&path).unwrap().assign(&embeddings(32..48), &device()).unwrap();
    assert!(ids(&later.catalog).iter().all(|id| !ids(&given).contains(id)));
}

#[test]
fn embeddings_of_another_model_get_no_ids() {
    let old = embeddings(0..16);
    let mut codebooks = fit(&old);
    codebooks.assign(&old, &device()).unwrap();
    let other = embeddings(1..18).with_names((0..17).map(|item| format!("p{item}"))).unwrap();
    assert_fails(
        codebooks.assign(&other, &device()),
        ErrorKind::Mismatch,
        "embed new items with the model that",
    );
}

#[test]
fn no_part_of_a_cell_is_a_formula_at_any_separator_and_it_reads_back_whole() {
    let folder = TempDir::new().unwrap();
    let names = ["a;=1+1", "b; @SUM(1);c", "c\t-2+3", "d\n+1", "e;\"=1\"", "=1;=2", "f;g"];
    let read = embeddings(0..names.len()).with_names(names).unwrap();
    let assignment = fit(&read).assign(&read, &device()).unwrap();
    let path = folder.path().join("out.csv");
    assignment.save_csv(&path).unwrap();
    let text = fs::read_to_string(&path).unwrap();
    for part in text.split([';', '\t', '\n', ',']) {
        assert!(!part.trim_start_matches([' ', '"']).starts_with(['=', '+', '-', '@']), "{text}");
    }
    assert_eq!(Catalog::read(&path).unwrap(), assignment.catalog);
}
