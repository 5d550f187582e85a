//! Logs in any text format, with a catalogue and without.

#![no_main]

use burn_static_fuzz::{init, shop, train::interactions::InteractionOptions};

libfuzzer_sys::fuzz_target!(init: init(), |bytes: &[u8]| {
    if bytes.starts_with(b"PAR1") {
        return;
    }
    for options in [InteractionOptions::new(), InteractionOptions::new().catalog(shop().items())] {
        let Ok(log) = options.read_from(bytes, "input") else { continue };
        let lengths: Vec<_> = log.sequences().map(|items| Vec::from_iter(items).len()).collect();
        assert!(!lengths.contains(&0));
        let counts = [("users", lengths.len()), ("interactions", lengths.iter().sum())];
        assert_eq!(log.report().unwrap().counts[..2], counts);
    }
});
