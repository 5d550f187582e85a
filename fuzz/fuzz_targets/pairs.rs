//! Pairs, and qrels with the queries that follow a zero byte.

#![no_main]

use burn_static_fuzz::{file, init, shop, train::pairs::PairOptions};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    let parts: Vec<_> = bytes.splitn(2, |&byte| byte == 0).collect();
    if parts.iter().any(|part| part.starts_with(b"PAR1")) {
        return;
    }
    let files: Vec<_> = parts.into_iter().map(file).collect();
    let mut options = PairOptions::new().split("test").catalog(shop().items());
    if let Some(queries) = files.get(1) {
        options = options.queries_file(queries.path());
    }
    if let Ok(pairs) = options.read(&files[0]) {
        assert!((1..=pairs.iter().len()).contains(&pairs.query_count()));
    }
});
