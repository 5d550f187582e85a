//! Conditions on attributes of each type.

#![no_main]

use std::sync::LazyLock;

use burn_static_fuzz::{
    catalog::{Catalog, ReadOptions},
    init,
};

const ITEMS: &str = "item,sid,n,t,d\na,1 2,1.5,red,2011-06-01\nb,1 3,,,\nc,2 2,-4,é,2012-01-31\n";
static CATALOG: LazyLock<Catalog> =
    LazyLock::new(|| ReadOptions::new().read_from(ITEMS.as_bytes(), "items.csv").unwrap());

libfuzzer_sys::fuzz_target!(init: init(), |condition: &str| {
    let items = CATALOG.items();
    match (items.matching(condition), items.matching(&format!("not ({condition})"))) {
        (Ok(mask), Ok(opposite)) => assert_eq!(mask.and(&opposite).unwrap().count(), 0),
        (Ok(_), Err(error)) => assert_eq!(error.kind(), burn_static_fuzz::ErrorKind::Limit),
        (Err(error), _) => {
let message = error.to_string();
let position = message.split([' ', ':']).find_map(|word| word.parse::<usize>().ok());
assert!(position.unwrap() <= condition.chars().count() + 1);
}
    }
});
