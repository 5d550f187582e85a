//! CSV and TSV, in any encoding.

#![no_main]

use burn_static_fuzz::{
    catalog::{Format, ReadOptions},
    init, read,
};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    read(&ReadOptions::new().format(Format::Table), bytes, "input");
});
