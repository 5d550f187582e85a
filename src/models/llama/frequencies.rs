//! The frequencies of the rotary embedding. The arithmetic is in f32, as in `transformers`.

use std::f32::consts::TAU;

use serde_json::Value;

use crate::{Error, models::transformer::config::ConfigFile};

const FIRST_CONTEXT: &str = "original_max_position_embeddings";

/// Where a file has the rotary settings. `transformers` 4 has `rope_theta` beside the object
/// `rope_scaling`, and version 5 has everything in `rope_parameters`.
struct Settings<'a> {
    file: &'a ConfigFile,
    field: &'static str,
}

pub(super) fn frequencies(
    file: &ConfigFile,
    head_dim: usize,
    max_positions: usize,
) -> Result<Vec<f32>, Error> {
    let field =
        if is_empty(&file.json["rope_scaling"]) { "rope_parameters" } else { "rope_scaling" };
    let (settings, object) = (Settings { file, field }, &file.json[field]);
    let unsupported = || file.unsupported(field, "the rope_type default, linear or llama3");
    // Objects inside it would give each kind of layer its own settings.
    if !object.is_null() && object.as_object().is_none_or(|it| it.values().any(Value::is_object)) {
        return Err(unsupported());
    }
    // Versions 4 and 5 would each take another of the two.
    if object.get("rope_type").zip(object.get("type")).is_some_and(|(new, old)| new != old) {
        return Err(file.unsupported(field, "a type that equals its rope_type"));
    }
    if settings.number("partial_rotary_factor", Some(1.0))? != 1.0 {
        let is_inside = !object["partial_rotary_factor"].is_null();
        let field = if is_inside { field } else { "partial_rotary_factor" };
        return Err(file.unsupported(field, "a partial_rotary_factor of 1"));
    }

    let theta = settings.number("rope_theta", Some(10_000.0))?;
    let plain = (0..head_dim).step_by(2).map(|at| theta.powf(at as f32 / head_dim as f32).recip());
    match object.get("rope_type").or(object.get("type")).map_or(Some("default"), Value::as_str) {
        Some("default") => Ok(plain.collect()),
        Some("linear") => {
            let factor = settings.number("factor", None)?;
            Ok(plain.map(|frequency| frequency / factor).collect())
        }
        Some("llama3") => settings.llama3(plain, max_positions),
        _ => Err(unsupported()),
    }
}

/// Moves the rotary settings to where both versions look. Version 4 would ignore `rope_parameters`
/// in silence.
pub(super) fn write_for_version_4(json: &mut Value) {
    let Some(Value::Object(mut settings)) =
        json.as_object_mut().and_then(|json| json.remove("rope_parameters"))
    else {
        return;
    };
    if !is_empty(&json["rope_scaling"]) {
        return;
    }
    if let Some(theta) = settings.remove("rope_theta").filter(|theta| !theta.is_null()) {
        json["rope_theta"] = theta;
    }
    if settings.get("rope_type").or(settings.get("type")).is_some_and(|kind| kind != "default") {
        json["rope_scaling"] = settings.into();
    }
}

fn is_empty(value: &Value) -> bool {
    value.is_null() || value.as_object().is_some_and(|it| it.is_empty())
}

impl Settings<'_> {
    /// Llama 3 slows the waves that are long beside the context of its first training, keeps the
    /// short ones, and blends those between.
    fn llama3(
        &self,
        plain: impl Iterator<Item = f32>,
        max_positions: usize,
    ) -> Result<Vec<f32>, Error> {
        let factor = self.number("factor", None)?;
        let low = self.number("low_freq_factor", None)?;
        let high = self.number("high_freq_factor", None)?;
        let context = self.number(FIRST_CONTEXT, Some(max_positions as f32))?;
        let scale = |frequency: f32| {
            let turns = context / (TAU / frequency);
            if turns <= low {
                return frequency / factor;
            }
            if turns >= high {
                return frequency;
            }
            let kept = (turns - low) / (high - low);
            (1.0 - kept) * frequency / factor + kept * frequency
        };
        Ok(plain.map(scale).collect())
    }

    fn number(&self, name: &str, default: Option<f32>) -> Result<f32, Error> {
        let (inside, outside) = (&self.file.json[self.field][name], &self.file.json[name]);
        // `transformers` prefers the object's value, for all but this one.
        let is_overridden = name == FIRST_CONTEXT && !outside.is_null();
        let value = if inside.is_null() || is_overridden { outside } else { inside };
        let number = if value.is_null() { default } else { value.as_f64().map(|it| it as f32) };
        number.filter(|&number| number > 0.0 && number.is_finite()).ok_or_else(|| {
            self.file.malformed(format!("{name} is {value}, and must be a positive number"))
        })
    }
}
