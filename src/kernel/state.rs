//! The beams between two steps, and the arrays that take them from one to the next.

use burn::tensor::{Device, Int, Tensor, TensorData};

use super::{
    HostOutputs, Inputs, Outputs,
    operands::{self, Beams},
};
use crate::{
    array::Array,
    device::{
        DeviceIndex, DeviceLevel, LevelMap,
        tensors::{Words, default_int, upload},
    },
};

/// A step's outputs. Those on the host become tensors only when a model asks for one.
#[derive(Debug)]
pub(crate) enum State {
    Host(HostOutputs),
    Device(Box<Outputs>),
    #[cfg(feature = "cube")]
    Fused(Box<super::cube::Outbox>),
}

/// The [outputs](operands::Outputs) that are wanted between steps.
#[derive(Clone, Copy)]
pub(crate) enum Field {
    Nodes,
    Tokens,
    Parents,
    Status,
}

impl Field {
    fn of<I, F>(self, outputs: &operands::Outputs<I, F>) -> &I {
        match self {
            Self::Nodes => &outputs.nodes,
            Self::Tokens => &outputs.tokens,
            Self::Parents => &outputs.parents,
            Self::Status => &outputs.status,
        }
    }
}

impl State {
    /// In the default integer type of `device`.
    pub fn tensor(&self, field: Field, device: &Device) -> Tensor<1, Int> {
        match self {
            Self::Host(outputs) => {
                let values = field.of(outputs);
                Tensor::from_data(TensorData::new(values.clone(), [values.len()]), device)
            }
            Self::Device(outputs) => default_int(field.of(outputs).clone()),
            #[cfg(feature = "cube")]
            Self::Fused(outbox) => default_int(outbox.field(field)),
        }
    }
}

/// What a step reads beside the beams and their logits.
#[derive(Clone, Copy)]
pub(crate) struct Arrays<'a> {
    pub level: &'a DeviceLevel,
    pub map: &'a LevelMap,
    pub rules: Option<&'a Array<u32>>,
    pub filters: &'a [Words],
    pub boosts: &'a [Words],
}

impl<'a> Arrays<'a> {
    pub fn without_rules(index: &'a DeviceIndex, level: usize) -> Self {
        Self {
            level: index.level(level),
            map: index.map(level),
            rules: None,
            filters: &[],
            boosts: &[],
        }
    }

    /// The inputs of a portable step.
    pub(super) fn on_device(
        self,
        beams: Beams<Tensor<1, Int>, Tensor<2>>,
        logits: Option<Tensor<2>>,
    ) -> Inputs {
        let rules = self.rules.map(|rules| upload(rules.clone(), &beams.nodes.device()));
        self.inputs(beams, logits, rules, |words| words.tensor.clone())
    }

    pub(super) fn inputs<I, F>(
        self,
        Beams { nodes, scores, keys, found }: Beams<I, F>,
        logits: Option<F>,
        rules: Option<I>,
        read: impl Fn(&'a Words) -> I,
    ) -> operands::Inputs<I, F> {
        let dense = self.level.dense.as_ref();
        operands::Inputs {
            logits,
            nodes,
            scores,
            keys,
            found,
            rules,
            starts: read(&self.level.starts.words),
            tokens: read(&self.level.tokens.words),
            kinds: read(&self.level.kinds.words),
            bits: dense.map(|dense| read(&dense.bits)),
            next: dense.map(|dense| read(&dense.next)),
            table: self.map.table.as_ref().map(&read),
            filters: self.filters.iter().map(&read).collect(),
            boosts: self.boosts.iter().map(read).collect(),
        }
    }
}
