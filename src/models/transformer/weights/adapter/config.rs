//! `adapter_config.json`. A setting that is not known to be harmless is refused.

use std::{collections::BTreeMap, fmt, path::Path};

use serde::{Deserialize, Deserializer, de};
use serde_json::Value;
use tokenizers::utils::SysRegex;

use crate::{Error, hub::read, models::transformer::config::ConfigFile};

/// The accepted fields: those that are read here, those that only training reads, and those that
/// choose the layers to adapt, which the tensors' names say as well. PEFT ignores `fan_in_fan_out`
/// on these layers.
const KNOWN_FIELDS: [&str; 30] = [
    "alpha_pattern",
    "auto_mapping",
    "base_model_name_or_path",
    "bias",
    "ensure_weight_tying",
    "eva_config",
    "exclude_modules",
    "fan_in_fan_out",
    "inference_mode",
    "init_lora_weights",
    "init_weights",
    "layers_pattern",
    "layers_to_transform",
    "lora_alpha",
    "lora_bias",
    "lora_dropout",
    "megatron_core",
    "modules_to_save",
    "peft_type",
    "peft_version",
    "qalora_group_size",
    "r",
    "rank_pattern",
    "revision",
    "runtime_config",
    "target_modules",
    "task_type",
    "token_indices",
    "trainable_token_indices",
    "use_rslora",
];
/// The others, such as PiSSA, OLoRA and LoftQ, change the base model's weights too.
const PLAIN_STARTS: [&str; 4] = ["gaussian", "eva", "orthogonal", "nora"];
/// PEFT's default for both `r` and `lora_alpha`.
const DEFAULT: f64 = 8.0;
const MAX_PATTERNS: usize = 4096;

#[derive(Deserialize)]
pub(super) struct Config {
    r: Option<f64>,
    lora_alpha: Option<f64>,
    rank_pattern: Option<Patterns>,
    alpha_pattern: Option<Patterns>,
    use_rslora: Option<bool>,
    pub modules_to_save: Option<Vec<String>>,
    #[serde(alias = "token_indices")]
    pub trainable_token_indices: Option<Tokens>,
    /// It is saved since PEFT 0.18.
    pub peft_version: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a list of tokens, or one for each layer")]
pub(super) enum Tokens {
    OfEmbeddings(Vec<usize>),
    ByLayer(BTreeMap<String, Vec<usize>>),
}

/// Regular expressions on the end of a layer's name, each with its value, in the file's order.
struct Patterns(Vec<(SysRegex, f64)>);

impl Config {
    pub fn read(path: &Path) -> Result<Self, Error> {
        check(&ConfigFile::read(path)?)?;
        // From the text again, because a `Value` forgets the patterns' order.
        let bytes = read(path)?;
        let mut json = serde_json::Deserializer::from_slice(crate::hub::without_bom(&bytes));
        serde_path_to_error::deserialize(&mut json).map_err(|error| Error::malformed(path, error))
    }

    pub fn rank(&self, layer: &str) -> usize {
        first_match(self.rank_pattern.as_ref(), layer).or(self.r).unwrap_or(DEFAULT) as usize
    }

    /// The factor on the layer's `B A`.
    pub fn scale(&self, layer: &str) -> f32 {
        let alpha = first_match(self.alpha_pattern.as_ref(), layer).or(self.lora_alpha);
        let rank = self.rank(layer) as f64;
        let divisor = if self.use_rslora == Some(true) { rank.sqrt() } else { rank };
        (alpha.unwrap_or(DEFAULT) / divisor) as f32
    }

    /// Whether the layer is trained whole, as a copy that is tied to nothing.
    pub fn saves(&self, layer: &str) -> bool {
        self.modules_to_save.iter().flatten().any(|end| layer.ends_with(end))
    }

    /// The tokens whose rows of the layer are trained.
    pub fn tokens(&self, layer: &str) -> Option<&[usize]> {
        match self.trainable_token_indices.as_ref()? {
            Tokens::OfEmbeddings(tokens) => Some(tokens),
            Tokens::ByLayer(layers) => {
                let mut lists = layers.iter().filter(|(end, _)| layer.ends_with(*end));
                let (_, first) = lists.next()?;
                lists.all(|(_, other)| other == first).then_some(first)
            }
        }
    }
}

fn check(file: &ConfigFile) -> Result<(), Error> {
    let refuse = |field: &str, expected: &str| {
        let got = file.json[field].to_string();
        Err(file.malformed(format!("unsupported adapter: {field} is {got:.200}, {expected}")))
    };
    if !matches!(file.json["peft_type"].as_str(), Some("LORA" | "TRAINABLE_TOKENS")) {
        return refuse("peft_type", "expected LORA or TRAINABLE_TOKENS");
    }
    if !matches!(file.json["task_type"].as_str(), None | Some("CAUSAL_LM" | "SEQ_2_SEQ_LM")) {
        return refuse("task_type", "expected CAUSAL_LM or SEQ_2_SEQ_LM");
    }
    if file.json["init_lora_weights"].as_str().is_some_and(|start| !PLAIN_STARTS.contains(&start)) {
        return refuse("init_lora_weights", "which may need other weights than the base model's");
    }
    for (field, value) in file.json.as_object().into_iter().flatten() {
        let is_off = match value {
            Value::Null | Value::Bool(false) => true,
            Value::Array(items) => items.is_empty(),
            Value::Object(fields) => fields.is_empty(),
            _ => false,
        };
        if !is_off && !KNOWN_FIELDS.contains(&field.as_str()) {
            return refuse(field, "so merge it in Python, with `merge_and_unload`");
        }
    }
    Ok(())
}

fn first_match(patterns: Option<&Patterns>, layer: &str) -> Option<f64> {
    let mut patterns = patterns?.0.iter();
    patterns.find(|(pattern, _)| pattern.find_iter(layer).next().is_some()).map(|&(_, value)| value)
}

impl<'de> Deserialize<'de> for Patterns {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> de::Visitor<'de> for Patterns {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a number for each pattern")
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((pattern, value)) = map.next_entry::<String, f64>()? {
            if self.0.len() == MAX_PATTERNS {
                return Err(de::Error::custom(format!("it has over {MAX_PATTERNS} patterns")));
            }
            let regex = SysRegex::new(&format!(r"^(.*\.)?({pattern})$"))
                .map_err(|error| de::Error::custom(format!("{pattern:?}: {error}")))?;
            self.0.push((regex, value));
        }
        Ok(self)
    }
}
