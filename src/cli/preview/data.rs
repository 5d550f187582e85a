//! The part of `inspect` for logs and pairs.

use std::path::Path;

use anyhow::Context;
use burn_static::{Index, train::FileKind};
use serde_json::json;

use super::{
    args::Args,
    rows::{ROWS_SHOWN, Row, row},
};
use crate::cli::{model::DataArgs, reading, reports::Reports};

/// How many of each user's items are shown.
const ITEMS_SHOWN: usize = 20;

impl Args {
    /// The kind of the file and its first rows, or `None` if it is a catalogue.
    pub(super) fn read_data(
        &self,
        file: &Path,
        reports: &mut Reports,
    ) -> anyhow::Result<Option<(&'static str, Vec<Row>)>> {
        let kind = self.kind(file);
        if kind == FileKind::Catalog {
            anyhow::ensure!(
                self.data == DataArgs::default() && self.catalog.is_none(),
                "this is read as a catalogue, but a flag is for a log or pairs: give --as"
            );
            return Ok(None);
        }
        let name = if kind == FileKind::Log { "log" } else { "pairs" };
        let rows = self.data_rows(kind, file, reports);
        let rows = if self.kind.is_some() {
            rows
        } else {
            rows.with_context(|| format!("read with --as {name}"))
        };
        Ok(Some((name, rows?)))
    }

    fn kind(&self, file: &Path) -> FileKind {
        // A stream can be read only once.
        let can_guess = file.is_file() || file.is_dir();
        let guess = || {
            if can_guess {
                FileKind::guess(file, &self.reading.options())
            } else {
                FileKind::Catalog
            }
        };
        #[cfg(feature = "text")]
        let is_text = self.tokenizer.is_some();
        #[cfg(not(feature = "text"))]
        let is_text = false;
        let is_catalog = is_text || self.reading.is_for_catalog();
        match self.kind.or(self.data.kind()) {
            Some(kind) => kind,
            None if self.catalog.is_none() && is_catalog => FileKind::Catalog,
            None => match guess() {
                FileKind::Catalog if self.catalog.is_some() || self.data.has_columns() => {
                    FileKind::Log
                }
                kind => kind,
            },
        }
    }

    fn data_rows(
        &self,
        kind: FileKind,
        file: &Path,
        reports: &mut Reports,
    ) -> anyhow::Result<Vec<Row>> {
        anyhow::ensure!(
            self.data.kind().is_none_or(|own| own == kind),
            "a flag is for another kind of file"
        );
        anyhow::ensure!(
            self.catalog.is_some() || !self.reading.is_for_catalog(),
            "a flag is for a catalogue: give one with --catalog"
        );
        let (index, options) = match &self.catalog {
            None => (None, self.reading.options()),
            Some(path) => {
                let built = || anyhow::Ok(Index::build(&self.catalog(path, reports)?)?);
                (
                    Some(reading::as_index(path)?.map_or_else(built, Ok)?),
                    self.reading.text.options(),
                )
            }
        };
        let items = index.as_ref().map(|index| index.items().clone());
        let count_unknown = |names: &mut dyn Iterator<Item = &str>| {
            let Some(items) = &items else { return };
            let mut unknown = names.filter(|name| items.find(name).is_none());
            if let Some(first) = unknown.next() {
                eprintln!(
                    "warning: the catalogue lacks the item {first:?} ({} such in all)",
                    1 + unknown.count()
                );
            }
        };
        if kind == FileKind::Pairs {
            #[cfg(not(feature = "checkpoints"))]
            anyhow::bail!("pairs need burn-static's `checkpoints` feature");
            #[cfg(feature = "checkpoints")]
            {
                use burn_static::text::Tokenizer;
                let given = self.tokenizer.as_ref().map(Tokenizer::open).transpose()?;
                let answers = index.map(|index| match given {
                    Some(given) if index.label("tokenizer").is_none() => {
                        crate::cli::model::answered_by(&given.label(index), Some(&given))
                    }
                    given => crate::cli::model::answered_by(
                        &index,
                        given.or_else(|| Tokenizer::of(&index).ok()).as_ref(),
                    ),
                });
                let pairs =
                    self.data.pairs(file, None, options, answers.unwrap_or_default(), reports)?;
                count_unknown(&mut pairs.iter().map(|(_, item)| item));
                let pair = |((query, item), messages): (_, Option<_>)| match messages {
                    Some(messages) => row([("messages", json!(messages)), ("item", json!(item))]),
                    None => row([("query", json!(query)), ("item", json!(item))]),
                };
                return Ok(pairs.iter().zip(pairs.messages()).take(ROWS_SHOWN).map(pair).collect());
            }
        }
        let log = self.data.interactions(file, options, items.as_ref(), reports)?;
        count_unknown(&mut log.sequences().flatten());
        let user = |items: Vec<&str>| {
            row([
                ("length", json!(items.len())),
                ("items", json!(items[..items.len().min(ITEMS_SHOWN)])),
            ])
        };
        Ok(log.sequences().take(ROWS_SHOWN).map(Vec::from_iter).map(user).collect())
    }
}
