//! `build`.

use std::path::PathBuf;

use burn_static::{Catalog, Index, index::IndexBuilder};

use super::{
    output::{check_output, same_file},
    progress,
    reading::{self, ReadArgs},
    reports::Reports,
};

/// Build an index from a catalogue
#[derive(clap::Args)]
#[cfg_attr(feature = "text", command(mut_group("SourceArgs", |group| group.requires("tokenizer"))))]
pub struct Args {
    /// The catalogue: a table, JSON, Parquet (or a folder of it), .xlsx, .npy, .npz, .pt or one ID
    /// per line, which may be gzipped; `-` for standard input
    catalog: PathBuf,
    /// Where to write the index
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,
    /// The number of different tokens [default: the largest plus one]
    #[arg(long, value_name = "N")]
    vocab_size: Option<usize>,
    /// How many leading levels also get a dense table, 0 to 3 [default: as many as fit 32 MiB]
    #[arg(long, value_name = "D")]
    dense_depth: Option<usize>,
    /// Tokenise the IDs with the tokenizer of this folder or hub name, such as
    /// google/flan-t5-small. The catalogue then has one title per line, or a column of titles or of
    /// tokens such as `<a_12>`
    #[cfg(feature = "text")]
    #[arg(long, value_name = "NAME_OR_DIR")]
    tokenizer: Option<PathBuf>,
    #[cfg(feature = "text")]
    #[command(flatten)]
    source: super::source::SourceArgs,
    /// How the model spells an ID, such as `{id}\n{eos}`, ` {id}{eos}` or `{id}` [default:
    /// `{id}{eos}` for a decoder-only model, and otherwise what the tokenizer adds]
    #[cfg(feature = "text")]
    #[arg(long, value_name = "TEMPLATE", requires = "tokenizer", allow_hyphen_values = true)]
    id_template: Option<String>,
    /// Write, as JSON, every item that has an unknown token or shares its ID with another text
    #[cfg(feature = "text")]
    #[arg(long, value_name = "FILE", requires = "tokenizer")]
    report: Option<PathBuf>,
    #[command(flatten)]
    reading: ReadArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let mut inputs = self.reading.attributes.iter().chain([&self.catalog]);
        anyhow::ensure!(
            !inputs.any(|input| same_file(&self.output, input)),
            "{}: the index would replace its catalogue",
            self.output.display()
        );

        check_output(&self.output)?;

        let mut reports = Reports::default();
        let index = self.index(&mut reports)?;
        let index = self.reading.joined(index, &mut reports)?;
        let spinner = progress::spinner("writing the index");
        index.save(&self.output)?;
        drop(spinner);
        reports.print();
        eprintln!(
            "wrote {}: {} items, IDs of up to {} tokens, vocabulary {}",
            self.output.display(),
            index.items().len(),
            index.max_length(),
            index.vocab_size()
        );
        Ok(())
    }

    fn index(&self, reports: &mut Reports) -> anyhow::Result<Index> {
        #[cfg(feature = "text")]
        if let Some(name) = &self.tokenizer {
            use anyhow::Context;

            let mut tokenizer = self.source.tokenizer(name)?;
            if let Some(template) = &self.id_template {
                tokenizer = tokenizer.with_id_template(template)?;
            }
            let (catalog, report) =
                super::text::read(&tokenizer, &self.catalog, &self.reading.options(), reports)?;
            if let Some(path) = &self.report {
                anyhow::ensure!(
                    !same_file(path, &self.catalog)
                        && !self
                            .reading
                            .attributes
                            .as_ref()
                            .is_some_and(|file| same_file(path, file))
                        && !same_file(path, &self.output)
                        && *path != self.output,
                    "{}: the report would replace its catalogue or its index",
                    path.display()
                );
                super::text::write_report(&report, catalog.items(), path)
                    .with_context(|| format!("cannot write {}", path.display()))?;
            }
            return Ok(tokenizer.label(self.build(catalog)?));
        }
        self.build(reading::read(&self.reading.options(), &self.catalog, reports)?)
    }

    fn build(&self, catalog: Catalog) -> anyhow::Result<Index> {
        let mut builder = IndexBuilder::new();
        if let Some(size) = self.vocab_size {
            builder = builder.vocab_size(size);
        }
        if let Some(depth) = self.dense_depth {
            builder = builder.dense_depth(depth);
        }
        let _spinner = progress::spinner("building the index");
        Ok(builder.build(&catalog)?)
    }
}
