//! The buffers of training, which go back to a pool when they are dropped.
//!
//! A step asks for the same few sizes as earlier ones, so it soon allocates nothing. They stay where
//! they are, as cuBLASLt needs, and all use one stream, so a buffer can be handed out again while the
//! launches that read it are still waiting.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
};

use burn::tensor::DType;

use crate::{
    Error,
    kernel::cube::{Buffer, Stream},
    lock::lock,
};

/// The free buffers, by their size in words.
#[derive(Clone, Default)]
pub(super) struct Pool(Arc<Mutex<BTreeMap<usize, Vec<Buffer>>>>);

pub(crate) struct GpuArray {
    /// It is bound as words of 32 bits, whatever it holds.
    pub(super) buffer: Buffer,
    pub(super) length: usize,
    pub(super) dtype: DType,
    pool: Pool,
}

impl Pool {
    pub fn take(&self, stream: &Stream, length: usize, dtype: DType) -> Result<GpuArray, Error> {
        let words = (length * dtype.size()).div_ceil(4).next_multiple_of(4);
        let mut free = lock(&self.0);
        let mut any_of = |sizes| free.range_mut(sizes).find_map(|(_, buffers)| buffers.pop());
        let buffer = match any_of(words..2 * words + 1) {
            Some(buffer) => buffer,
            None => {
                // The new one can do a smaller one's work, so the pool does not keep a set for each bucket.
                drop(any_of(words / 2..words));
                let allocate = || stream.allocate("training", words, DType::F32);
                allocate().or_else(|_| {
                    free.clear();
                    stream.wait().and_then(|()| allocate())
                })?
            }
        };
        Ok(GpuArray { buffer, length, dtype, pool: self.clone() })
    }

    pub fn clear(&self) {
        lock(&self.0).clear();
    }
}

impl Drop for GpuArray {
    fn drop(&mut self) {
        let words = self.buffer.meta.num_elements();
        lock(&self.pool.0).entry(words).or_default().push(self.buffer.clone());
    }
}
