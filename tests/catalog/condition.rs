//! The language of conditions.

use burn_static::{Catalog, ErrorKind};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::{
    failure::assert_error,
    support::{join, read},
};

// As in `docs/limits.md`.
const MAX_COMPARISONS: usize = 256;
const MAX_CONDITION_BYTES: usize = 65_536;
const MAX_CONDITION_DEPTH: usize = 32;

fn shop() -> Catalog {
    let file = "item,sid,price,since,colour,in stock\n\
                a,1 1,1.5,2011-06-01,red,TRUE\n\
                b,1 2,5,2011-05-31 23:59,it's blue,FALSE\n\
                c,1 3,,2012-01-31,Red,TRUE\n\
                d,1 4,-2,,,\n";
    read("a.csv", file)
}

#[test]
fn each_form_selects_its_items() {
    let cases = [
        ("price < 5 and since >= 2011-06-01", "a"),
        ("price<=5&&price>-2", "ab"),
        ("PRICE == 5.0 OR price = -2", "bd"),
        ("price != 5", "ad"),
        ("not price < 5", "b"),
        ("price is missing", "c"),
        ("colour is not null", "abc"),
        ("price in (5, 1.5, 9)", "ab"),
        ("price not in [5]", "ad"),
        ("price in ()", ""),
        ("colour = red", "a"),
        ("colour in ('it''s blue', \u{201c}Red\u{201d})", "bc"),
        ("colour < 'j'", "bc"),
        ("`in stock` = True", "ac"),
        ("since < 2011-06-01T00:00:01Z", "ab"),
        ("since > '2011-05-31 23:59'", "ac"),
        ("price = 5 or price < 5 and colour = red", "ab"),
        ("(price = 5 or price < 5) and colour = red", "a"),
        ("price between 1.5 and 5 and colour = red", "a"),
        ("price not BETWEEN 0 and 2", "bd"),
        ("price between 5 and 1", ""),
        ("since between 2011-06-01 and 2012-01-31", "ac"),
        ("colour contains ED", "ac"),
        ("colour not contains 's b'", "ac"),
        ("colour contains ''", "abc"),
        ("not (price > 0 and colour = red)", "bcd"),
    ];
    let shop = shop();
    for (condition, expected) in cases {
        let mask = shop.items().matching(condition).unwrap();
        let names = mask.ones().map(|item| shop.items().name(item as u32).unwrap());
        assert_eq!(join(names, ""), expected, "{condition}");
    }
}

#[test]
fn each_fault_has_its_position() {
    let cases = [
        ("", 1, "expected an attribute, got the end"),
        ("price <", 8, "expected a value"),
        ("price 5", 7, "`contains` or `is`"),
        ("price < 5 6", 11, "`and`, `or` or the end"),
        ("(price < 5", 11, "`)`"),
        ("price in (1 2)", 13, "`,` or `)`"),
        ("price < 5 & price > 1", 11, "a single &"),
        ("colour = 'red", 10, "a closing '"),
        ("colour = é or size = 1", 15, "\"size\"; the items have \"colour\""),
        ("price between 1 or 2", 17, "expected `and`"),
        ("price contains 1", 1, "is for text, and \"price\" is a number"),
        ("price < cheap", 9, "expected a number"),
        ("price < nan", 9, "expected a number"),
        ("since < 01/02/2024", 9, "a date such as"),
        ("colour < 5", 10, "text in quotes"),
    ];
    for (condition, position, part) in cases {
        let error = shop().items().matching(condition).unwrap_err();
        assert_error(&error, ErrorKind::Input, &format!("at position {position}: "));
        assert!(error.to_string().contains(part), "{error}");
    }
}

#[test]
fn each_limit_holds_from_both_sides() {
    type Form = fn(usize) -> String;
    let forms: [(usize, Form); 4] = [
        (MAX_CONDITION_DEPTH, |n| format!("{}price < 5{}", "(".repeat(n), ")".repeat(n))),
        (MAX_CONDITION_DEPTH, |n| format!("{}price < 5", "not ".repeat(n))),
        (MAX_COMPARISONS, |n| join(vec!["price < 5"; n], " or ")),
        (MAX_CONDITION_BYTES, |n| format!("price < 5{}", " ".repeat(n - 9))),
    ];
    for (limit, form) in forms {
        assert_eq!(shop().items().matching(&form(limit)).unwrap().count(), 2);
        assert_eq!(shop().items().matching(&form(limit + 1)).unwrap_err().kind(), ErrorKind::Limit);
    }
}

/// A condition, and its truth for each row: 0 for false, 1 for unknown and 2 for true.
fn random_condition(rng: &mut StdRng, rows: &[[Option<i32>; 2]], depth: u32) -> (String, Vec<u8>) {
    let form = rng.random_range(0..if depth == 0 { 1 } else { 4 });
    if form == 0 {
        let (column, value) = (rng.random_range(0..2), rng.random_range(0..6));
        let marks = ["<", "<=", "=", "!=", ">=", ">"];
        let at = rng.random_range(0..marks.len());
        let holds = |n| [n < value, n <= value, n == value, n != value, n >= value, n > value][at];
        let truths = rows.iter().map(|row| row[column].map_or(1, |n| 2 * u8::from(holds(n))));
        return (format!("{} {} {value}", ["x", "y"][column], marks[at]), truths.collect());
    }
    let (left, truths) = random_condition(rng, rows, depth - 1);
    if form == 1 {
        return (format!("not {left}"), truths.iter().map(|truth| 2 - truth).collect());
    }
    let (right, others) = random_condition(rng, rows, depth - 1);
    let both = truths.iter().zip(&others);
    match form {
        2 => (format!("({left} and {right})"), both.map(|(a, b)| *a.min(b)).collect()),
        _ => (format!("({left} or {right})"), both.map(|(a, b)| *a.max(b)).collect()),
    }
}

#[test]
fn random_conditions_follow_three_valued_logic() {
    let rng = &mut StdRng::seed_from_u64(5);
    let mut cell = || rng.random_bool(0.8).then(|| rng.random_range(0..6));
    let rows: Vec<_> = (0..150).map(|_| [cell(), cell()]).collect();
    let spell = |cell: Option<i32>| join(cell, "");
    let lines = rows.iter().map(|&[x, y]| format!("1 2,{},{}\n", spell(x), spell(y)));
    let catalog = read("a.csv", format!("sid,x,y\n{}", join(lines, "")));
    for _ in 0..300 {
        let (condition, truths) = random_condition(rng, &rows, 4);
        let expected: burn_static::PackedMask = truths.iter().map(|&truth| truth == 2).collect();
        assert_eq!(catalog.items().matching(&condition).unwrap(), expected, "{condition}");
    }
}
