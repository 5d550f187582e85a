//! Norms, attention and feed-forward layers, forwards and backwards.
//!
//! Each forward function gives what its backward twin needs, and that one frees it.

use super::{
    batch::Spans,
    kernels::{Attended, Attending, Gated, Kernels, Normalising, Projected, Result},
    pass::Pass,
    side::Side,
};
use crate::{
    kernel::dropout::{KEYS_PER_QUERY, Mask},
    models::transformer::layers::{Attention, FeedForward, Norm},
};

/// The keys and values of an attention layer come from its own input, or from the encoder's output.
pub(super) struct Reading<'a, K: Kernels> {
    pub spans: &'a Spans<K>,
    pub encoded: Option<&'a K::Buffer>,
}

pub(super) struct KeptAttention<K: Kernels> {
    /// The queries and the keys before their norms, if they have those.
    unnormed: Option<[K::Buffer; 2]>,
    heads: Projected<K>,
    attended: Attended<K>,
    /// The output as an operand, if that is a copy.
    rounded: Option<K::Buffer>,
    mask: Mask,
}

pub(super) struct KeptFeedForward<K: Kernels> {
    gated: Gated<K>,
    hidden: K::Buffer,
    mask: Mask,
}

/// The gradients that several layers of a stack add to.
pub(super) struct Sums<K: Kernels> {
    pub of_encoded: Option<K::Buffer>,
    /// A row for each of the stack's, if its position bias is trained.
    pub of_bias: Option<K::Buffer>,
}

impl<'a, K: Kernels> Pass<'a, K> {
    fn normalising(&self, norm: &Norm) -> Normalising<'a, K> {
        let part = |part| self.weights.values(&format!("{}.{part}", norm.name));
        let shift = norm.shift.is_some().then(|| part("bias"));
        Normalising { scale: part("weight"), shift, epsilon: norm.epsilon as f32 }
    }

    pub fn norm(&self, norm: &Norm, x: &K::Buffer) -> Result<K::Buffer> {
        self.kernels.normalise(&self.normalising(norm), x)
    }

    /// The gradient of `x`, plus `added`.
    pub fn norm_back(
        &mut self,
        norm: &Norm,
        mut x: K::Buffer,
        mut gradient: K::Buffer,
        added: Option<&K::Buffer>,
    ) -> Result<K::Buffer> {
        if norm.shift.is_some() {
            self.add_columns(&format!("{}.bias", norm.name), &gradient)?;
        }
        self.kernels.normalise_back(&self.normalising(norm), &mut x, &mut gradient, added)?;
        self.add_columns(&format!("{}.weight", norm.name), &x)?;
        Ok(gradient)
    }

    pub fn attention(
        &mut self,
        side: &Side<K>,
        layer: &Attention,
        reading: &Reading<K>,
        x: &K::Buffer,
    ) -> Result<(K::Buffer, KeptAttention<K>)> {
        let source = reading.encoded.unwrap_or(x);
        let mut heads = Projected {
            queries: self.linear(&layer.query, x)?,
            keys: self.linear(&layer.key, source)?,
            values: self.linear(&layer.value, source)?,
        };
        let mut unnormed = None;
        if let Some([of_queries, of_keys]) = &layer.head_norms {
            let Projected { queries, keys, .. } = heads;
            (heads.queries, heads.keys) =
                (self.norm(of_queries, &queries)?, self.norm(of_keys, &keys)?);
            unnormed = Some([queries, keys]);
        }
        self.rotate(side, 1.0, &mut heads)?;
        let mask = self.inner_mask(side, side.stack.heads.queries * KEYS_PER_QUERY as usize);
        let attended = self.kernels.attend(&self.attending(side, reading, mask), &heads)?;
        let rounded = self.kernels.rounded(&attended.output)?;
        let y = self.linear(&layer.output, rounded.as_ref().unwrap_or(&attended.output))?;
        Ok((y, KeptAttention { unnormed, heads, attended, rounded, mask }))
    }

    /// The gradient of `x`.
    #[allow(clippy::too_many_arguments, reason = "those of the forward pass, and its results")]
    pub fn attention_back(
        &mut self,
        side: &Side<K>,
        layer: &Attention,
        reading: &Reading<K>,
        x: &K::Buffer,
        kept: KeptAttention<K>,
        gradient: K::Buffer,
        sums: &mut Sums<K>,
    ) -> Result<K::Buffer> {
        let KeptAttention { unnormed, heads, attended, rounded, mask } = kept;
        let mut of_output = None;
        let output = rounded.as_ref().unwrap_or(&attended.output);
        self.linear_back(&layer.output, output, gradient, &mut of_output)?;
        let of_output = of_output.expect("a layer has added to it");

        let attending = self.attending(side, reading, mask);
        let of_bias = sums.of_bias.as_mut().filter(|_| attending.bias.is_some());
        let mut of = self.kernels.attend_back(&attending, &heads, attended, &of_output, of_bias)?;
        self.rotate(side, -1.0, &mut of)?;
        if let (Some([of_queries, of_keys]), Some([queries, keys])) = (&layer.head_norms, unnormed)
        {
            of.queries = self.norm_back(of_queries, queries, of.queries, None)?;
            of.keys = self.norm_back(of_keys, keys, of.keys, None)?;
        }

        let mut of_x = None;
        self.linear_back(&layer.query, x, of.queries, &mut of_x)?;
        let (source, of_source) = match reading.encoded {
            Some(encoded) => (encoded, &mut sums.of_encoded),
            None => (x, &mut of_x),
        };
        self.linear_back(&layer.key, source, of.keys, of_source)?;
        self.linear_back(&layer.value, source, of.values, of_source)?;
        Ok(of_x.expect("a layer has added to it"))
    }

    fn attending<'s>(
        &self,
        side: &Side<K>,
        reading: &Reading<'s, K>,
        mask: Mask,
    ) -> Attending<'s, K>
    where
        'a: 's,
    {
        let bias = side.bias_name.filter(|_| reading.encoded.is_none());
        let bias = bias.map(|name| self.weights.values(name));
        Attending { spans: reading.spans, heads: side.stack.heads, bias, mask }
    }

    /// No stack with rotary positions has cross-attention.
    fn rotate(&self, side: &Side<K>, direction: f32, heads: &mut Projected<K>) -> Result {
        let Some(rotating) = &side.rotating else { return Ok(()) };
        self.kernels.rotate(rotating, direction, &mut heads.queries)?;
        self.kernels.rotate(rotating, direction, &mut heads.keys)
    }

    pub fn feed_forward(
        &mut self,
        side: &Side<K>,
        layer: &FeedForward,
        x: &K::Buffer,
    ) -> Result<(K::Buffer, KeptFeedForward<K>)> {
        let up = layer.up.as_ref().map(|up| self.linear(up, x)).transpose()?;
        let gated = Gated { gate: self.linear(&layer.gate, x)?, up };
        let mask = self.inner_mask(side, layer.gate.outputs());
        let hidden = self.operand(self.kernels.activate(layer.activation, mask, &gated)?)?;
        Ok((self.linear(&layer.down, &hidden)?, KeptFeedForward { gated, hidden, mask }))
    }

    /// The gradient of `x`.
    pub fn feed_forward_back(
        &mut self,
        layer: &FeedForward,
        x: &K::Buffer,
        kept: KeptFeedForward<K>,
        gradient: K::Buffer,
    ) -> Result<K::Buffer> {
        let KeptFeedForward { mut gated, hidden, mask } = kept;
        let (mut of_hidden, mut of_x) = (None, None);
        self.linear_back(&layer.down, &hidden, gradient, &mut of_hidden)?;
        let of_hidden = of_hidden.expect("a layer has added to it");
        self.kernels.activate_back(layer.activation, mask, &of_hidden, &mut gated)?;
        self.linear_back(&layer.gate, x, gated.gate, &mut of_x)?;
        if let (Some(up), Some(of_up)) = (&layer.up, gated.up) {
            self.linear_back(up, x, of_up, &mut of_x)?;
        }
        Ok(of_x.expect("a layer has added to it"))
    }
}
