//! A network's tensors on the device that trains it.

use std::collections::{BTreeMap, BTreeSet};

use rand::RngExt;

use super::{
    Recipe,
    kernels::{Kernels, Result, Source},
};
use crate::models::{
    dropout::random,
    transformer::{
        Network,
        layers::{Linear, Stack},
        stored::Parameter,
    },
};

pub(super) struct Weights<K: Kernels> {
    /// By the names that the network has stored them under.
    pub tensors: BTreeMap<String, Weight<K>>,
    pub trained: Vec<Trained<K>>,
}

/// One of the network's tensors. A number is a place among the trained ones.
pub(super) struct Weight<K: Kernels> {
    pub shape: Vec<usize>,
    pub base: Base<K>,
    /// LoRA's `[rank, inputs]` and `[outputs, rank]`, whose product is added.
    pub adapter: Option<[usize; 2]>,
    /// The rows of the new tokens, where a frozen table has zeros.
    pub new_rows: Option<usize>,
}

pub(super) enum Base<K: Kernels> {
    Trained(usize),
    /// `None` while it is released.
    Frozen(Option<K::Frozen>),
    /// A frozen tensor that no matmul takes.
    Constant(K::Buffer),
}

/// A tensor's master copy, which is in f32.
pub(super) struct Trained<K: Kernels> {
    pub values: K::Buffer,
    /// In mixed precision, what a matmul takes of a matrix.
    pub rounded: Option<K::Buffer>,
    pub is_matrix: bool,
    pub moments: [K::Buffer; 2],
    /// On the learning rate.
    pub rate_factor: f64,
}

impl<K: Kernels> Trained<K> {
    pub fn operand(&self) -> &K::Buffer {
        self.rounded.as_ref().unwrap_or(&self.values)
    }

    /// For after the values have changed.
    pub fn round(&mut self, kernels: &K) -> Result {
        if self.is_matrix {
            // So that the new copy can take the old one's memory.
            self.rounded = None;
            self.rounded = kernels.rounded(&self.values)?;
        }
        Ok(())
    }
}

impl<K: Kernels> Weights<K> {
    pub fn new(kernels: &K, network: &Network, recipe: &Recipe) -> Result<Self> {
        let mut weights = Self { tensors: BTreeMap::new(), trained: Vec::new() };
        let linears: BTreeSet<_> = linears(network).iter().map(|it| it.weight_name()).collect();
        let mut tables: Vec<_> = stacks(network).map(|it| table_of(network, Some(it))).collect();
        tables.push(table_of(network, None));
        let new_tokens = &network.stored.new_tokens;

        for (name, parameter) in &network.stored.parameters {
            let Parameter { values, shape, token_dim } = parameter;
            let (is_linear, is_table) = (linears.contains(name), tables.contains(&name.as_str()));
            let rate_factor = match token_dim {
                // In `transformers`, BART's bias on the logits is a buffer. A table that no token goes
                // through has no gradient, and so no weight decay either.
                Some(_) if !is_table => 0.0,
                Some(_) => recipe.embedding_rate,
                None => 1.0,
            };
            let mut train =
                |values: &[f32], is_matrix| weights.train(kernels, values, is_matrix, rate_factor);
            let (mut adapter, mut new_rows) = (None, None);
            let base = match recipe.lora {
                None => Base::Trained(train(&values.to_vec()?, is_linear || is_table)?),
                Some(rank) if is_linear => {
                    // As in PEFT, the adapter starts by adding nothing.
                    let mut random = random(recipe.seed, name, 0);
                    let limit = (shape[1] as f32).sqrt().recip();
                    let a: Vec<_> =
                        (0..rank * shape[1]).map(|_| random.random_range(-limit..limit)).collect();
                    adapter = Some([train(&a, true)?, train(&vec![0.0; shape[0] * rank], true)?]);
                    Base::Frozen(None)
                }
                Some(_) if is_table => {
                    if !new_tokens.is_empty() {
                        new_rows = Some(train(&parameter.rows(new_tokens.clone())?, true)?);
                    }
                    Base::Frozen(None)
                }
                Some(_) if *token_dim == Some(0) => continue,
                Some(_) => {
                    let values = values.to_vec()?;
                    Base::Constant(kernels.enter(|| kernels.upload(&values))?)
                }
            };
            let weight = Weight { shape: shape.clone(), base, adapter, new_rows };
            weights.tensors.insert(name.clone(), weight);
        }
        weights.freeze(kernels, network).map(|()| weights)
    }

    /// Puts each frozen matrix on the device, unless it is there.
    pub fn freeze(&mut self, kernels: &K, network: &Network) -> Result {
        for (name, weight) in &mut self.tensors {
            if let Base::Frozen(matrix @ None) = &mut weight.base {
                let zeroed = weight.new_rows.map_or(0..0, |_| network.stored.new_tokens.clone());
                *matrix = Some(kernels.freeze(&network.stored.parameters[name], zeroed)?);
            }
        }
        Ok(())
    }

    pub fn release(&mut self) {
        for weight in self.tensors.values_mut() {
            if let Base::Frozen(matrix) = &mut weight.base {
                *matrix = None;
            }
        }
    }

    fn train(
        &mut self,
        kernels: &K,
        values: &[f32],
        is_matrix: bool,
        rate_factor: f64,
    ) -> Result<usize> {
        self.trained.push(kernels.enter(|| {
            let moments = [kernels.zeros(values.len())?, kernels.zeros(values.len())?];
            let values = kernels.upload(values)?;
            let mut trained = Trained { values, rounded: None, is_matrix, moments, rate_factor };
            trained.round(kernels).map(|()| trained)
        })?);
        Ok(self.trained.len() - 1)
    }

    /// A tensor that no matmul takes.
    pub fn values(&self, name: &str) -> &K::Buffer {
        match self.source(name) {
            Source::Buffer(values) => values,
            Source::Frozen(_) => unreachable!("only what a matmul takes is frozen"),
        }
    }

    /// A tensor without its adapter and its new rows.
    pub fn source(&self, name: &str) -> Source<'_, K> {
        match &self.tensors[name].base {
            Base::Trained(number) => Source::Buffer(&self.trained[*number].values),
            Base::Frozen(matrix) => Source::Frozen(matrix.as_ref().expect("a step freezes it")),
            Base::Constant(values) => Source::Buffer(values),
        }
    }

    /// The tensor `name` as an operand of a matmul.
    pub fn operand(&self, name: &str) -> Source<'_, K> {
        match self.number(name) {
            Some(number) => Source::Buffer(self.trained[number].operand()),
            None => self.source(name),
        }
    }

    /// `None` if the tensor is not trained.
    pub fn number(&self, name: &str) -> Option<usize> {
        match self.tensors[name].base {
            Base::Trained(number) if self.trained[number].rate_factor > 0.0 => Some(number),
            _ => None,
        }
    }
}

pub(super) fn stacks(network: &Network) -> impl Iterator<Item = &Stack> {
    network.encoder.iter().map(|encoder| &encoder.stack).chain([&network.decoder])
}

/// The linear layers of every stack. The output layer is not among them.
pub(super) fn linears(network: &Network) -> Vec<&Linear> {
    stacks(network).flat_map(Stack::linears).collect()
}

/// The name of the embeddings of `stack`, or with `None` that of the output layer's weights.
pub(super) fn table_of<'a>(network: &'a Network, stack: Option<&Stack>) -> &'a str {
    let own = stack.map_or_else(|| network.output.weight_name(), Stack::embeddings_name);
    let parameters = &network.stored.parameters;
    // A layer with no table of its own is tied to the shared one, or to the only one.
    let shared = || parameters.keys().find(|name| name.ends_with("shared.weight"));
    let only = || parameters.iter().find(|(_, it)| it.token_dim == Some(0)).map(|(name, _)| name);
    let name = parameters.get_key_value(&own).map(|(name, _)| name).or_else(shared).or_else(only);
    name.expect("a network has embeddings")
}
