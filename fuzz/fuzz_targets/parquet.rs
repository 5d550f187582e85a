//! Parquet.

#![no_main]

use std::panic;

use burn_static_fuzz::{catalog::ReadOptions, read};

/// libFuzzer's hook aborts at any panic, but the reader turns those of the `parquet` crate into
/// errors. One that escapes the reader is still a crash.
fn init() {
    burn_static_fuzz::init();
    panic::set_hook(Box::new(|_| {}));
}

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    read(&ReadOptions::new(), bytes, "input.parquet");
});
