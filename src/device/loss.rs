//! A training loss that normalises over the tokens that the index allows.

use burn::tensor::{DType, Tensor};

use super::{
    DeviceIndex, Transitions,
    tensors::{default_int, upload},
};
use crate::{Error, index::TransitionMatrix};

impl DeviceIndex {
    /// The teacher-forced cross-entropy of each target ID, over the allowed tokens only.
    ///
    /// `logits` is `[targets, length, vocab]`: position `l` scores token `l` of the target, given
    /// the ones before it. The result is `[targets]`, in f32 and differentiable, and is minus the
    /// score that [`Scoring::Allowed`](crate::Scoring::Allowed) gives that ID. Positions past a
    /// target's end, and those with one allowed token, add nothing and get no gradient.
    pub fn cross_entropy(
        &self,
        logits: Tensor<3>,
        targets: &[impl AsRef<[u32]>],
    ) -> Result<Tensor<1>, Error> {
        let length = targets.iter().map(|id| id.as_ref().len()).max();
        let length = length.ok_or_else(|| Error::input("there are no targets"))?;
        let choices = self.choices(targets, length)?;
        let got @ [rows, positions, vocab] = logits.dims();
        if rows != targets.len() || positions < length || vocab == 0 {
            let message = format!(
                "logits have shape {got:?}, expected [{targets}, at least {length}, vocab]",
                targets = targets.len()
            );
            return Err(Error::mismatch(message));
        }

        let mut losses = Vec::with_capacity(length);
        for (level, Choices { nodes, slots }) in choices.into_iter().enumerate() {
            let logits = logits.clone().narrow(1, level, 1).reshape([rows, vocab]);
            self.check_logits(level, rows, &logits)?;
            let nodes = upload(nodes, &self.device);
            let idle = nodes.clone().lower_elem(0).unsqueeze_dim::<2>(1);
            let Transitions { tokens, valid, .. } = self.transitions(level, nodes)?;

            let children = (logits.gather(1, tokens).cast(DType::F32))
                .mask_fill(valid.clone().bool_not(), f32::NEG_INFINITY)
                .mask_fill(idle.clone().expand(valid.dims()), 0.0);
            let children = children.clone() - children.detach().max_dim(1);
            let slots = default_int(upload(slots, &self.device)).unsqueeze_dim(1);
            let loss = children.clone().exp().sum_dim(1).log() - children.gather(1, slots);
            losses.push(loss.mask_fill(idle, 0.0));
        }
        Ok(Tensor::cat(losses, 1).sum_dim(1).reshape([rows]))
    }

    fn choices(&self, targets: &[impl AsRef<[u32]>], length: usize) -> Result<Vec<Choices>, Error> {
        let idle = Choices { nodes: vec![u32::MAX; targets.len()], slots: vec![0; targets.len()] };
        let mut choices = vec![idle; length.min(self.index.max_length())];
        for (row, id) in targets.iter().map(AsRef::as_ref).enumerate() {
            let unknown =
                || Error::input(format!("target {row}, {id:?}, is not an ID in the catalogue"));
            let (mut node, mut parent) = (TransitionMatrix::ROOT, 0);
            for (depth, &token) in id.iter().enumerate() {
                let level = self.index.levels().get(depth).ok_or_else(unknown)?;
                let position = level.find(parent, token).ok_or_else(unknown)?;
                let children = level.starts.view().range(parent);
                if children.len() > 1 {
                    choices[depth].nodes[row] = node;
                    choices[depth].slots[row] = position - children.start;
                }
                (node, parent) = (level.first_node + position, position);
            }
            if self.index.items_at(node).is_empty() {
                return Err(unknown());
            }
        }
        Ok(choices)
    }
}

/// For each target at one level: the node at which it chooses (-1 if it has no choice), and the
/// place of its token among that node's children.
#[derive(Clone)]
struct Choices {
    nodes: Vec<u32>,
    slots: Vec<u32>,
}
