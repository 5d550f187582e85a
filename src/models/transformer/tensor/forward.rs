//! One call of an encoder or a decoder.

use burn::tensor::Tensor;

use super::{Attending, KeyValues, Operand, Operations, Rotation, attention::Layers};
use crate::{
    models::{
        tensors::take_rows,
        transformer::{
            cache::{Cache, Context},
            layers::{Norm, Norms, Positions, Stack},
            pattern::Pattern,
        },
    },
    search::watch::{Stopped, Watchers},
};

pub(crate) struct Call<'a> {
    pub tokens: &'a [u32],
    /// The pattern of self-attention.
    pub pattern: &'a Pattern,
    pub cross_pattern: Option<&'a Pattern>,
    /// The rows whose output is needed, if not all.
    pub wanted: Option<&'a [usize]>,
    /// They are asked before each part of a layer, since a whole call can take seconds.
    pub watchers: &'a Watchers,
}

/// Runs the decoder, and adds the call's block to `cache`. It gives what the output layer takes, or
/// `None` if no row is wanted.
pub(in crate::models::transformer) fn decode<O: Operations>(
    decoder: &Stack,
    call: &Call,
    cache: &mut Cache<Layers>,
) -> Result<Option<Tensor<2>>, Stopped> {
    let mut computed = Layers::new();
    let output = run::<O>(decoder, call, cache, |own| computed.push(own))?;
    cache.push(computed);
    Ok(output)
}

/// A cache with the keys and values for the decoder's cross-attention, and where each prompt's are.
pub(in crate::models::transformer) fn encode<O: Operations>(
    encoder: &Stack,
    decoder: &Stack,
    prompts: &[&[u32]],
    watchers: &Watchers,
) -> Result<(Cache<Layers>, Vec<Context>), Stopped> {
    let (x, pattern) = encoder_states::<O>(encoder, prompts, watchers)?;
    let mut block = Layers::new();
    for cross in decoder.layers.iter().filter_map(|layer| layer.cross_attention.as_ref()) {
        watchers.pause()?;
        let [keys, values] = O::linears([&cross.key, &cross.value], x.clone().into());
        block.push(KeyValues { keys, values });
    }
    let mut cache = Cache::default();
    cache.push(block);
    Ok((cache, pattern.contexts()))
}

/// A row for each token of `prompts`, and the pattern that they had in an empty cache.
pub(in crate::models::transformer) fn encoder_states<O: Operations>(
    encoder: &Stack,
    prompts: &[&[u32]],
    watchers: &Watchers,
) -> Result<(Tensor<2>, Pattern), Stopped> {
    let cache = Cache::default();
    let pattern = Pattern::sequences(prompts, cache.next_block(), false);
    let call = Call {
        tokens: &prompts.concat(),
        pattern: &pattern,
        cross_pattern: None,
        wanted: None,
        watchers,
    };
    let x = run::<O>(encoder, &call, &cache, drop)?.expect("every row is wanted");
    Ok((x, pattern))
}

/// `keep` gets each layer's keys and values.
fn run<O: Operations>(
    stack: &Stack,
    call: &Call,
    cache: &Cache<Layers>,
    mut keep: impl FnMut(KeyValues),
) -> Result<Option<Tensor<2>>, Stopped> {
    let (positions, norms) = (&call.pattern.positions, &stack.norms);
    let mut x = scaled(stack.embeddings.tokens.embed(call.tokens), stack.embeddings.scale);
    let (mut rotation, mut bias) = (None, None);
    match &stack.positions {
        Positions::Rotary(rates) => rotation = Some(Rotation::new(rates, positions, &x.device())),
        Positions::Relative(relative) => bias = Some(relative),
        Positions::Learned(table) => x = x + take_rows(table.clone(), positions.iter().copied()),
    }
    if let Norms::After { first } = norms {
        x = O::norm(first, x);
    }

    let attending = Attending::new(cache, call.pattern, stack.heads, bias);
    let crossing = call.cross_pattern.map(|cross| Attending::new(cache, cross, stack.heads, None));
    for (number, layer) in stack.layers.iter().enumerate() {
        call.watchers.pause()?;
        let mut attention = &layer.attention;
        let projections = [&attention.query, &attention.key, &attention.value];
        let [mut queries, mut keys, values] =
            O::linears(projections, input::<O>(norms, &attention.norm, &x));
        if let Some([of_queries, of_keys]) = &attention.head_norms {
            (queries, keys) = (O::norm(of_queries, queries), O::norm(of_keys, keys));
        }
        if let Some(rotation) = &rotation {
            (keys, queries) = (O::rotate(rotation, keys), O::rotate(rotation, queries));
        }
        let own = KeyValues { keys, values };
        let mut attended = attending.forward::<O>(number, queries, Some(&own));
        keep(own);

        if let (Some(cross), Some(crossing)) = (&layer.cross_attention, &crossing) {
            call.watchers.pause()?;
            x = O::add_linear(&attention.output, x, attended);
            x = output::<O>(norms, &attention.norm, x);
            let [queries] = O::linears([&cross.query], input::<O>(norms, &cross.norm, &x));
            (attended, attention) = (crossing.forward::<O>(number, queries, None), cross);
        }
        // From here on, the last layer adds nothing to the cache.
        if let Some(wanted) = call.wanted.filter(|_| number + 1 == stack.layers.len()) {
            if wanted.is_empty() {
                return Ok(None);
            }
            [x, attended] = [x, attended].map(|all| take_rows(all, wanted.iter().copied()));
        }
        x = O::add_linear(&attention.output, x, attended);
        x = output::<O>(norms, &attention.norm, x);

        call.watchers.pause()?;
        let dense = &layer.feed_forward;
        let hidden = O::hidden(dense, input::<O>(norms, &dense.norm, &x));
        x = output::<O>(norms, &dense.norm, O::add_linear(&dense.down, x, hidden));
    }
    if let Norms::Before { last } = norms {
        x = O::norm(last, x);
    }
    Ok(Some(scaled(x, stack.output_scale)))
}

/// What a layer with this `norm` takes of the residual `x`.
fn input<'a, O: Operations>(norms: &Norms, norm: &'a Norm, x: &Tensor<2>) -> Operand<'a> {
    match norms {
        Norms::Before { .. } if norm.shift.is_none() => {
            Operand { values: x.clone(), pending: Some(norm) }
        }
        Norms::Before { .. } => O::norm(norm, x.clone()).into(),
        Norms::After { .. } => x.clone().into(),
    }
}

/// The residual after such a layer, from the `sum` with its result.
fn output<O: Operations>(norms: &Norms, norm: &Norm, sum: Tensor<2>) -> Tensor<2> {
    match norms {
        Norms::Before { .. } => sum,
        Norms::After { .. } => O::norm(norm, sum),
    }
}

fn scaled(x: Tensor<2>, factor: f64) -> Tensor<2> {
    if factor == 1.0 { x } else { x * factor }
}
