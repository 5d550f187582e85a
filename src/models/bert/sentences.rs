//! How a checkpoint of `sentence-transformers` makes one vector of a text.

use std::path::{Component, Path};

use serde::Deserialize;
use serde_json::Value;

use crate::{Error, hub::Source, models::transformer::config::ConfigFile};

/// What stands before and after the encoder. Without `modules.json` it is the mean of the tokens'
/// vectors, as in that library.
#[derive(Default)]
pub(crate) struct Recipe {
    /// It goes before every text.
    pub prompt: String,
    pub lowers_case: bool,
    pub max_tokens: Option<usize>,
    pooling: Pooling,
    normalises: bool,
}

#[derive(Clone, Copy, Default)]
enum Pooling {
    First,
    Last,
    Max,
    #[default]
    Mean,
    /// The sum, over the square root of the number of tokens.
    RootMean,
}

/// Each mode's name, the flag that older files have for it, and what it is if it is supported.
const MODES: [(&str, &str, Option<Pooling>); 6] = [
    ("cls", "pooling_mode_cls_token", Some(Pooling::First)),
    ("lasttoken", "pooling_mode_lasttoken", Some(Pooling::Last)),
    ("max", "pooling_mode_max_tokens", Some(Pooling::Max)),
    ("mean", "pooling_mode_mean_tokens", Some(Pooling::Mean)),
    ("mean_sqrt_len_tokens", "pooling_mode_mean_sqrt_len_tokens", Some(Pooling::RootMean)),
    ("weightedmean", "pooling_mode_weightedmean_tokens", None),
];

/// An entry of `modules.json`.
#[derive(Deserialize)]
struct Module {
    path: String,
    #[serde(rename = "type")]
    class: String,
}

impl Recipe {
    pub fn read(source: &Source) -> Result<Self, Error> {
        let optional = |name| source.find(name)?.map(|path| ConfigFile::read(&path)).transpose();
        let json = |name| Ok::<_, Error>(optional(name)?.map_or(Value::Null, |it| it.json));
        let (own, general) =
            (json("sentence_bert_config.json")?, json("config_sentence_transformers.json")?);
        let output = &own["modality_config"]["text"]["method_output_name"];
        if own["transformer_task"].as_str().is_some_and(|task| task != "feature-extraction")
            || output.as_str().is_some_and(|output| output != "last_hidden_state")
        {
            let reason =
                "its transformer_task must be feature-extraction, of the last_hidden_state";
            return Err(Error::malformed(Path::new("sentence_bert_config.json"), reason));
        }
        let max_tokens = match own["max_seq_length"].as_u64() {
            None => json("tokenizer_config.json")?["model_max_length"].as_u64(),
            given => given,
        };
        let prompt = general["default_prompt_name"]
            .as_str()
            .and_then(|name| general["prompts"][name].as_str());
        let mut recipe = Self {
            prompt: prompt.unwrap_or_default().into(),
            lowers_case: own["do_lower_case"] == true,
            max_tokens: max_tokens.map(|tokens| tokens as usize),
            ..Self::default()
        };
        let Some(file) = optional("modules.json")? else { return Ok(recipe) };
        for (at, Module { path, class }) in file.parse::<Vec<Module>>()?.into_iter().enumerate() {
            let is_inside =
                Path::new(&path).components().all(|it| matches!(it, Component::Normal(_)));
            match (at, class.rsplit('.').next()) {
                (0, Some("Transformer")) if path.is_empty() => {}
                (1, Some("Pooling")) if is_inside => {
                    let file = ConfigFile::read(&source.require(&format!("{path}/config.json"))?)?;
                    if !recipe.prompt.is_empty() {
                        file.require("include_prompt", true)?;
                    }
                    recipe.pooling = Pooling::read(&file)?;
                }
                (2, Some("Normalize")) => recipe.normalises = true,
                _ => {
                    return Err(file.malformed(format!(
                        "it has {class} in {path:?}, and only a Transformer at the top, a Pooling \
                         and a Normalize are supported"
                    )));
                }
            }
        }
        Ok(recipe)
    }

    /// The vector of one text, from those of its tokens, which are `width` long.
    pub fn pool(&self, tokens: &[f32], width: usize) -> Vec<f32> {
        let (rows, count) = (tokens.chunks(width), (tokens.len() / width) as f32);
        let column = |at: usize| rows.clone().map(move |row| row[at]);
        let pooled = |at: usize| match self.pooling {
            Pooling::First => tokens[at],
            Pooling::Last => tokens[tokens.len() - width + at],
            Pooling::Max => column(at).fold(f32::NEG_INFINITY, f32::max),
            Pooling::Mean => column(at).sum::<f32>() / count,
            Pooling::RootMean => column(at).sum::<f32>() / count.sqrt(),
        };
        let mut vector: Vec<_> = (0..width).map(pooled).collect();
        if self.normalises {
            let length = vector.iter().map(|value| value * value).sum::<f32>().sqrt().max(1e-12);
            vector.iter_mut().for_each(|value| *value /= length);
        }
        vector
    }
}

impl Pooling {
    fn read(file: &ConfigFile) -> Result<Self, Error> {
        let is_set = |&(name, flag, _): &(&str, &str, _)| match &file.json["pooling_mode"] {
            Value::Null => file.json[flag] == true,
            Value::Array(names) => names.iter().any(|own| own == name),
            own => own == name,
        };
        match MODES.into_iter().filter(is_set).collect::<Vec<_>>()[..] {
            [] if file.json["pooling_mode"].is_null() => Ok(Self::Mean),
            [(_, _, Some(only))] => Ok(only),
            _ => Err(file.malformed(
                "the pooling must be one of cls, lasttoken, max, mean and mean_sqrt_len_tokens",
            )),
        }
    }
}
