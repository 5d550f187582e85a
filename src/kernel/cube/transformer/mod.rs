//! The kernels of a transformer. A layer is four matmuls and five of the others:
//!
//! ```text
//! multiply (q, k, v) -> store -> attend -> multiply (o) -> normalise
//! multiply (gate, up) -> activate -> multiply (down) -> normalise
//! ```
//!
//! The last matmul of each line adds its result to the residual.
//!
//! Activations are rows of f32, one for each token, and all arithmetic is in f32. Only the weights
//! and the cache may be in half precision. A launch's arguments describe the layer, and never change.
//! What does change is in the [`Call`], which every kernel reads from the buffer `plan`. The buffer
//! `constants` holds all of a model's vectors, such as biases. In the arguments a flag is 0 or 1, a
//! float is its bits, and the place of a vector that the layer lacks is [`NONE`].

mod activation;
mod attention;
mod call;
mod children;
mod embedding;
mod matmul;
mod norm;
mod rotary;

pub(crate) use activation::{GELU, Gate, RELU, SWISH, activate};
pub(crate) use attention::{Attention, attend};
#[cfg(any(feature = "cuda", all(test, feature = "_cuda-source")))]
pub(crate) use call::CURRENT;
pub(crate) use call::{Call, HEADER_WORDS, Row, begin_call};
pub(crate) use children::{NORMALISER_WORDS, gather_children};
pub(crate) use embedding::{Embedding, embed};
pub(crate) use matmul::{Product, multiply};
pub(crate) use norm::{Normalisation, normalise};
pub(crate) use rotary::{Storing, store};

#[cfg(all(feature = "train", feature = "checkpoints"))]
pub(super) use {
    activation::{activated, sigmoid},
    attention::{LANES, LOWEST},
    matmul::add_products,
    norm::total,
};

pub(crate) use crate::kernel::plan::rule::NONE;

/// The elements that a kernel loads at once from rows of this length.
pub(super) fn vector_size(length: u32) -> usize {
    if length.is_multiple_of(4) { 4 } else { 1 }
}
