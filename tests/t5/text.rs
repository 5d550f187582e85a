//! From texts to IDs.

use std::fs;

use burn_static::{
    Catalog, Error, ErrorKind, Index,
    catalog::ReadOptions,
    models::t5::T5,
    text::{TextReport, Tokenizer},
};
use serde_json::json;
use tempfile::TempDir;

use crate::{
    failure::assert_fails,
    fixture::{self, Expected, assert_says, data, edited},
};

fn tokenizer() -> Tokenizer {
    Tokenizer::open(data("original")).unwrap()
}

fn read(file: &str, text: &str, options: ReadOptions) -> Result<(Catalog, TextReport), Error> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(file), text).unwrap();
    tokenizer().read_catalog(folder.path().join(file), &options)
}

#[test]
fn titles_and_queries_have_the_recorded_tokens() {
    let expected = Expected::read();
    let (catalog, report) =
        read("t.txt", &expected.titles.join("\r\n"), ReadOptions::new()).unwrap();
    for (item, (title, id)) in expected.titles.iter().zip(&expected.ids).enumerate() {
        assert_eq!(catalog.items().name(item as u32).unwrap(), *title);
        assert_eq!(catalog.id(item as u32).unwrap(), id);
    }
    assert_eq!(report, TextReport::default());
    for (query, input) in expected.queries.iter().zip(&expected.inputs) {
        assert_eq!(tokenizer().encode(&format!(" {query} \n")).unwrap(), *input);
    }
}

#[test]
fn unknown_tokens_and_collapsed_titles_are_reported_and_keep_their_names() {
    let titles = ["rome", "東京", "file", "京都", "\u{fb01}le", "oslo, norway"];
    let (catalog, report) = read("t.txt", &titles.join("\n"), ReadOptions::new()).unwrap();
    assert_eq!(report.with_unknown, [1, 3, 5]);
    assert_eq!(report.collapsed, [[1, 3], [2, 4]]);
    assert!((0..6).map(|item| catalog.items().name(item).unwrap()).eq(titles));
}

#[test]
fn a_column_can_be_chosen_and_equal_texts_are_no_collapse() {
    let text = "sku,title,city,price\nx1,t,rome,3\nx2,u,rome,4\n";
    let (catalog, report) = read("t.csv", text, ReadOptions::new().id_columns(["city"])).unwrap();
    assert_eq!(catalog.items().name(1).unwrap(), "x2");
    assert_eq!(catalog.id(1).unwrap(), tokenizer().encode("rome").unwrap());
    assert!(catalog.items().attribute(1, "price").is_some());
    assert_eq!(report, TextReport::default());

    let both = ReadOptions::new().id_columns(["a", "b"]);
    let (catalog, _) = read("t.csv", "sku,a,b\nx1,rome,oslo\n", both).unwrap();
    assert_eq!(catalog.id(0).unwrap(), tokenizer().encode("rome oslo").unwrap());
}

#[test]
fn the_title_is_the_name_unless_a_column_is_meant_to_be() {
    for (first, name) in [("price", "rome"), ("doc_id", "3.5"), ("sku", "3.5")] {
        let text = format!("{first},title\n3.5,rome\n4.5,oslo\n");
        let (catalog, _) = read("t.csv", &text, ReadOptions::new()).unwrap();
        assert_eq!(catalog.items().name(0).unwrap(), name, "{first}");
    }
}

#[test]
fn semantic_id_tokens_become_added_tokens() {
    let text = r#"{"p": ["<a_0>", "<b_2>"], "q": ["<a_2>", "<b_0>"]}"#;
    let (catalog, _) = read("t.json", text, ReadOptions::new()).unwrap();
    assert_eq!([catalog.id(0).unwrap(), catalog.id(1).unwrap()], [[37, 42, 1], [39, 40, 1]]);
    assert_eq!(tokenizer().encode_id("<a_0> <b_2>").unwrap(), [37, 42, 1]);

    let error = read("t.json", &text.replace("b_2", "b_3"), ReadOptions::new()).unwrap_err();
    assert_says(error, &["<b_3> is not a token"]);
}

#[test]
fn a_title_past_the_limit_is_named() {
    let error = read("t.txt", &format!("rome\n{}", "z".repeat(2000)), ReadOptions::new());
    assert_says(error.unwrap_err(), &["zzz", "2002 tokens", "1024"]);
}

#[test]
fn padding_and_truncation_left_from_training_are_ignored() {
    let folder = edited("original", "tokenizer.json", |json| {
        json["truncation"] = json!({"max_length": 3, "strategy": "LongestFirst", "stride": 0});
        json["padding"] = json!({"strategy": {"Fixed": 40}, "direction": "Right",
            "pad_id": 0, "pad_type_id": 0, "pad_token": "<pad>"});
    });
    let (expected, saved) = (Expected::read(), Tokenizer::open(&folder).unwrap());
    assert_eq!(saved.encode(&expected.queries[0]).unwrap(), expected.inputs[0]);
}

#[test]
fn an_index_accepts_its_tokenizer_and_copies_of_it_only() {
    let bare = Index::build(&Catalog::from_ids([[4, 1]]).unwrap()).unwrap();
    assert_fails(
        tokenizer().check(&bare),
        ErrorKind::NoTokenizer,
        "the index records no tokenizer",
    );
    let index = tokenizer().label(bare);
    // Indexes on disk hold this value.
    assert_eq!(index.label("tokenizer_fingerprint"), Some("0307c5e12afd5ef347a1a59f6655bd4c"));
    Tokenizer::of(&index).unwrap();
    Tokenizer::open(edited("gated", "tokenizer.json", |_| {})).unwrap().check(&index).unwrap();

    let renamed =
        edited("original", "tokenizer.json", |json| json["model"]["vocab"][29][0] = "zz".into());
    for other in [renamed, fixture::other_tokenizer()] {
        let error = Tokenizer::open(&other).unwrap().check(&index).unwrap_err();
        assert_says(error, &["original", "differs"]);
    }
}

/// The names and IDs that a new tokenizer gives a file's Semantic IDs.
fn semantic_ids(file: &str, text: &str) -> Result<(Tokenizer, Catalog), Error> {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join(file), text).unwrap();
    let read =
        Tokenizer::for_tags().with_semantic_ids_of(folder.path().join(file), &ReadOptions::new());
    read.map(|(tokenizer, catalog, _)| (tokenizer, catalog))
}

#[test]
fn missing_tags_are_added_in_sorted_order_however_the_ids_are_spelled() {
    let files = [
        ("t.json", r#"{"p": ["<a_2>", "<b_0>"], "q": ["<a_10>", "<b_0>"]}"#),
        ("t.json", r#"{"p": [2, 0], "q": [10, 0]}"#),
        ("t.csv", "item_id,semantic_id,title\np,2 0,rome\nq,10 0,oslo\n"),
        ("t.csv", "item_id,code_1,code_2\np,2,0\nq,10,0\n"),
        ("t.txt", "p 2 0\nq 10 0\n"),
    ];
    let expected = [("p", [4, 5, 1]), ("q", [3, 5, 1])];
    for (file, text) in files {
        let (tokenizer, catalog) = semantic_ids(file, text).unwrap();
        for (item, (name, id)) in (0..).zip(expected) {
            assert_eq!(catalog.items().name(item).unwrap(), name, "{text}");
            assert_eq!(catalog.id(item).unwrap(), id, "{text}");
        }
        assert_eq!(tokenizer.encode("<a_2> <b_0>, <a_10> what").unwrap(), [4, 5, 3, 2, 1]);
    }
    let damaged = "item_id,semantic_id,title\np,2 0,rome\nq,10 x,oslo\n";
    assert_says(semantic_ids("t.csv", damaged).unwrap_err(), &["line 3", "a code"]);

    let (marked, _) = semantic_ids("t.txt", "<|sid_begin|><s_a_1><|sid_end|>\n").unwrap();
    assert_eq!(marked.encode("<s_a_1><|sid_begin|><|sid_end|>").unwrap(), [3, 4, 5, 1]);

    let deep = Catalog::from_ids([[7; 28]]).unwrap();
    let (tokenizer, catalog, _) = Tokenizer::for_tags().with_codes_of(deep).unwrap();
    assert_eq!(tokenizer.encode_id("<z_7><aa_7><ab_7>").unwrap(), catalog.id(0).unwrap()[25..]);
}

#[test]
fn titles_need_no_tags_and_win_over_codes_unless_semantic_ids_are_asked_for() {
    let (folder, options) = (TempDir::new().unwrap(), ReadOptions::new());
    let (both, titles) = (folder.path().join("both.csv"), folder.path().join("titles.txt"));
    fs::write(&both, "item_id,semantic_id,title\np,2 9,rome\n").unwrap();
    fs::write(&titles, "rome\nthe nile, 2\n1984\n").unwrap();
    let plain = |path| tokenizer().read_catalog(path, &options).unwrap().0;

    let (same, catalog, _) = tokenizer().with_tags_of(&both, &options).unwrap();
    assert_eq!(catalog, plain(&both));
    tokenizer().check(&same.label(Index::build(&catalog).unwrap())).unwrap();
    assert_eq!(tokenizer().with_semantic_ids_of(&titles, &options).unwrap().1, plain(&titles));

    let (grown, catalog, _) = tokenizer().with_semantic_ids_of(&both, &options).unwrap();
    assert_eq!(catalog.id(0).unwrap(), [39, 43, 1]);
    assert!(catalog.items().attribute(0, "title").is_some());
    tokenizer().check(&grown.label(Index::build(&catalog).unwrap())).unwrap_err();
}

#[test]
fn a_tokenizer_with_new_tags_is_saved_whole() {
    for start in [Tokenizer::for_tags(), tokenizer()] {
        let codes = Catalog::from_ids([[5, 6], [7, 6]]).unwrap();
        let (grown, catalog, _) = start.with_codes_of(codes).unwrap();
        let folder = TempDir::new().unwrap();
        T5::small(grown.clone(), 0, &fixture::device()).unwrap().save(&folder).unwrap();

        let saved = Tokenizer::open(&folder).unwrap();
        saved.check(&grown.label(Index::build(&catalog).unwrap())).unwrap();
        assert_eq!(saved.encode_id("<a_7><b_6>").unwrap(), catalog.id(1).unwrap());
        let settings = fs::read(folder.path().join("tokenizer_config.json")).unwrap();
        let settings: serde_json::Value = serde_json::from_slice(&settings).unwrap();
        assert_eq!([&settings["eos_token"], &settings["pad_token"]], ["</s>", "<pad>"]);
    }
}
