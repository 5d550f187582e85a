//! The commands that make a model or measure it.

mod data;
mod demo;
#[cfg(feature = "checkpoints")]
mod embed;
mod eval;
#[cfg(feature = "checkpoints")]
mod fine_tune;
mod ids;
#[cfg(feature = "checkpoints")]
mod pairs;
mod run_args;
mod train;

pub use data::{DataArgs, HELP as LOG_HELP};

#[derive(clap::Subcommand)]
pub enum Command {
    Ids(Box<ids::Args>),
    Train(Box<train::Args>),
    Eval(Box<eval::Args>),
    Demo(demo::Args),
}

impl Command {
    /// Whether the command ends by running a server.
    #[cfg(feature = "http")]
    pub fn serves(&self) -> bool {
        matches!(self, Self::Demo(args) if args.serving.serve)
    }

    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Ids(args) => args.run(),
            Self::Train(args) => args.run(),
            Self::Eval(args) => args.run(),
            Self::Demo(args) => args.run(),
        }
    }
}
#[cfg(feature = "checkpoints")]
pub use pairs::answered_by;
