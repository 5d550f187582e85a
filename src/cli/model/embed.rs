//! The flags with which `ids` embeds text.

use std::path::{Path, PathBuf};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{
    catalog::ReadOptions,
    train::{Codebooks, Embedder, Embeddings},
};

use crate::cli::progress;

/// Files with these endings hold vectors, and no text.
const ARRAYS: [&str; 4] = ["npy", "npz", "pt", "safetensors"];

#[derive(clap::Args)]
#[group(conflicts_with_all = ["names", "vectors"])]
pub struct EmbedArgs {
    /// Embed the products' text with this BERT, such as sentence-transformers/all-MiniLM-L6-v2
    /// [default: the one that --codebooks were made with]
    #[arg(long, value_name = "NAME_OR_DIR")]
    embed: Option<PathBuf>,
    /// The columns to embed, separated by commas [default: those such as title, brand, category and
    /// description]
    #[arg(long, value_name = "COLUMNS", value_delimiter = ',')]
    text_column: Vec<String>,
    /// Also write the embeddings to this .npy file, with a row for each item of the catalogue
    #[arg(long, value_name = "FILE")]
    save_embeddings: Option<PathBuf>,
}

impl EmbedArgs {
    /// `None` if `file` is to be read for its vectors.
    pub fn open(
        &self,
        file: &Path,
        codebooks: Option<&PathBuf>,
        device: &Device,
    ) -> anyhow::Result<Option<Embedder>> {
        let codebooks = codebooks.map(Codebooks::open).transpose()?;
        let is_array = file.extension().is_some_and(|own| ARRAYS.iter().any(|it| own == *it));
        let remembered =
            codebooks.as_ref().filter(|_| !is_array).and_then(Codebooks::embedding_model);
        let Some(model) = self.embed.as_deref().or(remembered.map(Path::new)) else {
            anyhow::ensure!(
                self.text_column.is_empty() && self.save_embeddings.is_none(),
                "--text-column and --save-embeddings need --embed"
            );
            return Ok(None);
        };
        let embedder = Embedder::open(model, device)
            .with_context(|| format!("cannot open the embedding model {}", model.display()))?;
        Ok(Some(codebooks.iter().fold(embedder, Embedder::continuing)))
    }

    pub fn run(
        &self,
        embedder: &Embedder,
        file: &Path,
        reading: ReadOptions,
    ) -> anyhow::Result<Embeddings> {
        let embeddings = embedder.read(
            file,
            &reading.id_columns(&self.text_column),
            progress::follower("embedding"),
        )?;
        self.save_embeddings.iter().try_for_each(|path| embeddings.save_npy(path))?;
        Ok(embeddings)
    }
}
