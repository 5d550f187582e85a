//! Running the `burn-static` binary from a test.

use std::{env, process::Command};

/// The binary that cargo built, or the one that `BURN_STATIC_BIN` names, such as an installed one.
pub fn burn_static() -> Command {
    let built = || env!("CARGO_BIN_EXE_burn-static").into();
    Command::new(env::var_os("BURN_STATIC_BIN").unwrap_or_else(built))
}
