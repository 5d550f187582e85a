//! The commands that make a model or measure it.

mod data;
mod demo;
#[cfg(feature = "t5")]
mod embed;
mod eval;
#[cfg(feature = "t5")]
mod fine_tune;
mod ids;
#[cfg(feature = "t5")]
mod pairs;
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
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Ids(args) => args.run(),
            Self::Train(args) => args.run(),
            Self::Eval(args) => args.run(),
            Self::Demo(args) => args.run(),
        }
    }
}
#[cfg(feature = "t5")]
pub use pairs::answered_by;
