//! What a bad file is told.

use std::io;

use burn_static::{Catalog, ErrorKind, catalog::ReadErrorKind as Kind};

use crate::{
    failure::assert_fails,
    support::{gzip, join, refused, try_read},
};

#[test]
fn an_error_has_the_file_line_and_column() {
    let error = try_read("a.csv", "item,sid\n\"a\nb\",1 2\n\nc,1 -2\n").unwrap_err();
    let expected = "a.csv, line 5, column 2 (\"sid\"): \
                    expected a code (a whole number from 0 to 16777215), got \"-2\"";
    assert_eq!(error.to_string(), expected);
    assert_eq!((error.line(), error.column(), error.row()), (Some(5), Some(2), None));
}

#[test]
fn a_bad_id_is_refused_in_any_row() {
    let bad = [
        "-1 2",
        "1 -2",
        "1 2.5",
        "1,-2",
        "1--2",
        "1,,2",
        "1,2,",
        "1 x",
        "1 2x",
        "[1, 2",
        "[]",
        "",
        "1 16777216",
        "1 99999999999999999999",
        "<a_1><c_2>",
        "<a_1><b_-2>",
        "1,5 2,5",
        "NaN",
    ];
    for id in bad {
        for (before, after) in [(0, 3), (3, 0), (1100, 0)] {
            let good = |rows: std::ops::Range<_>| join(rows.map(|row| format!("i{row},1 2\n")), "");
            let file = format!("item,sid\n{}x,\"{id}\"\n{}", good(1..before + 1), good(0..after));
            refused("a.csv", file, Kind::Value, &format!("line {}, column 2", before + 2));
        }
    }
}

#[test]
fn a_bad_first_row_is_not_taken_for_a_header() {
    for file in ["1 -2 3\n4 5 6\n", "1,2.5,3\n4,5,6\n", "1 x 3\n4 5 6\n", "a,1,-2\nb,3,4\n"] {
        refused("a.txt", file, Kind::Value, "line 1, column");
    }
}

#[test]
fn each_fault_of_a_table_is_named() {
    let cases = [
        ("item,c1,c2,c3\na,1,,3\n", Kind::Value, "line 2, column 3 (\"c2\"): expected a code"),
        ("item,c1,c2\na,1,2\nb,,\n", Kind::Value, "line 3, column 2"),
        ("item,sid\n,1 2\n", Kind::Value, "line 2, column 1 (\"item\"): expected the item's name"),
        ("item,sid\na,1 2\nb,1 2,x\n", Kind::Syntax, "line 3, column 3: expected 2 cells"),
        ("item,sid,x,X\na,1 2,3,4\n", Kind::Columns, "two columns are named \"X\""),
        ("item,title\na,mug\n", Kind::Columns, "--id-column"),
        ("item,sid\n", Kind::Empty, "no rows"),
        ("", Kind::Empty, "no rows"),
        ("item,sid\na\0,1 2\n", Kind::Encoding, "line 2"),
        ("x\0\0\0\0\0\0\0{\"__metadata__", Kind::Syntax, "this is an index"),
        ("PK\x03\x04", Kind::Syntax, "a zip file"),
    ];
    cases.into_iter().for_each(|(file, kind, part)| refused("a.csv", file, kind, part));
}

#[test]
fn each_fault_of_json_is_named() {
    let cases = [
        ("{\"a\": [1, 2],\n \"b\": [1, -2]}", Kind::Value, "line 2, column 7"),
        ("{\"a\": [1, 2],\n \"b\": null}", Kind::Value, "line 2, column 7: expected an ID"),
        ("{\"sid\": [1, 2]}\n{\"x\": \"b\"}", Kind::Value, "line 2"),
        ("[[1, 2],\n [3, 4.5]]", Kind::Value, "got \"4.5\""),
        ("[[1, 2],\n [3, 4]", Kind::Syntax, "line 2, column 7: not valid JSON"),
        (r#"[{"sid": [1, 2], "sid": [3, 4]}]"#, Kind::Syntax, "appears twice"),
        (r#"{"item": ["a"], "sid": [[1], [2]]}"#, Kind::Syntax, "the same rows in each column"),
        (r#"{"columns": ["sid"], "data": [[1, 2]]}"#, Kind::Syntax, "expected 1 values, got 2"),
        ("{}", Kind::Empty, "no rows"),
        ("[]", Kind::Empty, "no rows"),
    ];
    cases.into_iter().for_each(|(file, kind, part)| refused("a.json", file, kind, part));
}

#[test]
fn one_name_cannot_have_two_ids() {
    let message = "for item \"a\", got \"3 4\" here and \"1 2\" at line";
    refused("a.csv", "item,sid\na,1 2\nb,1 2\na,3 4\n", Kind::Conflict, message);
    refused("a.json", r#"{"a": [1, 2], "a": [3, 4]}"#, Kind::Conflict, message);
    let others = join((0..20).map(|row| format!("b{row},5 6\n")), "");
    refused("a.csv", format!("produit,sid\na,1 2\n{others}a,3 4\n"), Kind::Conflict, message);
}

#[test]
fn a_missing_or_cut_file_is_an_io_error() {
    let error = Catalog::read("no/such.csv").unwrap_err();
    assert_eq!(error.kind(), Kind::Io(io::ErrorKind::NotFound));
    assert!(error.to_string().starts_with("no/such.csv: "));
    let whole = gzip("1 2\n3 4\n");
    refused("a.gz", &whole[..whole.len() - 3], Kind::Io(io::ErrorKind::UnexpectedEof), "gzip");
}

#[test]
fn a_catalogue_in_memory_gets_the_same_checks() {
    assert_fails(Catalog::from_ids([[0; 1]; 0]), ErrorKind::Input, "has no items");
    assert_fails(Catalog::from_ids([&[1][..], &[]]), ErrorKind::Input, "item 1 has an empty ID");
    assert_fails(Catalog::from_ids([[0; 1025]]), ErrorKind::Limit, "ID of 1025 tokens");
    assert_fails(Catalog::from_flat(vec![1, 2, 3], 2), ErrorKind::Input, "do not divide");
    assert_fails(
        Catalog::from_flat(vec![1, 1 << 24], 1),
        ErrorKind::Limit,
        "item 1 has token 16777216",
    );
    assert_fails(Catalog::from_items([("", [1])]), ErrorKind::Input, "item 0 has an empty name");
    assert_fails(
        Catalog::from_items([("a", [1]), ("a", [2])]),
        ErrorKind::Input,
        "both named \"a\"",
    );
}
