//! A file of each format version must open for good. Never regenerate one: add the next.

use burn_static::{Catalog, Index, catalog::Value};

use crate::support::repo_file;

fn version_1() -> Index {
    Index::open(repo_file("tests/index/fixtures/v1.idx")).unwrap()
}

#[test]
fn version_1_opens_with_its_ids_names_and_attributes() {
    let index = version_1();
    index.verify().unwrap();
    let rows: [(&str, &[u32]); 5] = [
        ("007", &[3, 1, 2]),
        ("mug", &[0, 2]),
        ("teapot", &[3, 1]),
        ("cup", &[0, 2]),
        ("tray", &[3, 0, 300]),
    ];
    let items = index.items();
    for (item, (name, id)) in (0..).zip(rows) {
        assert_eq!((&*items.name(item).unwrap(), &*index.id(item).unwrap()), (name, id));
    }
    assert_eq!(items.attribute(0, "title"), Some(Value::Text("Théière")));
    assert_eq!(items.attribute(3, "price"), Some(Value::Number(-1.25)));
    assert_eq!(items.attribute(1, "since").unwrap().to_string(), "2010-12-01T09:30:00Z");
    assert_eq!(items.attributes(2).count(), 0);
    assert_eq!((index.vocab_size(), index.dense_depth()), (301, 2));
    assert_eq!(index.label("source"), Some("v1.csv"));
}

#[test]
fn a_build_still_writes_version_1() {
    let catalog = Catalog::read(repo_file("tests/index/fixtures/v1.csv")).unwrap();
    let index = Index::build(&catalog).unwrap().with_label("source", "v1.csv");
    assert_eq!(index.version(), version_1().version());
}
