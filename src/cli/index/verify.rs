//! `verify`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use burn_static::index::Index;

use crate::cli::progress;

/// Check an index file's checksum and every invariant; exit with 1 on damage
#[derive(clap::Args)]
pub struct Args {
    /// The index file
    index: PathBuf,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let spinner = progress::spinner("verifying the index");
        let index = Index::open(&self.index)?;
        index.verify().with_context(|| self.index.display().to_string())?;
        drop(spinner);
        let (path, items) = (self.index.display(), index.items().len());
        Ok(writeln!(io::stdout(), "{path}: ok, {items} items, version {}", index.version())?)
    }
}
