//! `.npz`, `.pt` and `.xlsx` files. Hardly any change to one passes its checksums, so the input
//! also stands for the main entry of each.

#![no_main]

use std::io::{Cursor, Read, Write};

use burn_static_fuzz::{catalog::ReadOptions, init, read};
use zip::{CompressionMethod, ZipArchive, ZipWriter, write::SimpleFileOptions};

const FILES: [(&[u8], &str); 3] = [
    (include_bytes!("../../tests/catalog/fixtures/written/named.npz"), "item_ids.npy"),
    (include_bytes!("../../tests/catalog/fixtures/written/dict.pt"), "data.pkl"),
    (include_bytes!("../../tests/catalog/fixtures/written/sheets.xlsx"), "sheet1.xml"),
];

fn with_entry(file: &[u8], replaced: &str, content: &[u8]) -> Vec<u8> {
    let mut old = ZipArchive::new(Cursor::new(file)).unwrap();
    let mut new = ZipWriter::new(Cursor::new(Vec::new()));
    let stored = SimpleFileOptions::default().compression_method(CompressionMethod::Stored);
    for number in 0..old.len() {
        let (mut entry, mut own) = (old.by_index(number).unwrap(), Vec::new());
        entry.read_to_end(&mut own).unwrap();
        let name = entry.name().unwrap();
        new.start_file(&name, stored).unwrap();
        new.write_all(if name.ends_with(replaced) { content } else { &own }).unwrap();
    }
    new.finish().unwrap().into_inner()
}

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    let (file, entry) = match bytes {
        [b'P', b'K', ..] => return read(&ReadOptions::new(), bytes, "input"),
        [0x93, ..] => FILES[0],
        [b'<', ..] => FILES[2],
        _ => FILES[1],
    };
    read(&ReadOptions::new(), &with_entry(file, entry, bytes), "input");
});
