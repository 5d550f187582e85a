//! From a file of texts to a catalogue of their tokens.

use std::{collections::HashMap, path::Path};

use rayon::prelude::*;

use super::Tokenizer;
use crate::{
    Error,
    catalog::{Catalog, Items, MAX_ID_LENGTH, ReadOptions, TextCatalog},
};

/// A report of the items whose text lost information when it was tokenised. These items stay in the
/// catalogue under their own names, but a model cannot spell them, or cannot tell them apart.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TextReport {
    /// The items whose ID has the unknown token.
    pub with_unknown: Vec<u32>,
    /// The groups of items that share an ID although their texts differ.
    pub collapsed: Vec<Vec<u32>>,
}

impl Tokenizer {
    /// Reads and tokenises a catalogue with a title on each line, or with a column of titles or of
    /// Semantic ID tokens, which [`ReadOptions::id_columns`] can choose. Each ID is what
    /// [`encode_id`](Self::encode_id) gives. Call [`label`](Self::label) on the index that you
    /// build from the catalogue.
    ///
    /// If the tokenizer's model was trained on numeric codes, this reads the catalogue's codes and
    /// spells them as tags.
    pub fn read_catalog(
        &self,
        path: impl AsRef<Path>,
        options: &ReadOptions,
    ) -> Result<(Catalog, TextReport), Error> {
        self.encode_catalog(self.read_texts(path.as_ref(), options)?)
    }

    pub(super) fn read_texts(
        &self,
        path: &Path,
        options: &ReadOptions,
    ) -> Result<TextCatalog, Error> {
        Ok(match self.codes_as_tags {
            true => TextCatalog::read_preferring_codes(path, options)?,
            false => TextCatalog::read_source(crate::table::Source::open(path)?, options)?,
        })
    }

    pub(super) fn encode_catalog(&self, read: TextCatalog) -> Result<(Catalog, TextReport), Error> {
        self.check_end_token()?;
        let texts: Vec<_> = read.texts().collect();
        let ids: Vec<_> = texts.par_iter().map(|text| self.encode_id(text)).collect();
        let checked = (0..).zip(ids).map(|(item, id)| match id? {
            id if (1..=MAX_ID_LENGTH).contains(&id.len()) => Ok(id),
            id => {
                let name = read.items().name(item).unwrap_or_default();
                let (name, got) = (String::from_iter(name.chars().take(60)), id.len());
let message = format!("the text of item {name:?} has {got} tokens, and must have from 1 to {MAX_ID_LENGTH}");
                Err(Error::limit(message))
            }
        });
        let ids = checked.collect::<Result<Vec<_>, _>>()?;
        let report = TextReport::new(&texts, &ids, self.token("<unk>"));
        Ok((read.into_catalog(ids)?, report))
    }
}

impl TextReport {
    /// The losses in words, for the command line and the Python package.
    #[doc(hidden)]
    pub fn warnings(&self, items: &Items) -> Vec<String> {
        /// The most items that a warning names.
        const EXAMPLES: usize = 3;

        let examples = |all: &[u32]| {
            let names = all.iter().take(EXAMPLES).filter_map(|&item| items.name(item));
            names.map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
        };
        let mut warnings = Vec::new();
        if let count @ 1.. = self.with_unknown.len() {
            let (total, examples) = (items.len(), examples(&self.with_unknown));
            warnings.push(format!(
                "{count} of {total} items have an unknown token, such as {examples}"
            ));
        }
        if let Some(first) = self.collapsed.first() {
            let count: usize = self.collapsed.iter().map(Vec::len).sum();
            let examples = examples(first);
            warnings.push(format!(
                "{count} items share their ID with another text, such as {examples}"
            ));
        }
        warnings
    }

    fn new(texts: &[&str], ids: &[Vec<u32>], unknown: Option<u32>) -> Self {
        let mut report = Self::default();
        let (mut first_with, mut shared) = (HashMap::new(), HashMap::<u32, Vec<u32>>::new());
        for (item, id) in (0..).zip(ids) {
            if unknown.is_some_and(|unknown| id.contains(&unknown)) {
                report.with_unknown.push(item);
            }
            let first = *first_with.entry(id).or_insert(item);
            if first != item {
                shared.entry(first).or_insert_with(|| vec![first]).push(item);
            }
        }
        let text = |item: u32| texts[item as usize];
        let differs = |group: &Vec<u32>| group.iter().any(|&item| text(item) != text(group[0]));
        report.collapsed = shared.into_values().filter(differs).collect();
        report.collapsed.sort_unstable();
        report
    }
}
