//! Attributes from a file of their own.

use std::fs;

use burn_static::{
    Catalog, Index,
    catalog::{AttributeType, Attributes, ReadError, ReadOptions},
};

use crate::{
    published::case,
    support::{join, read},
};

fn attributes(
    options: ReadOptions,
    catalog: &Catalog,
    text: &str,
) -> Result<Attributes, ReadError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("meta"), text).unwrap();
    options.read_attributes(folder.path().join("meta"), catalog.items())
}

#[test]
fn the_case_gives_two_items_a_title_and_a_brand() {
    let catalog = Catalog::read(case("items.csv")).unwrap();
    let attributes =
        ReadOptions::new().read_attributes(case("attributes.json"), catalog.items()).unwrap();
    assert!(
        join(attributes.warnings(), "").ends_with("3 of 5 items have no row here, such as \"jug\"")
    );
    let whole = "item,sid,title,brand\nmug,1 1,Tall mug,Orla\ncup,1 2,Small cup,Vent\njug,2 1\npot,2 2\npan,3 1\n";
    let expected = read("a.csv", whole);
    let index = Index::build(&catalog).unwrap().with_attributes(&attributes);
    assert!(index.to_bytes() == Index::build(&expected).unwrap().to_bytes());
    assert_eq!(catalog.with_attributes(&attributes), expected);
}

#[test]
fn every_form_joins_by_name_and_not_by_row() {
    let catalog = read("a.csv", "item,sid\n1,1 1\n2,1 2\n");
    let expected = read("a.csv", "item,sid,title\n1,1 1,Amber Road\n2,1 2,Blue Kettle\n");
    for text in [
        "2::Blue Kettle\n1::Amber Road\n",
        "Blue Kettle\t2\nAmber Road\t1\n",
        ",movieId,title\n0,2,Blue Kettle\n1,1,Amber Road\n",
        "item_id:token\ttitle:token_seq\n2\tBlue Kettle\n9\tOther\n1\tAmber Road\n2\tAgain\n",
        r#"{"2": "Blue Kettle", "1": "Amber Road"}"#,
        "{'title': 'Blue Kettle', 'no': '2'}\n{'title': 'Amber Road', 'no': '1'}\n",
    ] {
        let read = attributes(ReadOptions::new(), &catalog, text).unwrap();
        assert_eq!(catalog.clone().with_attributes(&read), expected, "{text}");
    }
}

#[test]
fn new_values_replace_old_ones_and_declared_text_stays_text() {
    let catalog = read("a.csv", "item,sid,price\na,1 1,4\nb,1 2,5\nc,2 1,6\n");
    let options = ReadOptions::new().attribute_type("zip", AttributeType::Text);
    let read = attributes(options, &catalog, "item,price,zip\nb,9,10115\nc,,\nx,soon,\n").unwrap();
    let joined = catalog.with_attributes(&read);
    let column = |name| {
        serde_json::to_string(&[0, 1, 2].map(|item| joined.items().attribute(item, name))).unwrap()
    };
    assert_eq!([column("price"), column("zip")], ["[4,9,6]", "[null,\"10115\",null]"]);
    let counts = [("items matched", 2), ("items without a row", 1), ("rows without an item", 1)];
    assert_eq!(read.report().counts, counts);
}

#[test]
fn a_file_that_matches_nothing_or_in_two_ways_is_refused() {
    let catalog = read("a", "1 1\n1 2\n2 1\n");
    let error = attributes(ReadOptions::new(), &catalog, "asin,title\nB01,Mug\n").unwrap_err();
    assert!(
        error
            .to_string()
            .contains("\"asin\" has names such as \"B01\", and the catalogue such as \"0\"")
    );
    for (text, flags) in [
        ("rank,track,title\n0,2,C\n1,0,A\n", ["--join-column rank", "--join-column track"]),
        ("id,title\n1,Mug\n2,Cup\n3,Jug\n", ["--count-from 1", "--join-column 1"]),
    ] {
        let error = attributes(ReadOptions::new(), &catalog, text).unwrap_err().to_string();
        assert!(flags.iter().all(|flag| error.contains(flag)), "{error}");
        let joined = attributes(ReadOptions::new().name_column("1"), &catalog, text).unwrap();
        assert_eq!(joined.report().counts[0], ("items matched", 2));
    }
}
