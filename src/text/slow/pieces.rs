//! A SentencePiece model's file. The numbers of the fields are those of
//! `sentencepiece_model.proto`.

use std::{collections::HashSet, path::PathBuf};

use prost::Message;
use tokenizers::normalizers::Precompiled;

use super::{MAX_BYTES, added::Added, charsmap, steps::SPACE};
use crate::{
    Error,
    table::excerpt,
    text::settings::{damaged, read_up_to},
};

/// Finding the merges takes time with the square of this. Trained pieces have up to 16 characters.
const MAX_PIECE_BYTES: usize = 256;

#[derive(Message)]
struct ModelProto {
    #[prost(message, repeated, tag = "1")]
    pieces: Vec<Piece>,
    #[prost(message, optional, tag = "2")]
    trainer: Option<TrainerSpec>,
    #[prost(message, optional, tag = "3")]
    normalizer: Option<NormalizerSpec>,
}

#[derive(Message)]
pub(super) struct Piece {
    #[prost(string, tag = "1")]
    pub text: String,
    #[prost(float, tag = "2")]
    pub score: f32,
    #[prost(int32, optional, tag = "3")]
    kind: Option<i32>,
}

#[derive(Message)]
struct TrainerSpec {
    #[prost(int32, optional, tag = "3")]
    model_type: Option<i32>,
    #[prost(bool, tag = "24")]
    treat_whitespace_as_suffix: bool,
    #[prost(bool, tag = "35")]
    byte_fallback: bool,
}

#[derive(Message)]
struct NormalizerSpec {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(bytes = "vec", tag = "2")]
    precompiled_charsmap: Vec<u8>,
    #[prost(bool, optional, tag = "3")]
    add_dummy_prefix: Option<bool>,
    #[prost(bool, optional, tag = "4")]
    remove_extra_whitespaces: Option<bool>,
    #[prost(bool, optional, tag = "5")]
    escape_whitespaces: Option<bool>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Normal,
    Unknown,
    UserDefined,
    Unused,
    /// A control piece or a byte, which no text spells.
    Hidden,
}

impl Piece {
    pub fn role(&self) -> Kind {
        match self.kind {
            Some(2) => Kind::Unknown,
            Some(3 | 6) => Kind::Hidden,
            Some(4) => Kind::UserDefined,
            Some(5) => Kind::Unused,
            _ => Kind::Normal,
        }
    }
}

pub(super) struct Pieces {
    pub path: PathBuf,
    pub all: Vec<Piece>,
    pub unknown: usize,
    /// Whether the model is BPE rather than Unigram.
    pub is_bpe: bool,
    pub byte_fallback: bool,
    pub charsmap: Option<Precompiled>,
    /// Whether the map is one of those that SentencePiece makes from Unicode's NFKC.
    pub is_nfkc: bool,
    pub add_dummy_prefix: bool,
    pub remove_extra_whitespaces: bool,
}

impl Pieces {
    pub fn read(path: PathBuf) -> Result<Self, Error> {
        let bytes = read_up_to(&path, MAX_BYTES)?;
        Self::parse(&bytes, path.clone()).map_err(|reason| damaged(path, reason))
    }

    fn parse(bytes: &[u8], path: PathBuf) -> Result<Self, String> {
        let other = "it is damaged, or is no SentencePiece model";
        let model = ModelProto::decode(bytes).map_err(|error| format!("{other} ({error})"))?;
        // These come last, so a file that was cut between two pieces lacks them.
        let (Some(trainer), Some(normalizer)) = (model.trainer, model.normalizer) else {
            return Err(format!("{other} (it ends before its settings)"));
        };
        let unsupported = [
            (
                !matches!(trainer.model_type, None | Some(1 | 2)),
                "a `model_type` of words or characters",
            ),
            (trainer.treat_whitespace_as_suffix, "`treat_whitespace_as_suffix`"),
            (normalizer.escape_whitespaces == Some(false), "`escape_whitespaces` off"),
        ];
        if let Some((_, setting)) = unsupported.into_iter().find(|&(is_set, _)| is_set) {
            return Err(format!("it has {setting}, which is not supported"));
        }
        check(&model.pieces)?;
        let unknown = model.pieces.iter().position(|piece| piece.role() == Kind::Unknown);
        Ok(Self {
            path,
            unknown: unknown.ok_or("it has no piece for unknown text")?,
            all: model.pieces,
            is_bpe: trainer.model_type == Some(2),
            byte_fallback: trainer.byte_fallback,
            charsmap: charsmap::parse(&normalizer.precompiled_charsmap)?,
            is_nfkc: normalizer.name.contains("nfkc"),
            add_dummy_prefix: normalizer.add_dummy_prefix != Some(false),
            remove_extra_whitespaces: normalizer.remove_extra_whitespaces != Some(false),
        })
    }

    pub fn texts(&self) -> Vec<String> {
        self.all.iter().map(|piece| piece.text.clone()).collect()
    }

    /// mT5's `<extra_id_0>` may be an added token with the number of the piece `▁<extra_id_0>`.
    pub fn adopt(&mut self, added: &Added) {
        for (&id, token) in &added.tokens {
            if let Some(piece) = self.all.get_mut(id as usize)
                && piece.text.strip_prefix(SPACE) == Some(&token.content)
                && token.content.starts_with("<extra_id_")
            {
                piece.text.clone_from(&token.content);
            }
        }
    }
}

fn check(pieces: &[Piece]) -> Result<(), String> {
    let mut seen = HashSet::new();
    for (id, Piece { text, score, .. }) in pieces.iter().enumerate() {
        if !(1..=MAX_PIECE_BYTES).contains(&text.len()) {
            let got = text.len();
            return Err(format!(
                "piece {id} has {got} bytes, and must have 1 to {MAX_PIECE_BYTES}"
            ));
        }
        if !score.is_finite() {
            return Err(format!("piece {id} has the score {score}"));
        }
        if !seen.insert(text) {
            return Err(format!("it has the piece {} twice", excerpt(text)));
        }
    }
    Ok(())
}
