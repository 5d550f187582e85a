//! `build`.

use std::path::PathBuf;

use burn_static::index::IndexBuilder;

use super::{progress, reading::ReadArgs};

/// Build an index from a catalogue
#[derive(clap::Args)]
pub struct Args {
    /// CSV, TSV, JSON, JSON Lines, .npy, Parquet or an ID a line; gzip too; `-` for standard input
    catalog: PathBuf,
    /// Where to write the index
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,
    /// The number of different tokens [default: the largest plus one]
    #[arg(long, value_name = "N")]
    vocab_size: Option<usize>,
    /// The levels that the dense head covers, 0 to 3 [default: as many as fit 32 MiB]
    #[arg(long, value_name = "D")]
    dense_depth: Option<usize>,
    #[command(flatten)]
    reading: ReadArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let is_same_file = self
            .output
            .canonicalize()
            .is_ok_and(|out| self.catalog.canonicalize().ok() == Some(out));
        anyhow::ensure!(
            !is_same_file,
            "{}: the index would replace its catalogue",
            self.output.display()
        );

        let catalog = self.reading.read(&self.catalog)?;
        let mut builder = IndexBuilder::new();
        if let Some(size) = self.vocab_size {
            builder = builder.vocab_size(size);
        }
        if let Some(depth) = self.dense_depth {
            builder = builder.dense_depth(depth);
        }
        let spinner = progress::spinner("building the index");
        let index = builder.build(&catalog)?;
        drop(catalog);
        index.save(&self.output)?;
        drop(spinner);
        eprintln!(
            "wrote {}: {} items, IDs of up to {} tokens, vocabulary {}",
            self.output.display(),
            index.items().len(),
            index.max_length(),
            index.vocab_size()
        );
        Ok(())
    }
}
