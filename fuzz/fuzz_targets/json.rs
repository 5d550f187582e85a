//! JSON and JSON Lines.

#![no_main]

use burn_static_fuzz::{
    catalog::{Format, ReadOptions},
    init, read,
};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    read(&ReadOptions::new().format(Format::Json), bytes, "input");
});
