//! Each limit, from both sides where the file is small.

use std::io::{self, Read};

use burn_static::catalog::{ReadErrorKind::Limit, ReadOptions};

use crate::support::{gzip, join, npy, read, read_with, refused};

// As in `docs/limits.md`.
const MAX_ATTRIBUTES: usize = 256;
const MAX_COLUMNS: usize = 4096;
const MAX_ID_LENGTH: usize = 1024;
const MAX_VOCAB_SIZE: usize = 1 << 24;

#[test]
fn an_id_has_a_longest_length_and_a_largest_code() {
    let files = |length: usize| {
        let array = npy("|u1", "False", &format!("(1, {length})"), &vec![1; length]);
        let text = |separator| join(vec![1; length], separator).into_bytes();
        [array, text(" "), text(","), text("-")]
    };
    for file in files(MAX_ID_LENGTH) {
        assert_eq!(
            read_with(ReadOptions::new().untransposed(), "a", file).id(0).unwrap().len(),
            MAX_ID_LENGTH
        );
    }
    for file in files(MAX_ID_LENGTH + 1) {
        refused("a", file, Limit, "more than 1024 codes in an ID");
    }
    let largest = MAX_VOCAB_SIZE as u32 - 1;
    assert_eq!(read("a", format!("1 {largest}")).id(0), Some(&[1, largest][..]));
}

#[test]
fn columns_and_attributes_are_counted() {
    let table = |count| {
        let names = join((0..count).map(|column| format!("x{column}y")), ",");
        format!("sid,item,{names}\n1 2,a{}\n", ",v".repeat(count))
    };
    assert_eq!(read("a.csv", table(MAX_ATTRIBUTES)).items().attribute_names().len(), 256);
    refused("a.csv", table(MAX_ATTRIBUTES + 1), Limit, "more than 256 attributes");
    refused("a.csv", table(MAX_COLUMNS), Limit, "more than 4096 columns");
}

#[test]
fn an_endless_line_is_refused() {
    let endless = b"item,sid\na,1 2\n".chain(io::repeat(b'x'));
    let error = ReadOptions::new().read_from(endless, "a.csv").unwrap_err();
    assert_eq!((error.kind(), error.line()), (Limit, Some(3)));
}

#[test]
fn deep_json_is_refused() {
    let nested = "[".repeat(100_000) + &"]".repeat(100_000);
    refused("a.json", format!(r#"[{{"sid": [1, 2], "x": {nested}}}]"#), Limit, "levels of nesting");
    refused("a.json", nested, Limit, "levels of nesting");
}

#[test]
fn gzip_cannot_expand_without_end() {
    refused("a.json.gz", gzip(vec![b' '; 1 << 20]).repeat(70), Limit, "gzip expands past");
}
