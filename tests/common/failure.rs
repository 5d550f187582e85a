//! Asserting why a call failed.

use std::borrow::Borrow;

use burn_static::{Error, ErrorKind};

/// The call must have failed with an error of this `kind`, whose message contains `part`.
#[track_caller]
pub fn assert_fails<T>(result: Result<T, impl Borrow<Error>>, kind: ErrorKind, part: &str) {
    match result {
        Ok(_) => panic!("expected an error that says {part:?}"),
        Err(error) => assert_error(error.borrow(), kind, part),
    }
}

#[track_caller]
pub fn assert_error(error: &Error, kind: ErrorKind, part: &str) {
    assert_eq!(error.kind(), kind, "{error}");
    assert!(error.to_string().contains(part), "{part:?} is not in: {error}");
}
