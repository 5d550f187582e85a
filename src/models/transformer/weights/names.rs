//! The names of files, fields and tensors that every architecture shares.

use crate::hub::Source;

pub(crate) const FILE: &str = Source::WEIGHTS[0];
/// The field of `config.json` that names another file of weights.
pub(crate) const NAMED_FILE: &str = "transformers_weights";
/// The output layer's name in every architecture.
pub(crate) const OUTPUT: &str = "lm_head.weight";
/// BART's bias on the output layer.
pub(crate) const OUTPUT_BIAS: &str = "final_logits_bias";
