//! The committed folders of each version, and damaged copies of them.

use std::{collections::HashMap, fs, io};

use burn_static::{
    ErrorKind,
    models::Recommender,
    retrieve::{Query, Retriever},
};
use serde_json::{Value, json};

use crate::{
    failure::{assert_error, assert_fails},
    support::{
        ITEMS, ask, committed, copy_of, device, fixture, fixture_copy, index, index_of,
        interactions, names, next, rewrite_weights, tensor_shape, tiny, trained,
    },
};

#[test]
fn a_folder_of_version_1_gives_the_results_that_it_gave_when_it_was_written() {
    let answer = ask(committed(), Query::from_history(["i20", "i3"]).top_k(3));
    let expected = [("i10", -0.0092), ("i7", -5.5377), ("i17", -6.2363)];
    assert_eq!(names(&answer), expected.map(|hit| hit.0), "{answer:?}");
    for (hit, (_, score)) in answer.hits.iter().zip(expected) {
        assert!((hit.score - score).abs() < 1e-3, "{answer:?}");
    }
    for item in 0..ITEMS {
        let answer = ask(committed(), Query::from_history([format!("i{item}")]));
        assert_eq!(answer.hits[0].item, format!("i{}", next(item)));
    }
}

#[test]
fn a_large_code_costs_one_column_and_changes_no_score() {
    let spread = |factor| {
        let row =
            |at| format!("i{at},{} {} {}\n", at / 6 * factor, at % 3 * factor, at % 2 * factor);
        index_of(&format!("item_id,semantic_id\n{}", String::from_iter((0..ITEMS).map(row))))
    };
    let [small, large] =
        [1, 100_000].map(|factor| trained(&tiny(), &spread(factor), &interactions()));
    assert_eq!(tensor_shape(large.path(), "codes"), tensor_shape(small.path(), "codes"));
    let [small, large] = [small, large].map(|folder| {
        ask(&Retriever::open(folder, None, &device()).unwrap(), Query::from_history(["i20", "i3"]))
    });
    assert_eq!(names(&small), names(&large));
    assert!(small.hits.iter().zip(&large.hits).all(|(a, b)| (a.score - b.score).abs() < 1e-4));
}

#[test]
fn a_folder_of_version_3_still_finds_each_next_item() {
    let retriever = Retriever::open(fixture("model-v3"), None, &device()).unwrap();
    for item in 0..ITEMS {
        let answer = ask(&retriever, Query::from_history([format!("i{item}")]));
        assert_eq!(answer.hits[0].item, format!("i{}", next(item)));
    }
    let best = &ask(&retriever, Query::from_history(["i0"])).hits[0];
    assert!(best.codes == [1000, 700, 65535] && (best.score + 0.0184).abs() < 1e-3, "{best:?}");
}

#[test]
fn an_index_in_which_more_than_a_few_known_items_have_other_ids_is_refused() {
    let moved = |count| {
        let row =
            |at| format!("i{at},{} {} {}\n", at / 6, at % 3, (at + usize::from(at < count)) % 2);
        committed().with_index(&index_of(&format!(
            "item_id,semantic_id\n{}",
            String::from_iter((0..ITEMS).map(row))
        )))
    };
    moved(1).unwrap();
    assert!(moved(11).unwrap_err().to_string().contains("11 of 24 items"));
}

#[test]
fn a_blocked_item_stays_blocked_outside_the_server() {
    let (folder, query) = (fixture_copy(), Query::from_history(["i3"]));
    let list = folder.path().join("index.bsi.blocked");
    fs::write(&list, r#"{"version": 1, "items": ["i10"]}"#).unwrap();
    let retriever = Retriever::open(&folder, None, &device()).unwrap();
    assert_eq!(names(&ask(committed(), query.clone()))[0], "i10");
    let with_another = retriever.with_blocklist_of(fixture("model-v2/index.bsi")).unwrap();
    for retriever in [retriever.with_blocked(["i7"]), with_another, retriever] {
        assert!(!names(&ask(&retriever, query.clone())).contains(&"i10"));
    }
    fs::write(&list, "{").unwrap();
    let error = Retriever::open(&folder, None, &device()).unwrap_err();
    assert!(error.to_string().contains("index.bsi.blocked"), "{error}");
}

#[test]
fn a_checkpoint_of_version_1_resumes() {
    let (folder, data) = (fixture_copy(), interactions());
    let mut run = tiny().epochs(31).start(&index(), &data, &folder, &device()).unwrap();
    assert_eq!(run.steps_done(), 90);
    let loss = run.step().unwrap().unwrap().loss;
    assert!(loss < 1.0, "a new model's loss is about ln 24; this is {loss}");
}

#[test]
fn a_damaged_folder_is_refused_with_the_file_that_is_to_blame() {
    type Damage = fn(Vec<u8>) -> Vec<u8>;
    fn replace(bytes: Vec<u8>, from: &str, to: &str) -> Vec<u8> {
        String::from_utf8(bytes).unwrap().replace(from, to).into()
    }
    let cases: [(&str, Damage, &str); 7] = [
        ("model.json", |b| replace(b, "\"version\": 1", "\"version\": 2"), "has version 2"),
        (
            "model.json",
            |b| replace(b, "\"width\": 16", "\"width\": 8"),
            "model.safetensors is damaged",
        ),
        (
            "model.json",
            |b| replace(b, "\"width\": 16", "\"width\": 99999"),
            "model.json is damaged",
        ),
        ("model.json", |b| b[..20].into(), "model.json is damaged"),
        ("model.safetensors", |b| b[..b.len() - 4].into(), "model.safetensors is damaged"),
        ("model.safetensors", |_| Vec::new(), "model.safetensors is damaged"),
        ("catalog.bsi", |_| index().with_label("a", "b").to_bytes(), "replace index.bsi instead"),
    ];
    for (file, damage, message) in cases {
        let folder = fixture_copy();
        let path = folder.path().join(file);
        fs::write(&path, damage(fs::read(&path).unwrap())).unwrap();
        let error = Recommender::open(&folder, &device()).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
    assert_fails(
        Recommender::open("missing", &device()),
        ErrorKind::Io(io::ErrorKind::NotFound),
        "cannot read",
    );

    let folder = fixture_copy();
    fs::write(folder.path().join("checkpoint.safetensors"), "cut").unwrap();
    let error = tiny().start(&index(), &interactions(), &folder, &device()).unwrap_err();
    assert!(error.to_string().contains("checkpoint.safetensors is damaged"), "{error}");
}

#[test]
fn a_folder_of_version_2_gives_the_results_that_it_gave_when_it_was_written_and_resumes() {
    let retriever = Retriever::open(fixture("model-v2"), None, &device()).unwrap();
    let answer = ask(&retriever, Query::from_history(["i20", "i3"]).top_k(3));
    let expected = [("i10", -2.2062), ("i7", -3.1374), ("i11", -3.5509)];
    assert_eq!(names(&answer), expected.map(|hit| hit.0), "{answer:?}");
    for (hit, (_, score)) in answer.hits.iter().zip(expected) {
        assert!((hit.score - score).abs() < 1e-3, "{answer:?}");
    }
    let (folder, data) = (copy_of("model-v2"), interactions());
    let run = tiny().epochs(3).start(&index(), &data, &folder, &device()).unwrap();
    assert_eq!(run.steps_done(), 6);
    run.finish().unwrap();
}

#[test]
fn items_and_counts_that_are_out_of_range_are_refused() {
    type Damage = fn(&mut Value, &mut HashMap<String, Vec<u8>>);
    let cases: [(Damage, &str); 7] = [
        (|note, _| note["counts"]["weight"] = json!(-1), "out of range"),
        (|note, _| note["catalog"] = json!("0"), "another catalogue"),
        (|_, all| all.get_mut("followers.items").unwrap()[0] = 24, "out of range"),
        (|_, all| all.get_mut("followers.starts").unwrap()[3] = 1, "out of range"),
        (|_, all| all.get_mut("followers.counts").unwrap().fill(255), "out of range"),
        (|_, all| all.get_mut("item_numbers").unwrap()[0] = 9, "not those of the catalogue"),
        (|_, all| _ = all.remove("items"), "tensor items is missing"),
    ];
    for (damage, message) in cases {
        let folder = copy_of("model-v2");
        rewrite_weights(folder.path(), damage);
        let error = Recommender::open(&folder, &device()).unwrap_err().to_string();
        assert!(
            error.contains("model.safetensors is damaged") && error.contains(message),
            "{error}"
        );
    }
    let folder = copy_of("model-v2");
    let path = folder.path().join("model.json");
    let newer = fs::read_to_string(&path).unwrap().replace("\"version\": 2", "\"version\": 5");
    fs::write(path, newer).unwrap();
    let error = Recommender::open(&folder, &device()).unwrap_err();
    assert_error(&error, ErrorKind::Unsupported, "has version 5");
}
