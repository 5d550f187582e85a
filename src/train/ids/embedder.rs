//! From the text of products to their embeddings.

use std::{fmt, io::Read, path::Path};

use burn::tensor::Device;
use rayon::prelude::*;

use super::{Codebooks, Embeddings, embeddings::TextModel};
use crate::{
    Error,
    catalog::{ReadOptions, descriptions},
    hub,
    models::{
        bert::{self, Bert, sentences::Recipe},
        transformer::{self, config::ConfigFile, loader::Origin, matrix::Precision},
    },
    table::Source,
    text::Tokenizer,
};

/// The tokens of one call of the model, unless a single text has more.
const TOKENS_PER_CALL: usize = 512;
/// So many texts are tokenised at once, and ordered by length so that a GPU pads little.
const TEXTS_PER_ROUND: usize = 1024;
/// A fixed text whose embedding identifies a model. Changing it would make every saved file of
/// codebooks reject its own model.
const PROBE: &str = "A red ceramic mug with 12 white spots";

/// A BERT model that turns texts into vectors. It uses the pooling and normalisation that its
/// checkpoint specifies for `sentence-transformers`.
///
/// ```no_run
/// use burn_static::{Backend, catalog::ReadOptions, train::{Embedder, Quantizer}};
///
/// let device = Backend::default().device()?;
/// let embedder = Embedder::open("sentence-transformers/all-MiniLM-L6-v2", &device)?;
/// let embeddings = embedder.read("products.csv", &ReadOptions::new(), |_, _| ())?;
/// let mut codebooks = Quantizer::new().fit(&embeddings, &device)?;
/// let catalog = codebooks.assign(&embeddings, &device)?.catalog;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
pub struct Embedder {
    bert: Bert,
    tokenizer: Tokenizer,
    recipe: Recipe,
    /// The columns that earlier items were embedded from.
    columns: Vec<String>,
}

impl Embedder {
    /// Opens the checkpoint in a folder, or `OWNER/MODEL[@REVISION]` on the Hugging Face hub.
    pub fn open(name_or_folder: impl AsRef<Path>, device: &Device) -> Result<Self, Error> {
        let (source, device) =
            (hub::Source::new(name_or_folder.as_ref())?, device.clone().without_autodiff());
        let file = ConfigFile::open(&source)?;
        let recipe = Recipe::read(&source)?;
        let bert = bert::load(&file, Origin::Files(&source, &device, Precision::F32))?;
        let tokenizer = Tokenizer::from_source(&source, Some(true))?;
        let (tokens, vocab_size) = (tokenizer.vocab_size(), bert.stack.embeddings.tokens.dims()[0]);
        if tokens > vocab_size {
            let message = format!(
                "token {token} is outside the model's vocabulary of {vocab_size}",
                token = tokens as u32 - 1
            );
            return Err(Error::mismatch(message));
        }
        Ok(Self { bert, tokenizer, recipe, columns: Vec::new() })
    }

    /// Makes the embedder read the same columns that the items of `codebooks` were embedded from,
    /// if a file has those columns.
    #[must_use]
    pub fn continuing(self, codebooks: &Codebooks) -> Self {
        let columns = codebooks.text_model.as_ref().map(|model| model.columns.clone());
        Self { columns: columns.unwrap_or_default(), ..self }
    }

    /// The length of each embedding.
    pub fn dimensions(&self) -> usize {
        self.bert.stack.embeddings.tokens.dims()[1]
    }

    /// Embeds `texts`, and returns their vectors concatenated. A text is truncated at the
    /// checkpoint's token limit.
    pub fn embed(&self, texts: &[impl AsRef<str> + Sync]) -> Result<Vec<f32>, Error> {
        self.embed_all(texts, |_, _| ())
    }

    /// Reads a file of products, and embeds the columns that describe them, or the columns that
    /// [`ReadOptions::id_columns`] names. `progress` is called with the number of items done and
    /// the total.
    pub fn read(
        &self,
        path: impl AsRef<Path>,
        options: &ReadOptions,
        progress: impl FnMut(usize, usize),
    ) -> Result<Embeddings, Error> {
        self.read_source(Source::open(path.as_ref())?, options, progress)
    }

    /// Reads and embeds products from a stream, as `read` does from a file. `name` identifies the
    /// stream in messages, and its extension gives the format.
    pub fn read_from(
        &self,
        reader: impl Read,
        name: &str,
        options: &ReadOptions,
        progress: impl FnMut(usize, usize),
    ) -> Result<Embeddings, Error> {
        self.read_source(Source::new(reader, name)?, options, progress)
    }

    fn read_source(
        &self,
        source: Source,
        options: &ReadOptions,
        progress: impl FnMut(usize, usize),
    ) -> Result<Embeddings, Error> {
        let (read, columns) = descriptions::read(source, options, &self.columns)?;
        let (values, is_numbered) =
            (self.embed_all(&Vec::from_iter(read.ids.iter()), progress)?, read.is_numbered());
        let (name, probe) = (self.tokenizer.name().into(), self.embed(&[PROBE])?);
        let (warnings, report) = read.table.finish();
        Ok(Embeddings {
            items: read.items,
            is_numbered,
            text_model: Some(TextModel { name, columns, probe }),
            report: Some(report),
            values,
            warnings,
        })
    }

    fn embed_all(
        &self,
        texts: &[impl AsRef<str> + Sync],
        mut progress: impl FnMut(usize, usize),
    ) -> Result<Vec<f32>, Error> {
        let mut values = Vec::with_capacity(texts.len() * self.dimensions());
        for round in texts.chunks(TEXTS_PER_ROUND) {
            let tokens = round.par_iter().map(|text| self.tokens(text.as_ref()));
            values.extend(self.embed_tokens(&tokens.collect::<Result<Vec<_>, _>>()?)?.concat());
            progress(values.len() / self.dimensions(), texts.len());
        }
        if !values.iter().all(|value| value.is_finite()) {
            return Err(Error::device("an embedding is NaN or infinite"));
        }
        Ok(values)
    }

    fn tokens(&self, text: &str) -> Result<Vec<u32>, Error> {
        let text = format!("{}{text}", self.recipe.prompt);
        let text = if self.recipe.lowers_case { text.to_lowercase() } else { text };
        let limit = self.recipe.max_tokens.unwrap_or(usize::MAX).min(self.bert.positions);
        let tokens = self.tokenizer.encode_text_cut(&text, limit)?;
        match (1..=self.bert.positions).contains(&tokens.len()) {
            true => Ok(tokens),
            false => Err(Error::limit(format!(
                "the input has {got} tokens, and must have from 1 to {limit}",
                got = tokens.len()
            ))),
        }
    }

    fn embed_tokens(&self, texts: &[Vec<u32>]) -> Result<Vec<Vec<f32>>, Error> {
        let mut order: Vec<_> = (0..texts.len()).collect();
        order.sort_by_key(|&at| std::cmp::Reverse(texts[at].len()));
        let (mut vectors, mut left) = (vec![Vec::new(); texts.len()], &order[..]);
        let width = self.dimensions();
        while let Some(&longest) = left.first() {
            let count = (TOKENS_PER_CALL / texts[longest].len()).clamp(1, left.len());
            let (chosen, later) = left.split_at(count);
            let sequences: Vec<_> = chosen.iter().map(|&at| &texts[at][..]).collect();
            let states = transformer::encode(&self.bert.stack, &sequences).try_into_vec_as::<f32>();
            let states = states.map_err(Error::device)?;
            let mut start = 0;
            for &at in chosen {
                let end = start + texts[at].len() * width;
                vectors[at] = self.recipe.pool(&states[start..end], width);
                start = end;
            }
            left = later;
        }
        Ok(vectors)
    }
}

impl fmt::Debug for Embedder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Embedder").field(&self.tokenizer.name()).finish()
    }
}
