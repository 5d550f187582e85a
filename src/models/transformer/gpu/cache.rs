//! The keys and values of every search on a GPU: a pool with a slot for each token.
//!
//! A token keeps its slot for as long as a search or the prefix cache refers to it. A prompt is a
//! list of slots, and a beam is a chain of them through the table `parents`.

use std::sync::{Arc, Mutex};

use burn::tensor::DType;

use crate::{
    Error,
    kernel::cube::{Buffer, Stream},
    lock::lock,
    models::transformer::cache::Block,
};

/// What a token takes in the cache.
#[derive(Clone, Copy)]
pub(super) struct SlotShape {
    pub layers: usize,
    /// The number of values that a token has in each layer.
    pub width: usize,
    pub dtype: DType,
}

impl SlotShape {
    pub fn bytes(self) -> usize {
        self.layers * self.width * self.dtype.size()
    }

    /// The most slots that fit the device's buffers.
    pub fn most_slots(self, stream: &Stream) -> usize {
        stream.buffer_limit() / (self.width * self.dtype.size())
    }
}

pub(super) struct Pool {
    /// Each is `[capacity, width]`.
    pub layers: Vec<Buffer>,
    pub parents: Buffer,
    pub capacity: usize,
    shape: SlotShape,
    /// The slots from here on have never been taken.
    untouched: usize,
    returned: Arc<Mutex<Vec<u32>>>,
}

/// They go back to their pool when this is dropped. All launches share one stream, so whatever writes
/// a slot next comes after its last reader.
pub(super) struct Slots {
    pub numbers: Vec<u32>,
    slot_bytes: usize,
    returned: Arc<Mutex<Vec<u32>>>,
}

impl Pool {
    pub fn new(stream: &Stream, shape: SlotShape, capacity: usize) -> Result<Self, Error> {
        let what = format!("a layer of the attention cache, with {capacity} tokens");
        let layer = |_| stream.allocate(&what, capacity.saturating_mul(shape.width), shape.dtype);
        let layers = (0..shape.layers).map(layer).collect::<Result<_, _>>()?;
        let parents = stream.allocate("the table of ancestors", capacity, DType::I32)?;
        Ok(Self { layers, parents, capacity, shape, untouched: 0, returned: Arc::default() })
    }

    pub fn free(&self) -> usize {
        self.capacity - self.untouched + lock(&self.returned).len()
    }

    /// At least `count` must be [free](Self::free).
    pub fn take(&mut self, count: usize) -> Slots {
        let mut returned = lock(&self.returned);
        let kept = returned.len().saturating_sub(count);
        let mut numbers = returned.split_off(kept);
        let first = self.untouched;
        self.untouched += count - numbers.len();
        assert!(self.untouched <= self.capacity, "the caller has made room");
        numbers.extend(first as u32..self.untouched as u32);
        Slots { numbers, slot_bytes: self.shape.bytes(), returned: self.returned.clone() }
    }

    pub fn owns(&self, slots: &Slots) -> bool {
        Arc::ptr_eq(&self.returned, &slots.returned)
    }

    /// Moves to larger buffers, in which every slot keeps its number. After an error, nothing has changed.
    pub fn grow(&mut self, stream: &Stream, capacity: usize) -> Result<(), Error> {
        let Self { layers, parents, .. } = Self::new(stream, self.shape, capacity)?;
        if self.untouched > 0 {
            let words = self.untouched * self.shape.width * self.shape.dtype.size() / 4;
            self.layers.iter().zip(&layers).for_each(|(old, new)| stream.copy(old, words, new));
            stream.copy(&self.parents, self.untouched, &parents);
        }
        (self.layers, self.parents, self.capacity) = (layers, parents, capacity);
        Ok(())
    }
}

impl Block for Slots {
    fn bytes(&self) -> usize {
        self.numbers.len() * self.slot_bytes
    }
}

impl Drop for Slots {
    fn drop(&mut self) {
        lock(&self.returned).append(&mut self.numbers);
    }
}
