//! A file with no ending, whose format comes from its content, and the same file as plain lines.

#![no_main]

use burn_static_fuzz::{
    catalog::{Format, ReadOptions},
    init, read,
};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    // Parquet has a target of its own, which allows for the panics that its reader catches.
    if !bytes.starts_with(b"PAR1") {
        read(&ReadOptions::new(), bytes, "input");
        read(&ReadOptions::new().format(Format::Lines), bytes, "input");
    }
});
