//! The flags of every command that reads interactions.

use std::path::Path;

use burn_static::{
    catalog::ReadOptions,
    train::{InteractionOptions, Interactions, UnknownItems},
};

use crate::cli::{progress, with};

pub const HELP: &str = "A user and items on each line, JSON that maps users to items, or a table of user, item and time";

#[derive(clap::Args)]
#[command(next_help_heading = "Reading the interactions (found from the file unless given)")]
pub struct InteractionArgs {
    /// The column of users: a name or a number from 1
    #[arg(long, value_name = "COLUMN")]
    user_column: Option<String>,
    /// The column of items
    #[arg(long, value_name = "COLUMN")]
    item_column: Option<String>,
    /// The column of times, as numbers or dates
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// Each line is a user and then items, even if the file looks like a table
    #[arg(long, conflicts_with_all = ["user_column", "item_column", "time_column"])]
    sequences: bool,
}

impl InteractionArgs {
    /// Reads interactions, and prints their warnings.
    pub fn read(&self, path: &Path, reading: ReadOptions) -> anyhow::Result<Interactions> {
        let options = InteractionOptions::new().reading(reading);
        let options = with(options, self.user_column.as_ref(), InteractionOptions::user_column);
        let options = with(options, self.item_column.as_ref(), InteractionOptions::item_column);
        let options = with(options, self.time_column.as_ref(), InteractionOptions::time_column);
        let options = if self.sequences { options.sequences() } else { options };
        let spinner = progress::spinner("reading the interactions");
        let interactions = options.read(path)?;
        drop(spinner);
        interactions.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        Ok(interactions)
    }
}

pub fn warn_of(UnknownItems { items, interactions, examples, .. }: &UnknownItems) {
    if *items > 0 {
        eprintln!(
            "warning: {items} unknown items in {interactions} interactions are skipped, \
             and are misses where held out; the first are {examples:?}"
        );
    }
}
