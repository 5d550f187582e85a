//! The flags of `serve`. `python/` runs the command.

use crate::common::burn_static;

#[test]
fn flags_and_their_defaults() {
    let help = burn_static().args(["serve", "-h"]).output().unwrap().stdout;
    let help = String::from_utf8(help).unwrap();
    for (flag, default) in [
        ("--model", None),
        ("--index", None),
        ("--search", Some("auto")),
        ("--budget", None),
        ("--memory-mib", None),
        ("--timeout", Some("30")),
        ("--max-beam", Some("1024")),
        ("--max-budget", Some("65536")),
        ("--max-hits", Some("10000")),
        ("--host", Some("127.0.0.1")),
        ("--port", Some("8080")),
        ("--name", Some("retriever")),
        ("--queue", Some("256")),
        ("--batch", Some("64")),
        ("--workers", Some("1")),
        ("--max-body-bytes", Some("1048576")),
        ("--client-timeout", Some("10")),
    ] {
        let (_, after) =
            help.rsplit_once(&format!(" {flag} <")).unwrap_or_else(|| panic!("{flag}"));
        let entry = after.split("  --").next().unwrap();
        assert!(
            default.is_none_or(|value| entry.contains(&format!("[default: {value}]"))),
            "{flag}"
        );
    }
}

#[test]
fn a_missing_model_is_an_error_that_names_it() {
    let output =
        burn_static().args(["serve", "--model", "./no-such-model", "--port", "0"]).output();
    let output = output.unwrap();
    assert_eq!(output.status.code(), Some(1));
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.starts_with("error: cannot open the model ./no-such-model: "), "{said}");
}

#[test]
fn the_demo_checks_its_address_before_it_trains() {
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let port = taken.local_addr().unwrap().port().to_string();
    for (flags, message) in [(&["--serve"][..], "cannot listen on 127.0.0.1:"), (&[], "--serve")] {
        let output = burn_static().args(["demo", "--port", &port]).args(flags).output().unwrap();
        assert!(!output.status.success() && output.stdout.is_empty());
        assert!(String::from_utf8_lossy(&output.stderr).contains(message));
    }
}
