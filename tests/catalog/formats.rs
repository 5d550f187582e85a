//! One catalogue in every text format and spelling.

use burn_static::{Catalog, catalog::Value};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::{fixture, gzip, items, join, read, rows, warnings};

const SPELLINGS: [fn(&[u32]) -> String; 9] = [
    |id| join(id, " "),
    |id| join(id, ","),
    |id| join(id, "-"),
    |id| format!("{id:?}"),
    |id| format!("[{}]", join(id, " ")),
    |id| format!("{}.0", join(id, ".0 ")),
    |id| tags(id).concat(),
    |id| tags(id).concat().to_uppercase(),
    |id| format!("{:?}", tags(id)),
];

fn tags(id: &[u32]) -> Vec<String> {
    id.iter().zip('a'..).map(|(code, level)| format!("<{level}_{code}>")).collect()
}

fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('"', "\"\""))
}

/// IDs of two codes or more, of one length or of several.
fn random_ids(rng: &mut StdRng, count: usize) -> Vec<Vec<u32>> {
    let vocab = [4, 256, 70_000][rng.random_range(0..3)];
    let longest = rng.random_range(2..=8);
    let shortest = if rng.random() { longest } else { 2 };
    let id = |_| {
        let length = rng.random_range(shortest..=longest);
        (0..length).map(|_| rng.random_range(0..vocab)).collect()
    };
    (0..count).map(id).collect()
}

/// Reads a text under its own ending, with none, and compressed.
#[track_caller]
fn assert_reads(ending: &str, text: &str, expected: &Catalog) {
    let name = format!("a.{ending}");
    for found in [read(&name, text), read("a", text), read(&format!("{name}.gz"), gzip(text))] {
        assert!(found == *expected, "{text:.400}\ngave {:.400}", rows(&found));
    }
}

#[test]
fn the_fixture_has_these_values() {
    let catalog = items();
    assert_eq!(rows(&catalog), "007=12 7 99, 7=12 7 0, B00X=0 300 5, kettle=12 7 99");
    assert_eq!(warnings(&catalog), "");
    let items = catalog.items();
    assert_eq!(join(items.attribute_names(), " "), "price since title");
    assert_eq!(items.attribute(0, "title"), Some(Value::Text("Café mug, large")));
    assert_eq!(items.attribute(1, "Title"), Some(Value::Text("12\" tray")));
    assert_eq!(items.attribute(1, "price"), Some(Value::Number(1250.25)));
    assert_eq!(items.attribute(2, "price"), None);
    let Some(Value::Date(since)) = items.attribute(2, "since") else { panic!("not a date") };
    assert_eq!(since.unix_micros(), 1_328_002_200_000_000);
    assert_eq!(["007", "7", "07"].map(|name| items.find(name)), [Some(0), Some(1), None]);
}

#[test]
fn json_in_each_shape_equals_the_table() {
    let lines = String::from_utf8(fixture("items.jsonl")).unwrap();
    let list = format!("[{}]", join(lines.lines(), ",\n"));
    assert_reads("jsonl", &lines, &items());
    assert_reads("json", &list, &items());
    assert_reads("json", &format!(r#"{{"version": 2, "items": {list}}}"#), &items());
    assert_reads("json", str::from_utf8(&fixture("columns.json")).unwrap(), &items());
}

#[test]
fn named_items_survive_each_format_and_spelling() {
    for seed in 0..45 {
        let rng = &mut StdRng::seed_from_u64(seed);
        // The largest is past the rows that the columns are chosen from.
        let count = if seed == 0 { 1500 } else { [1, 2, 5, 80][rng.random_range(0..4)] };
        let ids = random_ids(rng, count);
        let stem = ["B00", "é ", "a,\"b\";", "00", "line\n"][rng.random_range(0..5)];
        let names: Vec<_> = (0..count).map(|item| format!("{stem}{item}")).collect();
        let expected = Catalog::from_items(names.iter().zip(&ids)).unwrap();
        let spell = SPELLINGS[seed as usize % SPELLINGS.len()];
        let each = |row: &dyn Fn(&str, &[u32]) -> String, separator| {
            join(names.iter().zip(&ids).map(|(name, id)| row(name, id)), separator)
        };

        for mark in [',', ';', '\t'] {
            let body =
                each(&|name, id| format!("{}{mark}{}", quoted(name), quoted(&spell(id))), "\n");
            assert_reads("csv", &format!("item{mark}sid\n{body}"), &expected);
        }
        let levels =
            join((0..ids.iter().map(Vec::len).max().unwrap()).map(|l| format!("c{l}")), ",");
        let body = each(&|name, id| format!("{},{}", quoted(name), join(id, ",")), "\n");
        assert_reads("csv", &format!("sku,{levels}\n{body}\n"), &expected);

        let map = each(&|name, id| format!("{name:?}: {:?}", spell(id)), ", ");
        assert_reads("json", &format!("{{{map}}}"), &expected);
        let map = each(&|name, id| format!("{name:?}: {:?}", tags(id)), ",\n");
        assert_reads("json", &format!("{{{map}}}"), &expected);
        let lines = each(&|name, id| format!(r#"{{"codes": {id:?}, "asin": {name:?}}}"#), "\n");
        assert_reads("jsonl", &lines, &expected);
    }
}

#[test]
fn an_id_a_line_survives_each_spelling() {
    for seed in 0..90 {
        let rng = &mut StdRng::seed_from_u64(seed);
        let ids = random_ids(rng, [1, 3, 40][seed as usize % 10 % 3]);
        let expected = Catalog::from_ids(&ids).unwrap();
        let spell = SPELLINGS[seed as usize % SPELLINGS.len()];
        assert_reads("txt", &join(ids.iter().map(|id| spell(id)), "\n"), &expected);
        assert_reads("json", &format!("{ids:?}"), &expected);
    }
}

#[test]
fn gzip_members_are_read_in_turn() {
    assert_eq!(rows(&read("a", [gzip("1 2\n"), gzip("3 4\n")].concat())), "0=1 2, 1=3 4");
}
