//! The commands that make a model, measure it or query it.

mod demo;
mod eval;
mod interactions;
mod retrieve;
mod table;
mod train;

#[derive(clap::Subcommand)]
pub enum Command {
    Train(train::Args),
    Eval(eval::Args),
    Retrieve(retrieve::Args),
    Demo(demo::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Train(args) => args.run(),
            Self::Eval(args) => args.run(),
            Self::Retrieve(args) => args.run(),
            Self::Demo(args) => args.run(),
        }
    }
}
