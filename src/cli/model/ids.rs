//! `ids`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{
    ErrorKind,
    catalog::ReadOptions,
    train::{Assignment, Codebooks, EmbeddingOptions, Embeddings, Quantizer},
};

use crate::cli::{
    device::DeviceArgs,
    flags::with,
    output::same_file,
    progress,
    reading::{TableArgs, TextArgs},
    reports::Reports,
};

/// Make Semantic IDs from the items' text or embeddings, by residual k-means
#[derive(clap::Args)]
pub struct Args {
    /// The input: a table of products for --embed, a matrix in .npy, .npz, .pt or safetensors, or a
    /// table with a column of vectors
    file: PathBuf,
    /// Where to write the catalogue, as CSV. New codebooks go beside it, in
    /// NAME.codebooks.safetensors
    #[arg(short, long, value_name = "CATALOG")]
    output: PathBuf,
    /// Use these existing codebooks, so that old items keep their IDs, and record the new items in
    /// them
    #[arg(long, value_name = "FILE", conflicts_with_all = ["levels", "codes", "seed"])]
    codebooks: Option<PathBuf>,
    /// The number of codebooks; an ID has one code more [default: 3]
    #[arg(long, value_name = "N")]
    levels: Option<usize>,
    /// The size of each codebook [default: about the square root of the items, up to 256]
    #[arg(long, value_name = "N")]
    codes: Option<usize>,
    /// The seed of k-means [default: 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// A file of the rows' names, one per line or as a JSON list [default: a table's names, or the
    /// row from 0]
    #[arg(long, value_name = "FILE", conflicts_with = "name_column")]
    names: Option<PathBuf>,
    /// A table's column of names: a name or a number from 1
    #[arg(long, value_name = "COLUMN")]
    name_column: Option<String>,
    /// Name the items by their row, from 0
    #[arg(long, conflicts_with_all = ["names", "name_column"])]
    numbered: bool,
    #[command(flatten)]
    table: TableArgs,
    /// The tensor or the column that holds the vectors
    #[arg(long, value_name = "NAME")]
    vectors: Option<String>,
    #[cfg(feature = "checkpoints")]
    #[command(flatten)]
    embedding: super::embed::EmbedArgs,
    #[command(flatten)]
    device: DeviceArgs,
    #[command(flatten)]
    text: TextArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let beside = self.output.with_extension("codebooks.safetensors");
        let saved = self.codebooks.as_ref().unwrap_or(&beside);
        let inputs = [Some(&self.file), self.names.as_ref(), self.codebooks.as_ref()];
        anyhow::ensure!(
            !inputs.into_iter().flatten().any(|input| same_file(input, &self.output)),
            "{}: the catalogue would replace an input",
            self.output.display()
        );
        let ending = self.output.extension().unwrap_or_default().to_ascii_lowercase();
        anyhow::ensure!(
            !["json", "jsonl", "ndjson", "npy", "parquet", "pq", "gz", "xlsx", "npz", "pt"]
                .iter()
                .any(|e| ending == *e),
            "{}: the catalogue is written as CSV, so end its name with .csv",
            self.output.display()
        );
        anyhow::ensure!(
            self.codebooks.is_some() || !beside.exists(),
            "{} records the IDs given so far: go on from it with --codebooks, or delete it",
            beside.display()
        );
        Assignment::check_replaceable(&self.output)?;
        let mut reports = Reports::default();
        let device = self.device.device()?;
        let embeddings = self.read(&device)?;
        reports.add(embeddings.warnings(), embeddings.report());

        let spinner = progress::spinner("making IDs");
        let quantizer = with(Quantizer::new(), self.levels, Quantizer::levels);
        let quantizer =
            with(with(quantizer, self.codes, Quantizer::codes), self.seed, Quantizer::seed);
        let assignment = loop {
            let mut codebooks = match &self.codebooks {
                Some(path) => Codebooks::open(path)?,
                None => quantizer.fit(&embeddings, &device)?,
            };
            let assignment = codebooks.assign(&embeddings, &device)?;
            // First, so that no catalogue ever has an ID that the codebooks could give again.
            match codebooks.save(saved) {
                // Another run has had its turn, and this one goes on from there.
                Err(error) if error.kind() == ErrorKind::Conflict && self.codebooks.is_some() => {}
                saved => break saved.map(|()| assignment)?,
            }
        };
        assignment.save_csv(&self.output)?;
        drop(spinner);
        reports.print();
        if let Some(path) = &self.names {
            eprintln!(
                "read {}: {} names, one for each row",
                path.display(),
                embeddings.items().len()
            );
        }
        eprintln!("wrote {} and {}", self.output.display(), saved.display());
        Ok(report(&mut io::stdout().lock(), &assignment)?)
    }

    #[cfg_attr(
        not(feature = "checkpoints"),
        expect(unused_variables, reason = "only embedding needs it")
    )]
    fn read(&self, device: &Device) -> anyhow::Result<Embeddings> {
        let reading = with(
            self.table.apply(self.text.options()),
            self.name_column.as_ref(),
            ReadOptions::name_column,
        );
        let reading = if self.numbered { reading.numbered() } else { reading };
        #[cfg(feature = "checkpoints")]
        {
            let is_text = self.vectors.is_none() && self.names.is_none();
            let codebooks = self.codebooks.as_ref().filter(|_| is_text);
            if let Some(embedder) = self.embedding.open(&self.file, codebooks, device)? {
                return self.embedding.run(&embedder, &self.file, reading);
            }
        }
        let options =
            with(EmbeddingOptions::new(), self.vectors.as_ref(), EmbeddingOptions::vectors);
        let reading = if self.names.is_some() { reading.numbered() } else { reading };
        let embeddings = options.reading(reading).read(&self.file)?;
        let Some(path) = &self.names else { return Ok(embeddings) };
        (embeddings.with_names(self.text.options().read_names(path)?))
            .with_context(|| format!("{} must have a name for each vector", path.display()))
    }
}

fn report(out: &mut impl Write, assignment: &Assignment) -> io::Result<()> {
    let Assignment { catalog, new_items, moved_items, collisions, levels, .. } = assignment;
    let items = catalog.len();
    writeln!(
        out,
        "{items} items, {new_items} new; the last code separates {collisions} collisions"
    )?;
    writeln!(out, "level  codes   used  largest  variance left")?;
    for (level, usage) in levels.iter().enumerate() {
        let (codes, used, largest) = (usage.codes, usage.used, usage.largest);
        writeln!(out, "{level:5} {codes:6} {used:6} {largest:8} {:13.1}%", 100.0 * usage.residual)?;
    }
    if *moved_items > 0 {
        eprintln!(
            "warning: {moved_items} items keep their IDs, though their embeddings have changed"
        );
    }
    Ok(())
}
