//! Teacher forcing: every token of known IDs in one call, each given the true ones before it.

use burn::tensor::Tensor;

use super::{
    Encoder, Network,
    cache::Cache,
    pattern::Pattern,
    tensor::{
        Operations, Plain,
        forward::{self, Call},
    },
};
use crate::models::{dropout::Dropout, tensors::ints};
use crate::search::watch::Watchers;

/// A prompt, and the ID that should follow it. Neither is empty, and the model has checked both.
pub(crate) struct Example {
    pub prompt: Vec<u32>,
    pub id: Vec<u32>,
}

/// The sum, over every token of every ID, of its cross-entropy on the whole vocabulary.
pub(crate) fn summed_loss(
    network: &Network,
    examples: &[Example],
    dropout: &mut Dropout,
) -> Tensor<1> {
    let wanted: Vec<_> = examples.iter().flat_map(|example| &example.id).copied().collect();
    let hidden = match &network.encoder {
        Some(encoder) => after_encoder(network, encoder, examples, dropout),
        None => after_prompts(network, examples, dropout),
    };
    let [logits] = Plain::linears([&network.output], hidden.expect("an ID has a token").into());
    #[cfg(feature = "flex")]
    if let Some(losses) = super::cpu::training::cross_entropy(&logits, &wanted) {
        return losses.sum();
    }
    let logits = logits.clone() - logits.detach().max_dim(1);
    let chosen = logits.clone().gather(1, ints(wanted, &logits.device()).unsqueeze_dim(1));
    (logits.exp().sum_dim(1).log() - chosen).sum()
}

/// What a decoder-only model's output layer takes for each token of each ID, in order.
fn after_prompts(
    network: &Network,
    examples: &[Example],
    dropout: &mut Dropout,
) -> Option<Tensor<2>> {
    let (mut sequences, mut wanted, mut rows) = (Vec::new(), Vec::new(), 0);
    for Example { prompt, id } in examples {
        // The prompt's last row predicts the ID's first token, and no row follows its last.
        sequences.push([prompt, &id[..id.len() - 1]].concat());
        rows += prompt.len() + id.len() - 1;
        wanted.extend(rows - id.len()..rows);
    }
    let sequences: Vec<_> = sequences.iter().map(Vec::as_slice).collect();
    let mut cache = Cache::default();
    let pattern = &Pattern::sequences(&sequences, cache.next_block(), true);
    let watchers = &Watchers::default();
    let call = Call {
        tokens: &sequences.concat(),
        pattern,
        cross_pattern: None,
        wanted: Some(&wanted),
        watchers,
    };
    forward::decode::<Plain>(&network.decoder, &call, &mut cache, dropout).ok()?
}

/// The same for a model with an encoder, whose decoder gets each ID shifted right by the start token.
fn after_encoder(
    network: &Network,
    encoder: &Encoder,
    examples: &[Example],
    dropout: &mut Dropout,
) -> Option<Tensor<2>> {
    let prompts: Vec<_> = examples.iter().map(|example| &example.prompt[..]).collect();
    let watchers = &Watchers::default();
    let (mut cache, contexts) =
        forward::encode::<Plain>(&encoder.stack, &network.decoder, &prompts, dropout, watchers)
            .ok()?;

    let ids: Vec<_> = examples.iter().map(|example| &example.id[..]).collect();
    let mut cross = Pattern::sequences(&ids, cache.next_block(), false);
    for (group, context) in cross.groups.iter_mut().zip(contexts) {
        group.context = context;
    }
    let mut tokens = Vec::new();
    for id in &ids {
        tokens.push(encoder.start_token);
        tokens.extend(&id[..id.len() - 1]);
    }
    let pattern = &Pattern::sequences(&ids, cache.next_block(), true);
    let call =
        Call { tokens: &tokens, pattern, cross_pattern: Some(&cross), wanted: None, watchers };
    forward::decode::<Plain>(&network.decoder, &call, &mut cache, dropout).ok()?
}
