//! The commands that make a model, measure it or query it.

mod demo;
mod eval;
mod ids;
mod interactions;
#[cfg(feature = "t5")]
mod pairs;
mod retrieve;
mod table;
mod train;

#[derive(clap::Subcommand)]
pub enum Command {
    Ids(ids::Args),
    Train(Box<train::Args>),
    Eval(eval::Args),
    Retrieve(retrieve::Args),
    Demo(demo::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Ids(args) => args.run(),
            Self::Train(args) => args.run(),
            Self::Eval(args) => args.run(),
            Self::Retrieve(args) => args.run(),
            Self::Demo(args) => args.run(),
        }
    }
}
