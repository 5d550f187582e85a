//! Files as people and their programs save them.

use burn_static::catalog::{ReadErrorKind, ReadOptions};

use crate::support::{ITEMS, fixture, items, read, read_with, refused, rows, settled, warnings};

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

#[test]
fn each_encoding_gives_the_same_catalogue() {
    let lines = String::from_utf8(fixture("items.jsonl")).unwrap().replace("\\u00e9", "é");
    for text in [ITEMS, &lines] {
        let marked = format!("\u{feff}{text}");
        let files = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            marked.into_bytes(),
        ];
        files.iter().for_each(|file| assert_eq!(read("a", file), items()));
        let western = encoding_rs::WINDOWS_1252.encode(text).0.into();
        for (label, file) in [("utf-16le", utf16(text, u16::to_le_bytes)), ("latin1", western)] {
            refused("a", &file, ReadErrorKind::Encoding, "give --encoding");
            assert_eq!(read_with(ReadOptions::new().encoding(label), "a", file), items());
        }
    }
}

#[test]
fn other_bytes_are_refused_with_their_line_until_the_encoding_is_given() {
    let polish = encoding_rs::WINDOWS_1250.encode("item,sid\na,1 2\nłyżka,3 4\n").0;
    refused("a.csv", polish, ReadErrorKind::Encoding, "line 3: these bytes are not text in UTF-8");

    let cyrillic = encoding_rs::WINDOWS_1251.encode("item,sid\nчайник,1 2\n").0;
    refused("a.csv", &cyrillic, ReadErrorKind::Encoding, "give --encoding");
    let given = read_with(ReadOptions::new().encoding("windows-1251"), "a.csv", &cyrillic);
    assert_eq!(rows(&given), "чайник=1 2");
    refused("a.csv", b"item,sid\n\xc3\xa9,1 2\n\xe9,3 4\n", ReadErrorKind::Encoding, "line 3");
}

#[test]
fn a_character_or_line_end_may_straddle_two_reads() {
    for padding in 65_515..65_530 {
        let name = format!("{}€", "x".repeat(padding));
        let catalog = read("a.csv", format!("sid,item\r\n1 2,{name}\r\n3 4,b\r\n"));
        assert!(rows(&catalog) == format!("{name}=1 2, b=3 4"), "{padding}");
    }
}

#[test]
fn layout_changes_nothing() {
    let (header, body) = ITEMS.split_once('\n').unwrap();
    let files = [
        ITEMS.replace('\n', "\r\n"),
        ITEMS.replace('\n', "\r"),
        ITEMS.replace('\n', "\n\n,,,,\n"),
        ITEMS.replace('\n', ",,\n"),
        ITEMS.replace("12 7 99", " 12.0  7 99 ").replace("kettle,", "\u{a0}kettle ,"),
        format!("{}\u{1a}", ITEMS.trim_end()),
        format!("sep=,\n{ITEMS}"),
        format!("Item ID, SEMANTIC-ID ,Title,PRICE,Since\n{body}"),
        format!("Spring catalogue 2024\n\n{ITEMS}"),
        format!("Exported,2024-03-01,,,\n{ITEMS}"),
        format!("# by the shop\n{ITEMS}{header}\n"),
    ];
    files.iter().for_each(|file| assert_eq!(read("a.csv", file), items(), "{file}"));
}

#[test]
fn semicolons_come_with_decimal_commas() {
    let file = "item_id;c1;c2;c3;title;price;since\n\
                007;12,0;7;99;Café mug, large;3,5;01.06.2011\n\
                7;12;7;0;12\" tray;1.250,25;24.12.2010\n\
                B00X;0;300;5;Jug;;31.01.2012 09:30\n\
                kettle;12;7;99;Kettle;20;\n";
    assert_eq!(read("a.csv", file), items());
}

#[test]
fn whatever_is_skipped_is_reported() {
    let catalog = read("a.csv", "Title\nitem,sid\na,1 2\n# note\nitem,sid\nb,3 4\na,1 2\n");
    assert_eq!(rows(&catalog), "a=1 2, b=3 4");
    let expected = "a.csv, line 2: skipped the title above this header\n\
        a.csv, line 4: skipped a comment or a repeated header (2 in all)\n\
        a.csv, line 7: item \"a\" repeats line 3 with the same ID; only its first row is kept \
        (1 such in all)";
    assert_eq!(warnings(&catalog), expected);
    assert_eq!(rows(&read("a.csv", "item,sid\n# 5,1 2\n#6,3 4\n")), "# 5=1 2, #6=3 4");
}

#[test]
fn whole_numbers_may_have_an_exponent() {
    assert_eq!(rows(&read("a.csv", "1.7E+01,3\n2E+00,4\n")), "0=17 3, 1=2 4");
    assert_eq!(rows(&read("a.txt", "1.200e+01 7.000e+00\n")), "0=12 7");
}

#[test]
fn a_row_of_totals_is_no_item_unless_it_is_asked_for() {
    let choices =
        [("line 3: \"Total:\" looks like a row of totals", ReadOptions::new().name_column("sku"))];
    assert_eq!(settled("a.csv", "sku,c1,c2\na,1,2\nTotal:,1,2\n", choices), ["a=1 2, Total:=1 2"]);
}

#[test]
fn a_stray_quote_swallows_no_row() {
    let tsv = "<a_1><b_2>\t\"Best pens\t0\n<a_3><b_4>\t12\" ruler\t1\n<a_5><b_6>\t\"A\" pad\t2\n";
    let catalog = read("a.txt", tsv);
    assert_eq!(rows(&catalog), "0=1 2, 1=3 4, 2=5 6");
    let title = |item| catalog.items().attribute(item, "column_2").unwrap().to_string();
    assert_eq!([0, 1, 2].map(title), ["\"Best pens", "12\" ruler", "\"A\" pad"]);

    let csv = "item,sid,title\na,1 2,\"Best pens\nb,3 4,ruler\n";
    refused("a.csv", csv, ReadErrorKind::Syntax, "line 2, column 3: expected a closing quote");
}

#[test]
fn a_list_of_names_takes_the_encoding() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, b"\xf7\xe0\xe9\r\n\r\n mug \r\n").unwrap();
    let names = ReadOptions::new().encoding("windows-1251").read_names(&file).unwrap();
    assert_eq!(names, ["чай", "mug"]);
}
