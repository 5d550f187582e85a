//! Catalogues of the kinds that people publish, and the report of how each was read.

use std::{fs, path::PathBuf};

use burn_static::{
    Catalog,
    catalog::{AttributeType, ColumnRole, ReadErrorKind as Kind, ReadOptions, Value},
};

use crate::support::{join, read, read_with, refused, rows, settled, warnings};

pub fn case(name: &str) -> PathBuf {
    [env!("CARGO_MANIFEST_DIR"), "tests/cases", name].iter().collect()
}

pub fn report(catalog: &Catalog) -> String {
    catalog.report().unwrap().to_string()
}

#[test]
fn each_case_has_its_items() {
    let (three, numbered) = ("mug=1 1, cup=1 2, jug=2 1", "0=1 1, 1=1 2, 2=2 1");
    for (name, is_built_in, expected) in [
        ("pandas-index.parquet", cfg!(feature = "parquet"), "1=1 1, 2=1 2, 3=2 1"),
        ("first-column.parquet", cfg!(feature = "parquet"), "17=1 1, 4=1 2, 99=2 1"),
        ("decimal-names.parquet", cfg!(feature = "parquet"), "1=1 1, 2=1 2, 3=2 1"),
        ("two-level-list.parquet", cfg!(feature = "parquet"), "a=1 2 3, b=1 2 4, c=5 6 7"),
        ("parts.parquet", cfg!(feature = "parquet"), three),
        ("items.xlsx", cfg!(feature = "xlsx"), three),
        ("ids.pt", cfg!(feature = "pytorch"), numbered),
        ("ids.npz", true, numbered),
        ("wrapped-tags.csv", true, "mug=16 4 76, jug=3 9 2"),
        ("dash-price.csv", true, three),
    ] {
        match Catalog::read(case(name)) {
            Ok(catalog) => assert_eq!(
                (rows(&catalog), warnings(&catalog)),
                (expected.into(), "".into()),
                "{name}"
            ),
            Err(error) => assert!(!is_built_in && error.to_string().contains("feature"), "{error}"),
        }
    }
}

#[test]
fn the_report_has_each_column_and_the_counts() {
    let catalog = read("a.csv", ",sku;,c0,c1,price,note\n0,a,1,2,4.5,\n1,b,3,4,,\n2,a,1,2,4.5,\n");
    let expected = "read a.csv (table): 2 items, 1 repeated row skipped; name: \"sku;\"; \
                    ID: \"c0\", \"c1\"; attribute: \"price\" (number); unread: column 1, \"note\"";
    assert_eq!(report(&catalog), expected);
    let data = catalog.report().unwrap();
    assert_eq!((&*data.columns[1].column, data.columns[1].role), ("sku;", ColumnRole::Name));
    assert_eq!(data.counts[0], ("items", 2));
    assert!(Catalog::from_ids([[1]]).unwrap().report().is_none());
    assert!(!report(&read("a.csv", "sku,sid,\"a\nb\"\na,1 2,x\n")).contains('\n'));
}

#[test]
fn a_column_that_may_name_the_items_needs_a_flag() {
    let records = r#"[{"track": 17, "sid": [1, 2]}, {"track": 4, "sid": [3, 4]}]"#;
    for file in [records, ",track,sid\n0,17,1 2\n1,4,3 4\n"] {
        let choices = [("--name-column track", ReadOptions::new().name_column("track"))];
        assert_eq!(settled("a", file, choices), ["17=1 2, 4=3 4"]);
        assert_eq!(rows(&read_with(ReadOptions::new().numbered(), "a", file)), "0=1 2, 1=3 4");
    }
    // Only far below the first rows does the column show that it names nothing.
    let late = join((0..2000).map(|row| format!("1 2,{}\n", row % 1500)), "");
    assert_eq!(read("a.csv", format!("sid,shelf\n{late}")).items().find("1999"), Some(1999));
    refused("a.csv", "asin,sku,sid\na,b,1 2\n", Kind::Ambiguous, "--name-column sku");
    assert_eq!(warnings(&read("a.json", "[[1, 2], [3, 4]]")), "");
}

#[test]
fn a_leading_zero_makes_each_digit_a_code() {
    let catalog = Catalog::read(case("digit-ids.json")).unwrap();
    assert_eq!(rows(&catalog), "d1=0 4 1 0, d2=4 1 0, d3=0 0 4 1 0, d4=9 3 1 2 5");
    assert!(report(&catalog).ends_with("a code for each digit"));
    let codes = ReadOptions::new().digits(false).read(case("digit-ids.json")).unwrap();
    assert_eq!(codes.id(2), Some(&[410][..]));

    let plain = "item,sid\na,410\nb,0\n";
    assert_eq!(rows(&read("a.csv", plain)), "a=410, b=0");
    assert_eq!(rows(&read_with(ReadOptions::new().digits(true), "a.csv", plain)), "a=4 1 0, b=0");
    // The only leading zero comes long after an ID that is too large for one code.
    let long =
        format!("item,sid\n{}", join((0..1500).map(|n| format!("i{n},9876543{n:04}\n")), ""));
    refused("a.csv", &long, Kind::Value, "line 2, column 2 (\"sid\"): expected a code");
    assert_eq!(read("a.csv", format!("{long}z,01\n")).id(0).unwrap().len(), 11);
}

#[test]
fn spaced_codes_of_every_length_have_their_value() {
    let codes = [0, 9, 10, 99, 305, 4096, 99_999, 654_321, 9_999_999, 16_777_215];
    let ids: Vec<_> = codes.iter().flat_map(|&a| codes.map(|b| [a, b, a])).collect();
    let file = format!("sid\n{}", join(ids.iter().map(|id| join(id, " ")), "\n"));
    assert_eq!(read("a.csv", file), Catalog::from_ids(&ids).unwrap());
    for id in ["1 2/", "1 2:", "1 2\u{e9}", "1234567 8x"] {
        refused("a.csv", format!("sid\n1 2\n{id}\n"), Kind::Value, "line 3");
    }
}

#[test]
fn an_items_number_is_not_its_id() {
    for name in ["no-ids.item", "titles-double-colon.dat"] {
        let error = Catalog::read(case(name)).unwrap_err();
        assert!(error.to_string().contains("found no column of IDs"), "{error}");
    }
    refused("a.csv", "1,Amber,1990\n2,Blue,1991\n", Kind::Columns, "no column of IDs");
    refused("a.csv", "5,mug\n3,cup\n", Kind::Columns, "no column of IDs");
    refused(
        "a.tsv",
        join((0..9).map(|row| format!("B{row}\t{row}")), "\n"),
        Kind::Columns,
        "no column of IDs",
    );
}

#[test]
fn an_array_whose_axes_may_be_swapped_needs_a_flag() {
    let file = case("levels-by-items.npy");
    assert!(
        Catalog::read(&file).unwrap_err().to_string().contains("40 items of 3 codes (--transpose)")
    );
    assert_eq!(ReadOptions::new().untransposed().read(&file).unwrap().len(), 3);
    let mended = ReadOptions::new().transposed().read(&file).unwrap();
    assert_eq!(
        (mended.len(), mended.id(1), warnings(&mended)),
        (40, Some(&[7, 15, 7][..]), "".into())
    );
}

#[test]
fn items_can_count_from_another_number() {
    let from = |first| ReadOptions::new().count_from(first);
    assert_eq!(rows(&read_with(from(1), "a", "1 2\n3 4\n")), "1=1 2, 2=3 4");
    assert_eq!(rows(&read_with(from(0), "a", r#"{"2": [1, 2], "1": [3, 4]}"#)), "1=1 2, 0=3 4");
    let error = from(1).read(case("items.csv")).unwrap_err();
    assert!(error.to_string().contains("got \"mug\""), "{error}");
}

#[test]
fn long_delimiters_and_typed_headers_are_found() {
    for mark in ["::", "||", "|||", "<SEP>", "@@", "\u{1}"] {
        for header in ["", "item_id:token::sid:token_seq::price:float\n"] {
            let file = format!("{header}a::1 2::4\nb::3 4::5\n").replace("::", mark);
            assert_eq!(rows(&read("a.dat", &file)), "a=1 2, b=3 4", "{file}");
        }
    }
    let typed = read("a", "item_id:token\tsid:token_seq\tprice:float\na\t1 2\t4\n");
    assert_eq!(join(typed.items().attribute_names(), " "), "price");
    let older = serde_json::to_string(typed.items()).unwrap().replace("price", "price:float");
    let options = ReadOptions::new().continuing(&serde_json::from_str(&older).unwrap());
    let added = read_with(options, "a", "item\tsid\tprice:float\nb\t3 4\t5\n");
    assert_eq!(join(added.items().attribute_names(), " "), "price:float");
    assert_eq!(typed.items().attribute(0, "price"), Some(Value::Number(4.0)));
    assert!(typed.items().matching("price:float < 5").is_err());
    assert_eq!(
        rows(&read_with(ReadOptions::new().long_delimiter("-->"), "a", "a-->1 2\n")),
        "a=1 2"
    );
    for (file, name) in [
        ("12::34\t1 2\n13::35\t1 3\n", "12::34"),
        ("YWJjZA==,1 2\nZGVmZA==,1 3\n", "YWJjZA=="),
        ("eu::shop::mug 1 2\neu::shop::cup 1 3\n", "eu::shop::mug"),
    ] {
        assert!(rows(&read("a", file)).starts_with(&format!("{name}=1 2, ")), "{file}");
    }
    let by = |mark| ReadOptions::new().long_delimiter(mark);
    let choices = [("--delimiter ::", by("::")), ("--delimiter space", by(" "))];
    assert_eq!(settled("a", "a::1 1 2\n", choices), ["a=1 1 2", "a::1=1 2"]);
    for file in ["x::a,1 2\nx::b,3 4\n", "x::a 1 2\nx::b 3 4\n", "x::a\t1\t2\nx::b\t3\t4\n"] {
        assert_eq!(rows(&read("a", file)), "x::a=1 2, x::b=3 4", "{file}");
    }
}

#[test]
fn only_opening_and_closing_tokens_are_dropped_from_an_id() {
    for id in ["<sid_start><a_1><b_2><sid_end>", "<a_1><b_2></s>", "<|a_1|><|b_2|>"] {
        assert_eq!(rows(&read("a.csv", format!("item,sid\na,{id}\n"))), "a=1 2");
    }
    refused("a.csv", "item,sid\na,<a_1><b_>\n", Kind::Value, "line 2");
    refused("a.csv", "item,sid\na,<|sid_begin|><|sid_end|>\n", Kind::Value, "line 2");
}

#[test]
fn what_python_prints_is_read_as_json() {
    let printed = "{'asin': 'a', 'sid': [1, 2], 'title': \"It's \\x41\", 'new': True, 'price': None}\n\
                   {'asin': u'b', 'sid': [3, 4], 'title': '12\" \\'tray\\'', 'new': False, 'price': 3}\n";
    let json = r#"[{"asin": "a", "sid": [1, 2], "title": "It's A", "new": true, "price": NaN},
                   {"asin": "b", "sid": [3, 4], "title": "12\" 'tray'", "new": false, "price": 3}]"#;
    let clean =
        read("a.csv", "asin,sid,title,new,price\na,1 2,It's A,true,\nb,3 4,12\" 'tray',false,3\n");
    assert_eq!((read("a", printed), read("a.json", json)), (clean.clone(), clean));
}

#[test]
fn an_odd_cell_is_named_by_a_condition_and_is_missing_in_a_declared_column() {
    let cheap = |catalog: &Catalog| {
        catalog.items().matching("price < 5").map(|mask| join(mask.ones(), " "))
    };
    assert_eq!(cheap(&Catalog::read(case("dash-price.csv")).unwrap()).unwrap(), "0");

    let file = "item,sid,Price,sold,zip\na,1 1,4.5,2011-06-01,1.50\nb,1 2,#REF!,soon,7\n\
                c,2 1,12 kg,13/01/2012,8\nd,2 2,007,NA,9\n";
    let message = cheap(&read("a.csv", file.replace("007", "7"))).unwrap_err().to_string();
    assert!(
        message.contains("item \"b\" has \"#REF!\"") && message.contains("price=number"),
        "{message}"
    );

    let message = cheap(&read("a.csv", "sid,price\n1 2,$4\n")).unwrap_err().to_string();
    assert!(message.ends_with("it is text, as item \"0\" has \"$4\""), "{message}");

    let options = ReadOptions::new().attribute_type("PRICE", AttributeType::Number);
    let options = options
        .attribute_type("sold", AttributeType::Date)
        .attribute_type("zip", AttributeType::Text);
    let catalog = read_with(options, "a.csv", file);
    let column = |name| {
        serde_json::to_string(&[0, 1, 2, 3].map(|item| catalog.items().attribute(item, name)))
            .unwrap()
    };
    assert_eq!(column("price"), "[4.5,null,null,7]");
    assert_eq!(column("sold"), r#"["2011-06-01",null,"2012-01-13",null]"#);
    assert_eq!(column("zip"), r#"["1.50","7","8","9"]"#);
    assert!(warnings(&catalog).contains(
        "line 3, column 3 (\"Price\"): \"#REF!\" is not a number, and is read as missing (2 such"
    ));
    assert!(report(&catalog).contains("3 odd cells"));
}

#[test]
fn names_come_as_lines_as_a_list_or_with_their_rows() {
    assert_eq!(
        ReadOptions::new().read_names(case("names.json")).unwrap(),
        ["mug", "cup", "jug", "pot"]
    );
    let folder = tempfile::tempdir().unwrap();
    let names = |file: &str, text: &str| {
        fs::write(folder.path().join(file), text).unwrap();
        ReadOptions::new().read_names(folder.path().join(file)).map(|names| names.join("|"))
    };
    for (file, text) in [
        ("a", "7\n12\n"),
        ("a", "[\n \"7\",\n \"12\"\n]"),
        ("a.json", "[7, 12]"),
        ("a.json", r#"{"12": 1, "7": 0}"#),
        ("a.json", r#"{"2": "12", "1": "7"}"#),
        ("a", "12\t1\n7\t0\n"),
    ] {
        assert_eq!(names(file, text).unwrap(), "7|12", "{text}");
    }
    assert_eq!(names("a", "[1]\n{x}\n").unwrap(), "[1]|{x}");
    assert!(
        names("a.json", r#"{"a": 0, "b": 5}"#).is_err()
            && names("a.json", r#"[{"item": "a"}]"#).is_err()
    );
}

#[test]
fn names_are_not_lost_to_a_word_in_their_columns_name() {
    for (header, name) in [("account_id", "a"), ("image_id", "a"), ("url", "https://a")] {
        let catalog = read("a.csv", format!("{header},sid\n{name}1,1 2\n{name}2,3 4\n"));
        assert_eq!(rows(&catalog), format!("{name}1=1 2, {name}2=3 4"));
    }
    let lists = "{\"sid\": [1, 2], \"video_ids\": [7, 8]}\n{\"sid\": [3, 4], \"video_ids\": [9]}\n";
    assert_eq!(rows(&read("a.jsonl", lists)), "7=1 2, 8=1 2, 9=3 4");
}

#[test]
fn one_repeated_name_does_not_turn_a_file_around() {
    let name = |row: usize| 300 + row.max(1);
    let lines = join((0..2000).map(|row| format!("{} {} {}", name(row), row % 50, row / 50)), "\n");
    refused("a.txt", lines, Kind::Conflict, "one ID for item \"301\"");
    let map =
        join((0..200).map(|row| format!("\"{},{}\": [{}]", row % 50, row / 50, name(row))), ",");
    refused("a.json", format!("{{{map}}}"), Kind::Conflict, "one ID for item \"301\"");

    let packed = r#"{"65793": 7, "65794": 8}"#;
    refused("a.json", packed, Kind::Columns, "--id-base");
    assert_eq!(
        rows(&read_with(ReadOptions::new().id_base(256), "a.json", packed)),
        "7=1 1 1, 8=1 1 2"
    );
}

#[test]
fn the_numbers_that_pandas_gives_its_columns_are_no_item() {
    let text = format!(
        "0,1,2\n{}",
        join((0..200).map(|row| format!("{},{},7", 500 + row, row % 9)), "\n")
    );
    let choices = [
        ("--header", ReadOptions::new().header(true)),
        ("--no-header", ReadOptions::new().header(false).name_column("1")),
    ];
    let [without, with] = settled("a.csv", text, choices);
    assert!(without.starts_with("500=0 7, 501=1 7") && with.starts_with("0=1 2, 500=0 7"));
}
