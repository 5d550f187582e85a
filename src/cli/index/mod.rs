//! The commands that look into an index file, or make one from others.

mod derive;
mod export;
mod inspect;
mod list;
mod merge;
mod update;
mod verify;

#[derive(clap::Subcommand)]
pub enum Command {
    Inspect(Box<inspect::Args>),
    List(list::Args),
    Verify(verify::Args),
    Merge(merge::Args),
    Update(Box<update::Args>),
    Export(export::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Inspect(args) => args.run(),
            Self::List(args) => args.run(),
            Self::Verify(args) => args.run(),
            Self::Merge(args) => args.run(),
            Self::Update(args) => args.run(),
            Self::Export(args) => args.run(),
        }
    }
}
