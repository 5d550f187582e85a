//! A tokenizer that knows no text.

use serde_json::json;

use super::{Tokenizer, added, settings::Settings};

impl Tokenizer {
    /// Creates the tokenizer of a T5 that reads and writes only Semantic IDs, as TIGER's does. It
    /// has `<pad>`, `</s>` and `<unk>`, and gets its tags from `with_codes_of`. Spaces and commas
    /// give no token.
    pub fn for_tags() -> Self {
        let special = ["<pad>", "</s>", "<unk>"];
        let added = (0..).zip(special).map(|(id, content)| {
            json!({"id": id, "content": content, "special": true, "normalized": false,
                "single_word": false, "lstrip": false, "rstrip": false})
        });
        let file = json!({
            "version": "1.0",
            "added_tokens": Vec::from_iter(added),
            "pre_tokenizer": {"type": "Split", "pattern": {"Regex": r"[\s,]+"},
                "behavior": "Removed", "invert": false},
            "post_processor": added::frame(None, Some(("</s>", 1))),
            "model": {"type": "WordLevel", "unk_token": "<unk>",
                "vocab": {"<pad>": 0, "</s>": 1, "<unk>": 2}},
        });
        Self::parse(file.to_string().into_bytes(), "a new model", Settings::default())
            .expect("the file is constant, and valid")
    }
}
