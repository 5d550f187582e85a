//! `update`.

use std::path::{Path, PathBuf};

use anyhow::Context;
#[cfg(feature = "text")]
use burn_static::text::Tokenizer;
use burn_static::{Error, ErrorKind, index::Index};

use super::derive::{derive, report_written};
use crate::cli::{
    output::same_file,
    progress,
    reading::{self, ReadArgs},
    reports::Reports,
};

/// Remove items from an index, then add or replace others, then join attributes
#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("change").required(true).multiple(true).arg("attributes")))]
pub struct Args {
    /// The index file
    index: PathBuf,
    /// A catalogue or an index of items to add; each replaces any item of the same name
    #[arg(long, value_name = "CATALOG", group = "change")]
    add: Option<PathBuf>,
    /// A file with the name of an item to remove on each line; `-` for standard input
    #[arg(long, value_name = "NAMES", group = "change")]
    remove: Option<PathBuf>,
    /// Ignore names in --remove that the index does not have
    #[arg(long, requires = "remove")]
    ignore_unknown: bool,
    /// Allow IDs of another length, and text in an attribute of numbers or dates
    #[arg(long)]
    reshape: bool,
    /// Where to write the result [default: INDEX]
    #[arg(short, long, value_name = "OUT")]
    output: Option<PathBuf>,
    #[command(flatten)]
    reading: ReadArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let inputs = [&self.add, &self.remove].map(Option::as_deref);
        anyhow::ensure!(
            inputs != [Some(Path::new("-")); 2],
            "--add and --remove cannot both read standard input"
        );
        let output = self.output.as_ref().unwrap_or(&self.index);
        let names = self.remove.as_ref().map(|path| self.reading.options().read_names(path));
        let names = names.transpose().context("--remove takes a file with a name on each line")?;

        anyhow::ensure!(
            !self.reading.attributes.as_ref().is_some_and(|file| same_file(file, output)),
            "{}: the index would replace its attributes",
            output.display()
        );

        let (mut detail, mut reports) = (String::new(), Reports::default());
        let updated = derive(&self.index, output, self.reshape, |old| {
            let items = old.items();
            let add =
                self.add.as_deref().map(|path| self.additions(path, &old, output, &mut reports));
            let add = add.transpose()?;
            let spinner = progress::spinner("updating the index");
            let counts = |name: &&String| !self.ignore_unknown || items.find(name).is_some();
            let remove = items.mask_of(names.iter().flatten().filter(counts));
            let remove =
                remove.context("nothing was removed (--ignore-unknown skips such names)")?;
            let new = old.update(add.as_ref(), Some(&remove)).map_err(with_advice)?;

            let (before, after, removed) = (items.len(), new.items().len(), remove.count());
            let added = after + removed - before;
            let replaced = add.as_ref().map_or(0, |add| add.items().len()) - added;
            detail = format!(" ({added} added, {replaced} replaced, {removed} removed)");
            drop(spinner);
            self.reading.joined(new, &mut reports)
        })?;
        if let Some((path, names)) = self.remove.as_ref().zip(names.as_ref()) {
            eprintln!("read {}: {} names", path.display(), names.len());
        }
        reports.print();
        report_written(output, &updated, &detail);
        Ok(())
    }

    fn additions(
        &self,
        path: &Path,
        old: &Index,
        output: &Path,
        reports: &mut Reports,
    ) -> anyhow::Result<Index> {
        anyhow::ensure!(
            !same_file(path, output),
            "{}: the index would replace its catalogue",
            path.display()
        );
        if let Some(index) = reading::as_index(path)? {
            return Ok(index);
        }
        let options = self.reading.options().continuing(old.items());
        #[cfg(feature = "text")]
        match self.tokenizer(old) {
            Err(error) if error.kind() == ErrorKind::NoTokenizer => {}
            tokenizer => {
                let tokenizer = tokenizer.context("the new items need the index's tokenizer")?;
                return crate::cli::text::index(&tokenizer, path, &options, reports);
            }
        }
        Ok(Index::build(&reading::read(&options, path, reports)?)?)
    }

    /// A model's folder may have moved since its index recorded the tokenizer in it.
    #[cfg(feature = "text")]
    fn tokenizer(&self, old: &Index) -> Result<Tokenizer, Error> {
        Tokenizer::of(old).or_else(|error| {
            let folder = self.index.parent().map(|folder| Path::new(".").join(folder));
            let folder = folder.filter(|_| error.kind() != ErrorKind::NoTokenizer);
            let beside = folder.map(|it| old.clone().with_label("tokenizer", it.to_string_lossy()));
            beside.and_then(|index| Tokenizer::of(&index).ok()).ok_or(error)
        })
    }
}

fn with_advice(error: Error) -> anyhow::Error {
    let labels_differ = error.kind() == ErrorKind::Mismatch;
    let error = anyhow::Error::from(error);
    if labels_differ {
        return error.context("build the new items as the index was built, and --add that index");
    }
    error
}
