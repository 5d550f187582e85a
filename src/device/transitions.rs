//! The paper's vectorised node transition, and masking with it.

use burn::tensor::{Bool, DType, IndexingUpdateOp, Int, Tensor};

use super::{
    DeviceIndex,
    tensors::{columns, default_int, take},
};
use crate::Error;

/// The children of a batch of nodes, by ascending code and padded to the level's largest branch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transitions {
    /// Each child's token in the model's numbering, and 0 in the padding: `[rows, max_branch]`.
    pub tokens: Tensor<2, Int>,
    /// Each child's node, and -1 in the padding: `[rows, max_branch]`.
    pub next_nodes: Tensor<2, Int>,
    /// True for a child and false in the padding: `[rows, max_branch]`.
    pub valid: Tensor<2, Bool>,
}

impl DeviceIndex {
    /// Returns the children of `nodes` (`[rows]`), which are nodes at depth `level`.
    ///
    /// Start at level 0 with [`TransitionMatrix::ROOT`](crate::index::TransitionMatrix::ROOT). A
    /// number that is not a node of that depth, such as the -1 of a dead beam, has no children.
    pub fn transitions(&self, level: usize, nodes: Tensor<1, Int>) -> Result<Transitions, Error> {
        let levels = self.index.max_length();
        let host = self.index.levels().get(level);
        let host = host.ok_or_else(|| {
            Error::input(format!(
                "level {level} does not exist: the longest ID has {levels} tokens"
            ))
        })?;
        self.check_device("nodes", &nodes.device())?;
        let shape = [nodes.dims()[0], host.max_branch as usize];
        if shape[0] == 0 {
            return Err(Error::input("there are no nodes"));
        }
        self.check_buffer(shape[0].saturating_mul(shape[1]), || "the transition".into())?;

        let nodes = nodes.without_autodiff().unsqueeze_dim::<2>(1);
        // Before the cast, which could wrap a large number into range.
        let dead = (nodes.clone().lower_elem(host.first_parent()))
            .bool_or(nodes.clone().greater_equal_elem(host.first_node));
        let parents = (nodes.mask_fill(dead.clone(), host.first_parent()).cast(DType::I32))
            .sub_scalar(host.first_parent());

        let arrays = self.level(level);
        let start = arrays.starts.get(parents.clone());
        let end = arrays.starts.get(parents.add_scalar(1)).mask_fill(dead, 0);
        let positions = start + columns(shape, &self.device);
        let padding = positions.clone().greater_equal(end.expand(shape));
        let positions = positions.mask_fill(padding.clone(), 0);

        let (codes, map) = (arrays.tokens.get(positions.clone()), self.map(level));
        let tokens = match &map.table {
            Some(table) => take(&table.tensor, codes),
            None => codes.add_scalar(map.offset),
        };
        let next_nodes = positions.add_scalar(host.first_node).mask_fill(padding.clone(), -1);
        Ok(Transitions {
            tokens: default_int(tokens.mask_fill(padding.clone(), 0)),
            next_nodes: default_int(next_nodes),
            valid: padding.bool_not(),
        })
    }

    /// Sets `logits` (`[rows, vocab]`) to -inf for every token that does not lead to a child of
    /// the row's node. `level` and `nodes` are as for [`Self::transitions`].
    pub fn mask_logits(
        &self,
        level: usize,
        nodes: Tensor<1, Int>,
        logits: Tensor<2>,
    ) -> Result<Tensor<2>, Error> {
        let Transitions { tokens, valid, .. } = self.transitions(level, nodes)?;
        let shape @ [rows, branch] = tokens.dims();
        self.check_logits(level, rows, &logits)?;
        let vocab = logits.dims()[1];

        // The padding all lands in one spare column.
        let tokens = tokens.cast(DType::I32).mask_fill(valid.bool_not(), vocab as i32);
        let row = columns([branch, rows], &self.device).transpose();
        let cells = Tensor::stack::<3>(vec![row, tokens], 2);
        let ints = (&self.device, DType::I32);
        let allowed = Tensor::<2, Int>::zeros([rows, vocab + 1], ints).scatter_nd(
            cells,
            Tensor::<2, Int>::ones(shape, ints),
            IndexingUpdateOp::Assign,
        );
        Ok(logits.mask_fill(allowed.narrow(1, 0, vocab).equal_elem(0), f32::NEG_INFINITY))
    }
}
