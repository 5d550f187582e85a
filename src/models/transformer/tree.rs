//! A transformer as a tree model: a row for each prefix, whatever its depth.

use burn::tensor::Tensor;

use super::{
    CheckpointState, Transformer,
    decode::{Rows, check_index, few_tokens, logits_of},
};
use crate::{
    models::{device_thread, tensors::take_rows},
    search::{Children, Expansion, ModelError, Prefix},
    text::Tokenizer,
};

/// The output layer is at full speed by then, and more rows of logits only take more memory.
pub(super) const ROWS_OF_LOGITS: usize = 256;

impl CheckpointState {
    /// [`TreeModel::expand`](crate::TreeModel::expand)
    pub(crate) fn expand(
        &mut self,
        model: &dyn Transformer,
        tokenizer: &Tokenizer,
        call: &Expansion,
    ) -> Result<Vec<Children>, ModelError> {
        if self.tree.is_empty() {
            check_index(model, tokenizer, call.index())?;
        }
        device_thread::run(&self.first.device(), || self.children(model, call))
    }

    fn children(
        &mut self,
        model: &dyn Transformer,
        call: &Expansion,
    ) -> Result<Vec<Children>, ModelError> {
        // The outputs are those that came with the prompts, and then this call's.
        let (mut rows, mut scored_outputs) = (Rows::default(), Vec::new());
        for &Prefix { query, parent, token, is_scored, .. } in call.prefixes() {
            let (output, path) = match parent {
                None => (query, &self.paths[query][..]),
                Some(parent) => {
                    let (output, context) =
                        (self.first.dims()[0] + rows.tokens.len(), &self.contexts[query]);
                    (output, rows.push(&self.cache, query, context, &self.tree[parent], token))
                }
            };
            self.tree.push(path.to_vec());
            scored_outputs.extend(is_scored.then_some(output));
        }
        let mut outputs = self.first.clone();
        if !rows.tokens.is_empty() {
            outputs = Tensor::cat(vec![outputs, model.decode(&rows, &mut self.cache)], 0);
        }

        let (layer, scored) = (model.output_layer(), Vec::from_iter(call.scored().copied()));
        let mut children = Vec::with_capacity(scored.len());
        for (prefixes, at) in
            scored.chunks(ROWS_OF_LOGITS).zip(scored_outputs.chunks(ROWS_OF_LOGITS))
        {
            let hidden = take_rows(outputs.clone(), at.iter().copied());
            #[cfg(feature = "flex")]
            if let Some(fused) = super::cpu::children(layer, &hidden, call, prefixes) {
                children.extend(fused);
                continue;
            }
            let parents = prefixes.iter().map(|prefix| (prefix.length, prefix.node));
            let tokens = few_tokens(call.index(), call.scoring(), parents, layer);
            let (rows, logits) = (hidden.dims()[0], logits_of(layer, tokens, hidden));
            children.extend(call.normalize_rows(prefixes.iter().enumerate(), rows, logits)?);
        }
        Ok(children)
    }
}
