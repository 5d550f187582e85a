//! BART's, GPT-2's and Qwen's tokenizers: `vocab.json` with `merges.txt`.

use std::{
    collections::{BTreeMap, HashSet},
    path::PathBuf,
};

use serde_json::{Map, Value, json};

use super::{
    MAX_BYTES, Pipeline, VOCAB_FILE,
    added::Added,
    class::{Class, Options},
    steps::{prefix_whole_text, replace, split},
};
use crate::{
    Error,
    table::excerpt,
    text::settings::{damaged, read_up_to},
};

/// Where Qwen cuts a text into words. Unlike GPT-2, it takes digits one by one.
const QWEN_WORDS: &str = concat!(
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|\p{N}",
    r"| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+",
);
/// A vocabulary may have a few fillers that no merge makes. More show that merges are missing.
const MAX_UNMADE: usize = 256;

/// The tokens, in the order of their numbers.
pub(super) fn read_vocab(path: PathBuf) -> Result<Vec<String>, Error> {
    let numbered = serde_json::from_slice::<BTreeMap<String, u32>>(&read_up_to(&path, MAX_BYTES)?);
    let numbered = numbered.map_err(|error| damaged(path.clone(), error.to_string()))?;
    let mut tokens: Vec<_> = numbered.into_iter().map(|(token, id)| (id, token)).collect();
    tokens.sort_unstable();
    if let Some((due, (id, token))) = (0..).zip(&tokens).find(|(due, (id, _))| id != due) {
        let reason = format!("{} has the number {id}, where {due} is next", excerpt(token));
        return Err(damaged(path, reason));
    }
    if tokens.is_empty() {
        return Err(damaged(path, "it has no tokens"));
    }
    Ok(tokens.into_iter().map(|(_, token)| token).collect())
}

pub(super) fn pipeline(
    vocab: &[String],
    merges: PathBuf,
    added: &Added,
    options: &Options,
) -> Result<Pipeline, Error> {
    let text = String::from_utf8(read_up_to(&merges, MAX_BYTES)?);
    let text = text.map_err(|error| damaged(merges.clone(), error.to_string()))?;
    let merges =
        parse_merges(&text, vocab, added, options.class).map_err(|why| damaged(merges, why))?;

    let is_qwen = options.class == Class::Qwen2;
    let has_prefix = !is_qwen && options.flag("add_prefix_space", false)?;
    let (mut normalizers, mut pre_tokenizers) = (Vec::new(), Vec::new());
    if is_qwen {
        normalizers.push(json!({"type": "NFC"}));
        pre_tokenizers.push(split(QWEN_WORDS, "Isolated"));
    }
    // `ByteLevel` would put its own prefix after every added token too.
    if has_prefix {
        normalizers.extend(prefix_whole_text(" ", added));
        normalizers.extend((options.class == Class::Bart).then(|| replace(r"\A (?=\s)", "")));
    }
    let bytes = json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": false,
        "use_regex": !is_qwen});
    pre_tokenizers.push(bytes.clone());

    // Without an unknown token, a byte that the vocabulary lacks would be dropped in silence.
    let unknown = added.role("unk_token", options).map_or("<unk>", |(token, _)| token);
    let vocab: Map<_, _> = vocab.iter().cloned().zip((0..).map(Value::from)).collect();
    let model = json!({"type": "BPE", "vocab": vocab, "merges": merges, "unk_token": unknown});
    Ok(Pipeline {
        normalizers,
        pre_tokenizers,
        model,
        decoder: bytes,
        normalizes_whole: has_prefix,
    })
}

fn parse_merges<'a>(
    text: &'a str,
    vocab: &[String],
    added: &Added,
    class: Class,
) -> Result<Vec<[&'a str; 2]>, String> {
    if text.is_empty() {
        return Err("it is empty".into());
    }
    // Python reads a lone carriage return as a line break too.
    let line_end = if text.contains('\n') { '\n' } else { '\r' };
    let mut lines: Vec<_> = (1..).zip(text.split(line_end)).collect();
    // All but Qwen drop the first line and what follows the last line break, whatever they hold.
    if class != Class::Qwen2 {
        lines.pop();
    }
    let has_header = class != Class::Qwen2 || text.starts_with("#version:");

    let known: HashSet<_> = vocab.iter().map(String::as_str).collect();
    let (mut merges, mut made) = (Vec::new(), HashSet::new());
    for (number, line) in lines.into_iter().skip(has_header.into()) {
        let (left, right) = match Vec::from_iter(line.split_whitespace().take(3))[..] {
            [] => continue,
            [left, right] => (left, right),
            _ => return Err(format!("line {number} is {}, and not two tokens", excerpt(line))),
        };
        let joined = [left, right].concat();
        if let Some(token) = [left, right, &joined].into_iter().find(|it| !known.contains(it)) {
            return Err(format!(
                "line {number} needs {}, which {VOCAB_FILE} lacks",
                excerpt(token)
            ));
        }
        made.insert(joined);
        merges.push([left, right]);
    }
    let is_unmade = |(id, token): &(u32, &String)| {
        token.chars().count() > 1 && !made.contains(*token) && !added.tokens.contains_key(id)
    };
    match (0..).zip(vocab).filter(is_unmade).count() {
        0..=MAX_UNMADE => Ok(merges),
        count => Err(format!("it is cut short: no merge makes {count} tokens of {VOCAB_FILE}")),
    }
}
