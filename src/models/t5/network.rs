//! The encoder and the decoder.

use burn::{
    module::{Module, Param},
    tensor::{Device, Int, Tensor},
};

use super::{
    attention::{Direction, Groups, KeyValues, indices, padding_mask, position_bias},
    config::Config,
    layers::{Attention, FeedForward, Norm},
};

#[derive(Module, Debug)]
pub(super) struct Network {
    /// `[vocab, d_model]`
    pub embeddings: Param<Tensor<2>>,
    /// `[vocab, d_model]`, unless the embeddings serve.
    pub output: Option<Param<Tensor<2>>>,
    pub encoder_positions: Param<Tensor<2>>,
    pub encoder: Vec<EncoderBlock>,
    pub encoder_norm: Norm,
    pub decoder_positions: Param<Tensor<2>>,
    pub decoder: Vec<DecoderBlock>,
    pub decoder_norm: Norm,
}

#[derive(Module, Debug)]
pub(super) struct EncoderBlock {
    pub attention: Attention,
    pub feed_forward: FeedForward,
}

#[derive(Module, Debug)]
pub(super) struct DecoderBlock {
    pub attention: Attention,
    pub cross_attention: Attention,
    pub feed_forward: FeedForward,
}

/// What the decoder needs of the inputs: one copy per query, which all its beams read.
#[derive(Debug)]
pub(super) struct Memory {
    lengths: Vec<usize>,
    /// For each decoder block.
    blocks: Vec<KeyValues>,
}

impl Memory {
    /// Drops all but the queries at these places.
    pub fn keep(&mut self, places: &[usize], device: &Device) {
        let chosen = indices(places.iter().copied(), device);
        self.lengths = places.iter().map(|&place| self.lengths[place]).collect();
        self.blocks = self.blocks.drain(..).map(|block| block.select(&chosen)).collect();
    }
}

impl Network {
    pub fn device(&self) -> Device {
        self.embeddings.val().device()
    }

    /// `[vocab, d_model]`
    pub fn output_weights(&self) -> Tensor<2> {
        self.output.as_ref().unwrap_or(&self.embeddings).val()
    }

    /// There is at least one input. Each has a token, and all tokens are in the vocabulary.
    pub fn encode(&self, inputs: &[&[u32]], config: &Config) -> Memory {
        let device = self.device();
        let groups = Groups::new(inputs.iter().map(|input| input.len()).collect(), &device);
        let shape = [groups.width(); 2];
        let mask = padding_mask(groups.lengths(), shape, &device);
        let bias = position_bias(self.encoder_positions.val(), shape, Direction::Both, config);

        let tokens = inputs.iter().copied().flatten().map(|&token| token as usize);
        let mut x = self.embeddings.val().select(0, indices(tokens, &device));
        for EncoderBlock { attention, feed_forward } in &self.encoder {
            x = self_attention(attention, x, &groups, config, |queries, own| {
                own.attend(queries, mask.clone(), Some(bias.clone()))
            });
            x = feed_forward.forward(x, config);
        }
        let x = self.encoder_norm.forward(x, config);

        let blocks = self.decoder.iter().map(|block| {
            let KeyValues(pair) = key_values(&block.cross_attention, &x, &groups, config);
            // Flattening lays them out by head once, which attention would do at every step.
            KeyValues(pair.map(|x| x.clone().flatten::<1>(0, 3).reshape(x.dims())))
        });
        Memory { blocks: blocks.collect(), lengths: groups.lengths().to_vec() }
    }

    /// From `tokens` (`[rows]`) to what the output layer takes (`[rows, d_model]`).
    ///
    /// `sequences` groups the rows for self-attention, and `queries` by their entry in `memory`.
    /// `with_past` gets each block's new keys and values in turn, and puts the `past` earlier ones
    /// before them.
    pub fn decode(
        &self,
        tokens: Tensor<1, Int>,
        [sequences, queries]: [&Groups; 2],
        memory: &Memory,
        (past, mut with_past): (usize, impl FnMut(KeyValues) -> KeyValues),
        config: &Config,
    ) -> Tensor<2> {
        let shape = [sequences.width(), past + sequences.width()];
        let bias = position_bias(self.decoder_positions.val(), shape, Direction::Back, config);
        let keys = memory.blocks[0].0[0].dims()[2];
        let mask = padding_mask(&memory.lengths, [queries.width(), keys], &self.device());

        let mut x = self.embeddings.val().select(0, tokens);
        for (block, memory) in self.decoder.iter().zip(&memory.blocks) {
            x = self_attention(&block.attention, x, sequences, config, |asked, own| {
                with_past(own).attend(asked, None, Some(bias.clone()))
            });
            let cross = &block.cross_attention;
            let asked = cross.query.forward(cross.norm.forward(x.clone(), config));
            let found = memory.attend(queries.pad(asked, config), mask.clone(), None);
            x = block.feed_forward.forward(cross.output.forward(queries.unpad(found)) + x, config);
        }
        self.decoder_norm.forward(x, config) * config.output_scale()
    }

    /// The log-probability of each token of each target (`[all their tokens]`), given its input
    /// and the tokens before it. Targets are as [`encode`](Self::encode) wants inputs.
    pub fn teacher_forced(
        &self,
        inputs: &[&[u32]],
        targets: &[&[u32]],
        config: &Config,
    ) -> Tensor<1> {
        let (device, start) = (self.device(), config.start_token());
        let groups = Groups::new(targets.iter().map(|target| target.len()).collect(), &device);
        let shifted = targets.iter().flat_map(|id| [&start].into_iter().chain(&id[..id.len() - 1]));
        let shifted = indices(shifted.map(|&token| token as usize), &device);
        let memory = self.encode(inputs, config);
        let hidden = self.decode(shifted, [&groups; 2], &memory, (0, |own| own), config);

        let logits = hidden.matmul(self.output_weights().transpose());
        let logits = logits.clone() - logits.detach().max_dim(1);
        let wanted = indices(targets.iter().copied().flatten().map(|&t| t as usize), &device);
        let chosen = logits.clone().gather(1, wanted.unsqueeze_dim(1));
        (chosen - logits.exp().sum_dim(1).log()).flatten(0, 1)
    }
}

/// With the residual. `attend` gets the queries, and the keys and values of `x` itself.
fn self_attention(
    layer: &Attention,
    x: Tensor<2>,
    groups: &Groups,
    config: &Config,
    attend: impl FnOnce(Tensor<4>, KeyValues) -> Tensor<4>,
) -> Tensor<2> {
    let normed = layer.norm.forward(x.clone(), config);
    let own = key_values(layer, &normed, groups, config);
    let found = attend(groups.pad(layer.query.forward(normed), config), own);
    layer.output.forward(groups.unpad(found)) + x
}

fn key_values(layer: &Attention, x: &Tensor<2>, groups: &Groups, config: &Config) -> KeyValues {
    KeyValues(
        [&layer.key, &layer.value].map(|linear| groups.pad(linear.forward(x.clone()), config)),
    )
}
