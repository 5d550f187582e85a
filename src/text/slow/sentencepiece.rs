//! T5's and Llama's tokenizers, which run SentencePiece on each part between added tokens.

use std::collections::HashSet;

use serde_json::{Map, Value, json};

use super::{
    Pipeline,
    added::Added,
    class::Options,
    pieces::{Kind, Pieces},
    steps::{SPACE, any_of, prefix_whole_text, prepend, replace, split},
};
use crate::{Error, table::excerpt, text::settings::damaged};

/// A noncharacter, which no text should have.
const MARK: char = '\u{fdd1}';

pub(super) fn pipeline(
    pieces: &Pieces,
    added: &Added,
    options: &Options,
) -> Result<Pipeline, Error> {
    check_supported(pieces, added)?;
    let is_legacy = options.is_legacy()?;
    let has_prefix = match is_legacy {
        true => pieces.add_dummy_prefix,
        false => options.flag("add_prefix_space", true)?,
    };
    let (mut normalizers, mut normalizes_whole) = (Vec::new(), false);
    let mut pre_tokenizers = vec![spaces("never")];
    if is_legacy {
        // Each part is a text of its own, with its own prefix. One of nothing but space has none.
        normalizers.extend(characters(pieces));
        if pieces.remove_extra_whitespaces {
            normalizers.extend([replace(" {2,}", " "), replace(r"\A ", ""), trim_end()]);
        }
        normalizers.extend(has_prefix.then(|| prepend(SPACE)));
    } else if pieces.remove_extra_whitespaces {
        // The first part gets the prefix, and another only if it starts with a plain space. Only
        // `Metaspace` knows the first, so a part without that space is marked until it has run. It
        // is then `▁M▁text` if it is the first, and otherwise `M▁text`.
        normalizers.extend([replace(SPACE, " "), prepend(&format!("{MARK} "))]);
        normalizers.push(replace(&format!(r"\A{MARK}  "), " "));
        normalizers.extend(characters(pieces));
        normalizers.extend([replace(" {2,}", " "), trim_end()]);
        pre_tokenizers = vec![
            spaces(if has_prefix { "first" } else { "never" }),
            split(&format!(r"\A{SPACE}{MARK}|\A{MARK}{SPACE}?"), "Removed"),
        ];
    } else {
        // The prefix is a token even before an added token, unless that is a special one.
        normalizes_whole = true;
        normalizers.push(replace(SPACE, " "));
        normalizers.extend(characters(pieces));
        if has_prefix {
            normalizers.extend(prefix_whole_text(SPACE, added));
        }
        normalizers.push(replace(&format!(r"\A[ {SPACE}](?={})", any_of(&added.named)), ""));
    }
    // The name of a byte's piece is plain text. Its low score sees to that only if `<` has a piece.
    if !pieces.is_bpe && pieces.byte_fallback && pieces.all.iter().all(|piece| piece.text != "<") {
        pre_tokenizers.push(split("<(?=0x[0-9A-F]{2}>)", "MergedWithPrevious"));
    }
    let decoders = json!([
        {"type": "Replace", "pattern": {"String": SPACE}, "content": " "},
        {"type": "ByteFallback"},
        {"type": "Fuse"},
        {"type": "Strip", "content": " ", "start": u8::from(has_prefix), "stop": 0},
    ]);
    Ok(Pipeline {
        normalizers,
        pre_tokenizers,
        model: if pieces.is_bpe { bpe(pieces) } else { unigram(pieces) },
        decoder: json!({"type": "Sequence", "decoders": decoders}),
        normalizes_whole,
    })
}

fn spaces(prepend_scheme: &str) -> Value {
    json!({"type": "Metaspace", "replacement": SPACE, "split": false,
        "prepend_scheme": prepend_scheme})
}

fn trim_end() -> Value {
    replace(&format!(r"[ {SPACE}]+\z"), "")
}

/// The model's replacements. `Precompiled` finds no rule for a letter with two marks, or for a
/// long pair such as the parts of a Korean syllable, so NFC composes those.
fn characters(pieces: &Pieces) -> Vec<Value> {
    match &pieces.charsmap {
        Some(map) if pieces.is_nfkc => {
            vec![json!({"type": "NFC"}), json!(map), json!({"type": "NFC"})]
        }
        Some(map) => vec![json!(map)],
        None => Vec::new(),
    }
}

/// SentencePiece finds a user's symbols before it normalises or merges, and splits an unused piece
/// again after merging. `tokenizers` can do neither.
fn check_supported(pieces: &Pieces, added: &Added) -> Result<(), Error> {
    let is_changed = |text: &str| {
        let text = text.replace(SPACE, " ");
        pieces.charsmap.as_ref().is_some_and(|map| map.normalize_string(&text) != text)
    };
    for (id, piece) in (0..).zip(&pieces.all) {
        let kind = match piece.role() {
            _ if added.tokens.contains_key(&id) => continue,
            Kind::UserDefined if pieces.is_bpe || is_changed(&piece.text) => "user-defined",
            Kind::Unused if pieces.is_bpe => "unused",
            _ => continue,
        };
        let reason = format!("its {kind} piece {} is not supported", excerpt(&piece.text));
        return Err(damaged(pieces.path.clone(), reason));
    }
    Ok(())
}

fn unigram(pieces: &Pieces) -> Value {
    let lowest = pieces.all.iter().map(|piece| f64::from(piece.score)).fold(-1.0, f64::min);
    let mut vocab = Vec::new();
    for piece in &pieces.all {
        let score = match piece.role() {
            Kind::Normal => f64::from(piece.score),
            Kind::UserDefined => 0.0,
            // `tokenizers` looks for every piece in the text, so this one must lose to its letters.
            _ => lowest * (piece.text.len() + 1) as f64,
        };
        vocab.push(json!([piece.text, score]));
    }
    json!({"type": "Unigram", "vocab": vocab, "unk_id": pieces.unknown,
        "byte_fallback": pieces.byte_fallback})
}

/// SentencePiece has no list of merges: it joins the neighbours that make the best piece.
fn bpe(pieces: &Pieces) -> Value {
    let normal = || pieces.all.iter().filter(|piece| piece.role() == Kind::Normal);
    let known: HashSet<_> = normal().map(|piece| piece.text.as_str()).collect();
    let mut merges = Vec::new();
    for piece in normal() {
        for (at, _) in piece.text.char_indices().skip(1) {
            let (left, right) = piece.text.split_at(at);
            if known.contains(left) && known.contains(right) {
                merges.push((piece.score, left, right));
            }
        }
    }
    // Of equal scores the leftmost wins, so a run of spaces grows from its start.
    merges.sort_by(|a, b| b.0.total_cmp(&a.0).then(b.1.len().cmp(&a.1.len())));
    let merges: Vec<_> = merges.into_iter().map(|(_, left, right)| [left, right]).collect();
    let vocab: Map<_, _> = pieces.texts().into_iter().zip((0..).map(Value::from)).collect();
    json!({"type": "BPE", "vocab": vocab, "merges": merges, "fuse_unk": true,
        "unk_token": pieces.all[pieces.unknown].text, "byte_fallback": pieces.byte_fallback})
}
