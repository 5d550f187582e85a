//! Prints the library's warnings, and a server's log, on standard error.

use std::{fmt, io};

use tracing::{Event, Level, Subscriber};
use tracing_subscriber::{
    filter::Targets,
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    prelude::*,
    registry::LookupSpan,
};

/// For a person at a terminal: the library's messages look like the command's own.
pub fn start_plain() -> anyhow::Result<()> {
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_ansi(false);
    let filter = Targets::new().with_target("burn_static", Level::INFO);
    Ok(tracing_subscriber::registry().with(lines.event_format(Plain)).with(filter).try_init()?)
}

/// For a log file: each line has its time and level, and `RUST_LOG` chooses the lines.
#[cfg(feature = "http")]
pub fn start_for_server() -> anyhow::Result<()> {
    use std::{env, io::IsTerminal};

    use anyhow::Context;

    let filter = env::var("RUST_LOG").ok().filter(|filter| !filter.is_empty());
    let filter = filter.as_deref().unwrap_or("warn,burn_static=info");
    let filter: Targets = filter.parse().context("cannot read RUST_LOG")?;
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let lines = lines.with_ansi(io::stderr().is_terminal());
    Ok(tracing_subscriber::registry().with(lines).with(filter).try_init()?)
}

struct Plain;

impl<S, N> FormatEvent<S, N> for Plain
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<S, N>,
        mut out: Writer,
        event: &Event,
    ) -> fmt::Result {
        match *event.metadata().level() {
            Level::ERROR => write!(out, "error: ")?,
            Level::WARN => write!(out, "warning: ")?,
            _ => {}
        }
        context.format_fields(out.by_ref(), event)?;
        writeln!(out)
    }
}
