//! A step's beams as plain slices.

use std::borrow::Cow;

use super::Step;
use crate::{
    Error,
    kernel::{Field, State},
};

/// The tensors of a [`Step`] as slices, for a model that computes on the host.
///
/// ```
/// use burn::tensor::{Tensor, TensorData};
/// use burn_static::{Backend, BeamSearch, Catalog, Index, Model, ModelError, Step};
///
/// /// A row of logits for each last token.
/// struct Bigram([[f32; 3]; 3]);
///
/// impl Model<()> for Bigram {
///     type State = ();
///
///     fn start(&self, _queries: &[()]) -> Result<(), ModelError> {
///         Ok(())
///     }
///
///     fn logits(&self, _state: &mut (), step: &Step) -> Result<Tensor<2>, ModelError> {
///         let mut logits = Vec::new();
///         for &token in step.to_host()?.tokens() {
///             logits.extend(self.0[token as usize]);
///         }
///         Ok(Tensor::from_data(TensorData::new(logits, [step.rows(), 3]), step.index().device()))
///     }
/// }
///
/// let index = Index::build(&Catalog::from_ids([[0, 1], [1, 0], [1, 2]])?)?;
/// let index = index.to_device(&Backend::default().device()?)?;
/// let model = Bigram([[0.0, 1.0, 0.0], [0.0, 0.0, 4.0], [0.0; 3]]);
/// assert_eq!(BeamSearch::new(2).run_one(&model, &(), &index)?[0].codes(), [1, 2]);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct HostStep<'a> {
    tokens: Cow<'a, [i32]>,
    parents: Cow<'a, [i32]>,
    nodes: Cow<'a, [i32]>,
}

impl Step {
    /// Returns the beams as slices. With the CPU kernel this copies nothing. On a GPU it waits for
    /// the device, whereas the methods that return tensors do not wait.
    pub fn to_host(&self) -> Result<HostStep<'_>, Error> {
        if let State::Host(beams) = &*self.state {
            return Ok(HostStep {
                tokens: Cow::Borrowed(&beams.tokens),
                parents: Cow::Borrowed(&beams.parents),
                nodes: Cow::Borrowed(&beams.nodes),
            });
        }
        Ok(HostStep {
            tokens: self.read(Field::Tokens)?.into(),
            parents: self.read(Field::Parents)?.into(),
            nodes: self.read(Field::Nodes)?.into(),
        })
    }

    pub(super) fn read(&self, field: Field) -> Result<Vec<i32>, Error> {
        let tensor = self.state.tensor(field, self.index.device());
        tensor.try_into_vec_as().map_err(Error::device)
    }
}

impl HostStep<'_> {
    /// Each beam's last token, as in [`Step::tokens`].
    pub fn tokens(&self) -> &[u32] {
        bytemuck::cast_slice(&self.tokens)
    }

    /// The row of the previous step that each beam continues, as in [`Step::parents`].
    pub fn parents(&self) -> &[u32] {
        bytemuck::cast_slice(&self.parents)
    }

    /// Each beam's node in the index, or -1 for a dead beam, as in [`Step::nodes`].
    pub fn nodes(&self) -> &[i32] {
        &self.nodes
    }
}
