//! Finding the columns of IDs and names, and choosing them.

use burn_static::catalog::{Format, ReadErrorKind, ReadOptions};

use crate::support::{join, read, read_with, refused, rows, settled};

fn ids(columns: &str) -> ReadOptions {
    ReadOptions::new().id_columns(columns.split(','))
}

#[test]
fn columns_are_found_by_name_or_content() {
    let files = [
        "semantic_id,asin\n1 2,a\n3 4,b",
        "level_2,level_1,sku\n2,1,a\n4,3,b",
        "item,0,1\na,1,2\nb,3,4",
        "item,codes\na,1,2\nb,3,4",
        "produit,identifiant\na,1-2\nb,3-4",
        ",item,code0,code1\n0,a,1,2\n1,b,3,4",
        "item sid_1 sid_2\na 1 2\nb 3 4",
        "a,1,2\nb,3,4",
        "a 1 2\nb 3 4",
        "a\t1,2\nb\t3,4",
        "a|[1, 2]|\nb|[3, 4]|",
        "<a_1><b_2>\ta\n<a_3><b_4>\tb",
        r#"{"a": {"sem_ids": [1, 2]}, "b": {"sem_ids": [3, 4]}}"#,
        r#"{"<a_1><b_2>": ["a"], "<a_3><b_4>": "b", "<a_5><b_6>": []}"#,
        r#"{"1-2": [{"pid": "a", "count": 9}], "3-4": [{"pid": "b"}]}"#,
        r#"{"(1, 2)": "a", "(3, 4)": "b"}"#,
        r#"[{"sid": "SID_001_002", "items": ["a"]}, {"sid": "SID_003_004", "items": ["b"]}]"#,
        "sid,item_ids\n1 2,['a']\n3 4,['b']",
        "a,a_1 b_2\nb,a_3 b_4",
        r#"{"item": ["a", "b"], "codes": [[1, 2], [3, 4]]}"#,
        r#"{"columns": ["item", "sid"], "index": [0, 1], "data": [["a", [1, 2]], ["b", "3 4"]]}"#,
        r#"{"meta": {"levels": 2}, "index": {"a": [1, 2], "b": [3, 4]}}"#,
    ];
    for file in files {
        let catalog = read("a", file);
        assert_eq!(rows(&catalog), "a=1 2, b=3 4", "{file}");
        assert_eq!(catalog.items().attribute_names().len(), 0, "{file}");
    }
}

#[test]
fn a_date_or_a_price_is_not_taken_for_the_id() {
    let catalog = read("a.csv", "item;day;price;path\na;2011-06-01;1,5;1-2\nb;2012-01-31;2,25;3-4");
    assert_eq!(rows(&catalog), "a=1 2, b=3 4");
    assert_eq!(rows(&read("a.csv", "a,1,2,2011-06-01\nb,3,4,2012-01-31")), "a=1 2, b=3 4");
    let choices = [("--id-column 2,3", ids("2,3")), ("--id-column 4", ids("4"))];
    assert_eq!(settled("a.csv", "a;1;2;4,50", choices), ["a=1 2", "a=4 50"]);
    assert_eq!(rows(&read("a.csv", "7;1,2\n8;3,4")), "7=1 2, 8=3 4");
}

#[test]
fn a_name_that_may_hold_the_first_code_needs_a_flag() {
    let by = |mark| ReadOptions::new().delimiter(mark);
    let read =
        settled("a.txt", "a 1,2,3", [("--delimiter space", by(' ')), ("--delimiter ,", by(','))]);
    assert_eq!(read, ["a=1 2 3", "a 1=2 3"]);
}

#[test]
fn columns_of_ids_are_compared_over_the_whole_file() {
    let same = join((0..3000).map(|row| format!("i{row},1 {row},<a_1><b_{row}>\n")), "");
    assert_eq!(read("a.csv", format!("item,raw,final\n{same}")).id(2999), Some(&[1, 2999][..]));
    let file = format!("item,raw,final\n{same}z,1 5,<a_2><b_5>\n");
    let [raw, last] = settled(
        "a.csv",
        file,
        [("--id-column raw", ids("raw")), ("--id-column final", ids("final"))],
    );
    assert!(raw.ends_with("z=1 5") && last.ends_with("z=2 5"));
}

#[test]
fn a_map_may_lead_either_way() {
    let choices = || [("--id-column 1", ids("1")), ("--id-column 2", ids("2"))];
    assert_eq!(settled("a.json", r#"{"1-2": [7, 8]}"#, choices()), ["7=1 2, 8=1 2", "1-2=7 8"]);
    assert_eq!(rows(&read("a.json", r#"{"1-2": [7, 8], "1-3": [7, 9]}"#)), "1-2=7 8, 1-3=7 9");
    let packed = r#"{"65538": [7, 8], "258": [9]}"#;
    refused("a.json", packed, ReadErrorKind::Columns, "--id-base");
    assert_eq!(
        rows(&read_with(ReadOptions::new().id_base(256), "a.json", packed)),
        "7=1 0 2, 8=1 0 2, 9=0 1 2"
    );
    refused(
        "a.json",
        r#"{"<a_1><b_2>": [7], "<a_1><b_3>": [7]}"#,
        ReadErrorKind::Conflict,
        "\"7\"",
    );
}

#[test]
fn a_level_may_first_appear_after_many_records() {
    let file = "{\"c0\": 1, \"c1\": 2}\n".repeat(1200) + r#"{"c0": 1, "c1": 2, "c2": 3}"#;
    let catalog = read("a.jsonl", file);
    assert_eq!((catalog.id(1199), catalog.id(1200)), (Some(&[1, 2][..]), Some(&[1, 2, 3][..])));
    assert_eq!(catalog.items().attribute_names().len(), 0);
}

#[test]
fn one_usual_name_among_json_keys_is_a_column_or_needs_a_flag() {
    for (file, expected) in [
        (r#"{"size": {"0": 7, "1": 8}, "codes": {"0": [1, 2], "1": [3, 4]}}"#, "0=1 2, 1=3 4"),
        (r#"{"item_id": [7, 8], "c0": [1, 3], "c1": [2, 4]}"#, "7=1 2, 8=3 4"),
        (r#"{"sid": "1 2", "year": "2011"}"#, "0=1 2"),
    ] {
        assert_eq!(rows(&read("a.json", file)), expected);
    }
    let choices = [("--no-header", ReadOptions::new().header(false))];
    assert_eq!(
        settled("a.json", r#"{"key": [1, 2], "lock": [3, 4]}"#, choices),
        ["key=1 2, lock=3 4"]
    );
    assert_eq!(
        rows(&read("a.json", r#"{"key": [1, 2], "lock": [3, 4, 5]}"#)),
        "key=1 2, lock=3 4 5"
    );
}

#[test]
fn a_first_column_of_numbers_is_tested_for_names_and_for_codes() {
    let file = |count, step| {
        join((0..count).map(|row| format!("{},{},900", row * step % count, row % 3)), "\n")
    };
    let choices = || {
        [
            ("--name-column 1", ReadOptions::new().name_column("1")),
            ("--numbered", ReadOptions::new().numbered()),
        ]
    };
    let [named, numbered] = settled("a.csv", file(4, 1), choices());
    assert!(named.ends_with("3=0 900") && numbered.ends_with("3=3 0 900"));
    assert!(settled("a.csv", file(200, 7), choices())[0].starts_with("0=0 900, 7=1 900"));
    assert_eq!(read("a.csv", file(100, 1)).id(3), Some(&[0, 900][..]));
    assert_eq!(read("a.csv", file(1500, 7)).items().find("7"), Some(1));
    assert_eq!(read("a.csv", file(200, 2)).id(1), Some(&[2, 1, 900][..]));
}

#[test]
fn options_override_each_guess() {
    let (new, table) = (ReadOptions::new, "item,sid,alt,x,y\na,1 2,5 6,7,8\n");
    let cases = [
        (new().id_columns(["ALT"]), table, "a=5 6"),
        (new().id_columns(["y", "4"]), table, "a=8 7"),
        (new().name_column("x"), table, "7=1 2"),
        (new().numbered(), table, "0=1 2"),
        (new().name_column("1"), "5,1,2\n", "5=1 2"),
        (new().header(true), "9,8\n1,2\n", "0=1 2"),
        (new().header(false), "item,1,2\nb,3,4\n", "item=1 2, b=3 4"),
        (new().delimiter(':'), "a:1,2\n", "a=1 2"),
        (new().format(Format::Lines), "1;2\n", "0=1 2"),
    ];
    for (options, file, expected) in cases {
        assert_eq!(rows(&read_with(options, "a.csv", file)), expected);
    }
    let error = new().id_columns(["z"]).read_from(table.as_bytes(), "a.csv").unwrap_err();
    assert_eq!(error.kind(), ReadErrorKind::Columns);
    assert!(error.to_string().contains("no column is \"z\"; the columns are \"item\", \"sid\""));
}

#[test]
fn a_continuation_numbers_on_and_keeps_text() {
    let earlier = read("a.csv", "item,sid,part\n4,1 2,A1\nx,1 3,\n009,1 4,\n");
    let options = ReadOptions::new().continuing(earlier.items());
    let added = read_with(options, "b.csv", "sid,part,price\n5 6,1.50,1.50\n7 8,,\n");
    assert_eq!(rows(&added), "5=5 6, 6=7 8");
    let values = added.items().attributes(0).map(|(_, value)| value);
    assert_eq!(join(values, " "), "1.50 1.5");
}
