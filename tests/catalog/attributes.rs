//! The type and the values of an attribute.

use burn_static::catalog::{DateOrder, DecimalMark, ReadErrorKind, ReadOptions, Value};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::{join, read, read_with, refused, warnings};

/// A table whose column `x` has the cells that `|` parts.
fn table(delimiter: char, cells: &str) -> String {
    let rows = cells
        .split('|')
        .zip(0..)
        .map(|(cell, item)| format!("1 2{delimiter}\"{cell}\"{delimiter}{item}\n"));
    format!("sid{delimiter}x{delimiter}item\n{}", join(rows, ""))
}

/// The cells as JSON has them, with `@` before a date.
fn values(options: ReadOptions, delimiter: char, cells: &str) -> String {
    let catalog = read_with(options, "a.csv", table(delimiter, cells));
    let value = |item| match catalog.items().attribute(item, "x") {
        Some(Value::Date(date)) => format!("@{date}"),
        other => serde_json::to_string(&other).unwrap(),
    };
    join((0..catalog.len() as u32).map(value), " ")
}

#[test]
fn a_column_has_the_type_of_all_its_cells() {
    let cases = [
        ("1|-2.50|1e-3|.5|-0", "1 -2.5 0.001 0.5 0"),
        ("1,234.5|1.250", "1234.5 1.25"),
        ("1.234,5|2,5", "1234.5 2.5"),
        ("1||NA|null|#N/A", "1 null null null null"),
        ("007|8", r#""007" "8""#),
        ("12E3|+44", r#""12E3" "+44""#),
        ("9007199254740993|1", r#""9007199254740993" "1""#),
        ("NA|Peru", r#""NA" "Peru""#),
        ("TRUE|False|NA", r#""true" "false" null"#),
        ("2011/6/1|1 Jun 2011|June 1, 2011|NaT", "@2011-06-01 @2011-06-01 @2011-06-01 null"),
        ("2011-06-01 00:30:00+01:00", "@2011-05-31T23:30:00Z"),
        ("01/02/2024|13/02/2024", "@2024-02-01 @2024-02-13"),
        ("01/02/2024|02/13/2024 1:05 PM", "@2024-01-02 @2024-02-13T13:05:00Z"),
        ("2011-02-30", r#""2011-02-30""#),
    ];
    for (cells, expected) in cases {
        assert_eq!(values(ReadOptions::new(), ',', cells), expected, "{cells}");
    }
}

#[test]
fn a_decimal_is_the_nearest_float() {
    let rng = &mut StdRng::seed_from_u64(3);
    let decimal = |_| {
        let whole = rng.random_range(0..1u64 << 30) >> rng.random_range(0..30);
        format!("{whole}.{:02}", rng.random_range(0..1u64 << 30) >> rng.random_range(0..30))
    };
    let cells: Vec<_> = (0..2000).map(decimal).collect();
    let catalog = read("a.csv", table(',', &cells.join("|")));
    for (item, cell) in (0..).zip(&cells) {
        let expected = Value::Number(cell.parse().unwrap());
        assert_eq!(catalog.items().attribute(item, "x"), Some(expected));
    }
}

#[test]
fn a_cell_with_two_readings_needs_an_option() {
    let (new, kind) = (ReadOptions::new, ReadErrorKind::Ambiguous);
    refused("a.csv", table(',', "5|1,234"), kind, "line 3, column 2 (\"x\"): \"1,234\" may have");
    refused("a.csv", table(';', "1.234"), kind, "--decimal-mark");
    refused("a.csv", table(',', "01/02/2024"), kind, "--date-order");
    assert_eq!(values(new().decimal_mark(DecimalMark::Point), ';', "1.234"), "1.234");
    assert_eq!(values(new().decimal_mark(DecimalMark::Comma), ';', "1.234"), "1234");
    assert_eq!(values(new().date_order(DateOrder::DayFirst), ',', "01/02/2024"), "@2024-02-01");
    assert_eq!(values(new().date_order(DateOrder::MonthFirst), ',', "01/02/2024"), "@2024-01-02");
}

#[test]
fn a_cell_that_makes_its_column_text_is_reported() {
    let catalog = read("a.csv", table(',', "1|2|ask|4"));
    assert!(warnings(&catalog).starts_with("a.csv, line 4, column 2 (\"x\"): \"ask\" is unlike"));
}

#[test]
fn a_key_may_first_appear_after_many_records() {
    let file = "{\"sid\": [1, 2]}\n".repeat(1200)
        + r#"{"sid": [3, 4], "tags": {"a": [1, "b"], "c": null}}"#;
    let catalog = read("a.jsonl", file);
    assert_eq!(catalog.items().attribute(1199, "tags"), None);
    assert_eq!(catalog.items().attribute(1200, "tags"), Some(Value::Text("a: 1, b")));
}
