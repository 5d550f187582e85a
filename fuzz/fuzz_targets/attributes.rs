//! Attributes that are joined to a catalogue, with declared types, and lists of names.

#![no_main]

use burn_static_fuzz::{
    catalog::{AttributeType, ReadOptions},
    file,
    index::Index,
    init, shop,
};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    if bytes.starts_with(b"PAR1") {
        return;
    }
    let (file, catalog) = (file(bytes), shop());
    let options = ReadOptions::new()
        .attribute_type("price", AttributeType::Number)
        .attribute_type("since", AttributeType::Date);
    let _ = options.read_names(&file);
    if let Ok(attributes) = options.read_attributes(&file, catalog.items()) {
        Index::build(&catalog).unwrap().with_attributes(&attributes).verify().unwrap();
    }
});
