//! Parquet files from PyArrow, whole and damaged.

use burn_static::catalog::ReadErrorKind as Kind;

use crate::support::{fixture, items, read, refused};

/// A file whose footer has only a schema, of elements with these encoded numbers of children.
fn with_schema<'a>(count: u8, children: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let elements = children.flat_map(|number| [b"\x48\x01x\x15", number, b"\0"].concat());
    let footer = [vec![0x29, 0xfc, count], elements.collect(), vec![0]].concat();
    [b"PAR1", &footer[..], &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat()
}

#[test]
fn a_list_or_a_column_per_level_equals_the_table() {
    for name in ["items.parquet", "levels.parquet"] {
        assert_eq!(read(name, fixture(name)), items());
        assert_eq!(read("a", fixture(name)), items());
    }
}

#[test]
fn a_cut_file_is_refused() {
    refused("a.parquet", &fixture("items.parquet")[..500], Kind::Syntax, "cut short");
    refused("a.parquet", "", Kind::Syntax, "cut short");
}

/// Fuzzing found this file, on which the `parquet` crate panics.
#[test]
fn a_damaged_page_is_an_error() {
    refused("a.parquet", fixture("damaged.parquet"), Kind::Syntax, "it is damaged");
}

#[test]
fn a_schema_cannot_claim_huge_sizes() {
    let wide = with_schema(1, [&b"\xfe\xff\xff\xff\x0f"[..]].into_iter());
    refused("a.parquet", wide, Kind::Syntax, "its footer is damaged");
    let deep = with_schema(100, std::iter::repeat_n(&[2][..], 100));
    refused("a.parquet", deep, Kind::Limit, "levels of nesting");
}

#[test]
fn a_page_cannot_claim_huge_sizes() {
    // The first page's header, with its expanded size and then its dictionary's length at 2^31 - 1.
    let headers: [&[u8]; 2] = [
        b"\x15\x04\x15\xfe\xff\xff\xff\x0f\x15\x02\x4c\x15\x02\x15\0\0\0",
        b"\x15\x04\x15\x02\x15\x02\x4c\x15\xfe\xff\xff\xff\x0f\x15\0\0\0",
    ];
    for header in headers {
        let mut file = fixture("items.parquet");
        file[4..][..header.len()].copy_from_slice(header);
        refused("a.parquet", file, Kind::Syntax, "a page of \"item_id\" is damaged");
    }
}
