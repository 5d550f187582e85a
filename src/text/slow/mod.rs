//! A `tokenizer.json` made of the files of a slow tokenizer.
//!
//! It gives the tokens of the slow classes of `transformers` 4. These cut a text at its added
//! tokens, and hand each part to SentencePiece or to a byte-level BPE. The library's own
//! conversion differs from them, mostly in the space around added tokens.

mod added;
mod byte_level;
mod charsmap;
mod class;
mod pieces;
mod sentencepiece;
mod steps;
mod twin;

use serde_json::{Value, json};

use super::{added::frame, settings::Settings, tokenizer::FILE};
use crate::{
    Error,
    hub::{Source, VOCABULARIES},
};
use added::Added;
use class::{Class, Options};
use pieces::Pieces;

const T5_FILE: &str = "spiece.model";
const LLAMA_FILE: &str = "tokenizer.model";
const VOCAB_FILE: &str = "vocab.json";
const MERGES_FILE: &str = "merges.txt";
/// The limit on each file of a vocabulary. The largest in use, mT5's, has 4 MiB.
const MAX_BYTES: u64 = 16 << 20;

/// The file that holds the vocabulary of a checkpoint's slow tokenizer, if it has one.
pub(super) fn slow_file(source: &Source) -> Result<Option<&'static str>, Error> {
    for file in VOCABULARIES.into_iter().filter(|&file| file != FILE) {
        if source.find(file)?.is_some() {
            return Ok(Some(file));
        }
    }
    Ok(None)
}

/// A slow tokenizer as a `tokenizer.json`.
pub(super) struct Converted {
    pub file: Vec<u8>,
    /// T5 adds no end token to a text that ends in one, which the file cannot say.
    pub ends_once: bool,
}

/// The parts of a `tokenizer.json` that depend on the kind of vocabulary.
struct Pipeline {
    normalizers: Vec<Value>,
    pre_tokenizers: Vec<Value>,
    model: Value,
    decoder: Value,
    /// Whether the normalisers see the whole text, and not each part between added tokens.
    normalizes_whole: bool,
}

/// `found` is the [`slow_file`].
pub(super) fn convert(source: &Source, found: &str) -> Result<Converted, Error> {
    let options = Options::read(&Settings::new(source), source.name(), found)?;
    let path = source.require(options.class.file())?;
    let (pipeline, added) = if matches!(options.class, Class::T5 | Class::Llama) {
        let mut pieces = Pieces::read(path)?;
        let added = Added::new(&options, &pieces.texts())?;
        pieces.adopt(&added);
        added.check(&options, &pieces.texts())?;
        (sentencepiece::pipeline(&pieces, &added, &options)?, added)
    } else {
        let vocab = byte_level::read_vocab(path)?;
        let added = Added::new(&options, &vocab)?;
        added.check(&options, &vocab)?;
        let merges = source.require(MERGES_FILE)?;
        (byte_level::pipeline(&vocab, merges, &added, &options)?, added)
    };
    let [start, end] = options.frame()?.map(|role| role.map(|role| added.role(role, &options)));
    let file = json!({
        "version": "1.0",
        "added_tokens": added.to_json(pipeline.normalizes_whole),
        "normalizer": {"type": "Sequence", "normalizers": pipeline.normalizers},
        "pre_tokenizer": {"type": "Sequence", "pretokenizers": pipeline.pre_tokenizers},
        "post_processor": frame(start.transpose()?, end.transpose()?),
        "decoder": pipeline.decoder,
        "model": pipeline.model,
    });
    Ok(Converted { file: file.to_string().into_bytes(), ends_once: options.class == Class::T5 })
}
