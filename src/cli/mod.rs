//! The command line: flags in, library calls, text out.

mod bench;
mod build;
#[cfg(feature = "checkpoints")]
mod checkpoint;
mod checkup;
mod completions;
mod device;
mod flags;
mod index;
mod logging;
mod output;
mod preview;
mod progress;
mod reading;
mod reports;
#[cfg(feature = "text")]
mod source;
#[cfg(feature = "text")]
mod text;

#[cfg(feature = "train")]
mod model;
#[cfg(feature = "retrieve")]
mod retrieve;
#[cfg(feature = "retrieve")]
mod retriever;
#[cfg(feature = "retrieve")]
mod search;
#[cfg(feature = "http")]
mod serve;

use std::{io, process::ExitCode};

use clap::{CommandFactory, Parser, Subcommand};

/// Constrained beam search for generative retrieval.
#[derive(Parser)]
#[command(name = "burn-static", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Build(Box<build::Args>),
    #[command(flatten)]
    Index(index::Command),
    Bench(bench::Args),
    Checkup(checkup::Args),
    Completions(completions::Args),
    #[cfg(feature = "train")]
    #[command(flatten)]
    Model(Box<model::Command>),
    #[cfg(feature = "retrieve")]
    Retrieve(Box<retrieve::Args>),
    #[cfg(feature = "http")]
    Serve(Box<serve::Args>),
}

pub fn main() -> ExitCode {
    match run(Cli::parse().command) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> anyhow::Result<()> {
    match &command {
        #[cfg(feature = "http")]
        Command::Serve(_) => logging::start_for_server()?,
        #[cfg(all(feature = "http", feature = "train"))]
        Command::Model(command) if command.serves() => logging::start_for_server()?,
        _ => logging::start_plain()?,
    }
    match command {
        Command::Build(args) => args.run(),
        Command::Index(command) => command.run(),
        Command::Bench(args) => args.run(),
        Command::Checkup(args) => args.run(),
        Command::Completions(args) => args.run(Cli::command()),
        #[cfg(feature = "train")]
        Command::Model(command) => command.run(),
        #[cfg(feature = "retrieve")]
        Command::Retrieve(args) => args.run(),
        #[cfg(feature = "http")]
        Command::Serve(args) => args.run(),
    }
}

/// `burn-static list INDEX | head` has done its job when `head` stops reading.
fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let causes = error.chain().filter_map(|cause| cause.downcast_ref::<io::Error>());
    causes.map(io::Error::kind).any(|kind| kind == io::ErrorKind::BrokenPipe)
}
