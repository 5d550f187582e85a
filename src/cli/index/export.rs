//! `export`.

use std::path::PathBuf;

use burn_static::index::Index;

use crate::cli::{output::same_file, progress};

/// Write the arrays of the STATIC authors' builder, for decoding in JAX or PyTorch
#[derive(clap::Args)]
pub struct Args {
    /// The index file
    index: PathBuf,
    /// The NumPy .npz file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
    /// How many leading tokens index the dense tables: `d_dense` in the authors' decoders
    #[arg(long, value_name = "N", default_value_t = 2)]
    dense_layers: usize,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let _spinner = progress::spinner("exporting the index");
        let index = Index::open(&self.index)?;
        anyhow::ensure!(
            !same_file(&self.index, &self.output),
            "the output would replace the index {}",
            self.index.display()
        );
        Ok(index.export_npz(&self.output, self.dense_layers)?)
    }
}
