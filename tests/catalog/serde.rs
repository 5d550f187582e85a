//! The serialised forms, and their checks on the way in.

use burn_static::{Catalog, PackedMask};
use serde_json::{Value, from_value, json, to_value};

use crate::support::items;

fn plain_items() -> Value {
    json!({
        "ids": [[12, 7, 99], [12, 7, 0], [0, 300, 5], [12, 7, 99]],
        "items": {
            "names": ["007", "7", "B00X", "kettle"],
            "attributes": {
                "price": {"number": [3.5, 1250.25, null, 20.0]},
                "since": {"date": ["2011-06-01", "2010-12-24", "2012-01-31T09:30:00Z", null]},
                "title": {"text": ["Café mug, large", "12\" tray", "Jug", "Kettle"]},
            },
        },
    })
}

#[test]
fn a_catalogue_has_this_form() {
    assert_eq!(to_value(items()).unwrap(), plain_items());
    assert_eq!(from_value::<Catalog>(plain_items()).unwrap(), items());
    let numbered = Catalog::from_ids([&[1, 2][..], &[3]]).unwrap();
    assert_eq!(from_value::<Catalog>(to_value(&numbered).unwrap()).unwrap(), numbered);
}

#[test]
fn a_catalogue_is_checked_on_the_way_in() {
    let cases = [
        ("/ids/1", json!([]), "empty ID"),
        ("/ids/1/0", json!(1 << 24), "tokens must be below"),
        ("/ids", json!([[1]]), "an ID for each of 4 items"),
        ("/items/names/1", json!("007"), "both named"),
        ("/items/names/1", json!(""), "empty name"),
        ("/items/attributes/price/number", json!([1]), "expected 4 cells"),
        ("/items/attributes/since/date/0", json!("2011-13-01"), "a date such as"),
    ];
    for (pointer, value, part) in cases {
        let mut plain = plain_items();
        *plain.pointer_mut(pointer).unwrap() = value;
        let message = from_value::<Catalog>(plain).unwrap_err().to_string();
        assert!(message.contains(part), "{pointer}: {message}");
    }
}

#[test]
fn a_mask_has_this_form_and_is_checked() {
    let (mask, plain) =
        (PackedMask::from_bools(&[true, false, true]), json!({"len": 3, "words": [5]}));
    assert_eq!(to_value(&mask).unwrap(), plain);
    assert_eq!(from_value::<PackedMask>(plain).unwrap(), mask);
    assert!(from_value::<PackedMask>(json!({"len": 2, "words": [5]})).is_err());
    assert!(from_value::<PackedMask>(json!({"len": u64::MAX, "words": []})).is_err());
}
