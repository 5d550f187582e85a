//! One log in many forms.

use burn_static::{
    catalog::{DateOrder, ReadError, ReadErrorKind, ReadOptions},
    train::{InteractionOptions, Interactions},
};

use crate::support::index;

fn read_with(
    options: InteractionOptions,
    name: &str,
    text: &str,
) -> Result<Vec<String>, ReadError> {
    let read = options.read_from(text.as_bytes(), name)?;
    Ok(read.sequences().map(|items| Vec::from_iter(items).join(" ")).collect())
}

fn read(name: &str, text: &str) -> Result<Vec<String>, ReadError> {
    read_with(InteractionOptions::new(), name, text)
}

#[test]
fn every_form_gives_the_same_sequences() {
    for (name, text) in [
        ("a.txt", "u a 7 c\nv 7 a\n"),
        ("a.txt", "\u{feff}# two users\r\n\r\nu  a 7 c \r\nv 7 a"),
        ("a.txt", "u\ta 7 c\nv\t7 a\n"),
        ("a.txt", "u a\nv 7\nu 7\nv a\nu c\n"),
        ("a.txt", "user items\nu a 7 c\nv 7 a\n"),
        ("a.csv", "u,a,7,c\nv,7,a,\n"),
        ("a.csv", "user,item_1,item_2,item_3\nu,a,7,c\nv,7,a\n"),
        ("a.csv", ",user,age,item_1,item_2,item_3\n0,u,30,a,7,c\n1,v,40,7,a\n"),
        ("a.csv", "user,items,time\nu,c,9\nv,7 a,5\nu,a 7,2\n"),
        ("a.csv", "user,items,time\nu,a 7 c,\"[1, 2, 3]\"\nv,7 a,\"[1, 2]\"\n"),
        ("a.csv", "user,history\nu,\"['a', '7', 'c']\"\nv,7 a\n"),
        ("a.json", r#"{"u": ["a", 7, "c"], "w": [], "v": ["7", "a"]}"#),
        ("a.json", r#"[["a", 7, "c"], [7, "a"]]"#),
        (
            "a.jsonl",
            "{\"user\": 1, \"items\": [\"a\", 7, \"c\"]}\n{\"user\": 2, \"items\": [7, \"a\"]}",
        ),
        (
            "a.json",
            r#"{"user": [1, 2, 1, 1, 2], "item": ["c", "a", "a", 7, 7], "time": [9, 8, 1, 2, 3]}"#,
        ),
        ("a.csv", "user,item,time\nu,c,10\nv,7,1\nu,a,9\nu,7,9\nv,a,1\n"),
        (
            "a.csv",
            "Sales\n\nDate;Rating;SKU;Customer ID\n13/01/2024;5;7;u\n02/01/2024;1;a;u\n01/02/2024;2;c;u\n01/01/2024;1;7;v\n01/01/2024;1;a;v",
        ),
        (
            "a.csv",
            "user,item,time\nu,7,2024-01-01T09:00:00Z\nu,a,2024-01-01T10:00:00+02:00\nuser,item,time\nu,c,2024-01-02\nv,7,2024-01-02\nv,a,2024-01-03",
        ),
        (
            "u.data",
            "u\tc\t5\t881250949\nv\ta\t3\t891717742\nu\ta\t1\t878887116\nu\t7\t2\t880606923\nv\t7\t1\t886397596",
        ),
    ] {
        assert_eq!(
            read(name, text).unwrap_or_else(|e| panic!("{text}: {e}")),
            ["a 7 c", "7 a"],
            "{text}"
        );
    }
}

#[test]
fn a_first_user_whose_items_are_words_is_no_header() {
    assert_eq!(read("a.txt", "ann pen ink pad\nbob 12 ink\n").unwrap(), ["pen ink pad", "12 ink"]);
    assert_eq!(read("a.txt", "1 11 12\n2 13 14\n").unwrap(), ["11 12", "13 14"]);
}

#[test]
fn the_layout_holds_past_the_rows_that_it_was_found_from() {
    let rows = (0..12_000).map(|row| format!("{},i{row},{}\n", row % 2, 1_700_000_000 - row));
    let users = read("a.csv", &String::from_iter(rows)).unwrap();
    assert!(
        users.len() == 2 && users[0].starts_with("i11998 i11996") && users[1].ends_with("i3 i1")
    );
}

#[test]
fn options_settle_what_the_file_leaves_open() {
    let new = InteractionOptions::new;
    let dates = "user,item,time\nu,a,01/02/2024\nu,b,02/01/2024\n";
    assert_eq!(read("a.csv", dates).unwrap_err().kind(), ReadErrorKind::Ambiguous);
    for (order, expected) in [(DateOrder::DayFirst, "b a"), (DateOrder::MonthFirst, "a b")] {
        let options = new().reading(ReadOptions::new().date_order(order));
        assert_eq!(read_with(options, "a.csv", dates).unwrap(), [expected]);
    }
    let small = "u,a,5\nu,b,3\n";
    assert_eq!(read("a.csv", small).unwrap_err().kind(), ReadErrorKind::Ambiguous);
    for (options, expected) in [
        (new().time_column("3"), "b a"),
        (new().item_column("2"), "a b"),
        (new().sequences(), "a 5 b 3"),
    ] {
        assert_eq!(read_with(options, "a.csv", small).unwrap(), [expected]);
    }
    let named = new().user_column("Kunde").item_column("ware").time_column("Zeit");
    assert_eq!(read_with(named, "a.csv", "Zeit;Ware;Kunde\n2,5;a;u\n1,5;b;u").unwrap(), ["b a"]);
}

#[test]
fn a_fault_is_named_with_its_line() {
    for (text, line, message) in [
        ("user,item,time\nu,a,1\nu,b,soon\n", Some(3), "expected a time"),
        ("user,item,time\nu,a,1\nu,b,2024-01-01\n", Some(3), "like the ones above"),
        ("user,item,time\nu,a,1\nu,,2\n", Some(3), "expected an item"),
        ("user,item,time\n,a,1\n", Some(2), "expected a user"),
        ("user,item\nu,a\nu,b,c\n", Some(3), "expected 2 cells"),
        ("user,thing\nu,a\n", None, "--item-column"),
        ("who,item\nu,a\n", None, "--user-column"),
        ("user,item\n", None, "no rows"),
        ("u\nv\n", None, "no items"),
        ("{\"u\": [\"a\"],\n\"v\": [null]}", Some(2), "expected a list of items"),
    ] {
        let error = read("log", text).unwrap_err();
        assert!(error.line() == line && error.to_string().contains(message), "{text}: {error}");
        assert!(error.to_string().starts_with("log"), "{error}");
    }
}

#[test]
fn unknown_items_are_counted() {
    let unknown =
        Interactions::from_sequences([["i1", "x", "y"], ["x", "i2", "i1"]]).unknown_items(&index());
    assert_eq!((unknown.items, unknown.interactions), (2, 3));
    assert_eq!(unknown.examples, ["x", "y"]);
}
