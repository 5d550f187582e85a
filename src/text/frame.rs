//! The tokens that a tokenizer puts before and after every text.
//!
//! Some classes of `transformers` 4 take them from their settings, whatever `tokenizer.json` says.

use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokenizers::{PostProcessorWrapper, Result, Tokenizer};

use super::{added, settings::content, tokenizer::PROBE};

/// The setting that records the frame that the fingerprint was computed with. A saved copy's
/// `tokenizer.json` may have another frame.
pub(super) const FIRST_FRAME: &str = "fingerprint_frame";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Frame {
    pub start: Vec<u32>,
    pub end: Vec<u32>,
}

impl Frame {
    pub fn of(tokenizer: &Tokenizer) -> Result<Self> {
        let probe = tokenizer.encode_fast(PROBE, true)?;
        let (ids, is_added) = (probe.get_ids(), probe.get_special_tokens_mask());
        let start = is_added.iter().take_while(|&&added| added == 1).count();
        let end = is_added[start..].iter().rev().take_while(|&&added| added == 1).count();
        Ok(Self { start: ids[..start].into(), end: ids[ids.len() - end..].into() })
    }
}

/// Follows `add_bos_token` and `add_eos_token` where the class in `settings` does. `roles` is
/// `special_tokens_map.json`.
pub(super) fn follow_settings(
    tokenizer: &mut Tokenizer,
    settings: &Value,
    roles: &Value,
) -> Result<()> {
    let class = settings["tokenizer_class"].as_str().unwrap_or_default();
    let starts_by_default = match class.trim_end_matches("Fast").trim_end_matches("Tokenizer") {
        "Llama" | "CodeLlama" | "Gemma" | "Cohere" => true,
        "GPTNeoX" => false,
        _ => return Ok(()),
    };
    // Version 5 saves a `backend` and neither switch, as its file already has the right tokens.
    let switches = ["add_bos_token", "add_eos_token"];
    if settings.get("backend").is_some() && switches.iter().all(|it| settings.get(it).is_none()) {
        return Ok(());
    }
    let token = |switch: &str, default: bool, role: &str, usual: &'static str| -> Result<_> {
        if !settings.get(switch).map_or(default, |on| on == true) {
            return Ok(None);
        }
        let name = settings.get(role).or(roles.get(role)).map_or(Some(usual), content);
        let known = name.and_then(|name| Some((name, tokenizer.token_to_id(name)?)));
        Ok(Some(known.ok_or(format!("{switch} is on, but it has no {role}"))?))
    };
    let start = token(switches[0], starts_by_default, "bos_token", "<s>")?;
    let end = token(switches[1], false, "eos_token", "</s>")?;
    let [start_ids, end_ids] = [start, end].map(|token| Vec::from_iter(token.map(|(_, id)| id)));
    if Frame::of(tokenizer)? != (Frame { start: start_ids, end: end_ids }) {
        let processor: PostProcessorWrapper = serde_json::from_value(added::frame(start, end))?;
        tokenizer.with_post_processor(Some(processor));
    }
    Ok(())
}
