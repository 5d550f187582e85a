//! A GPU's stream with buffers that stay where they are, and graphs of launches over them.

use std::{collections::HashMap, hash::Hash, ops::Range};

use burn::{
    backend::{
        Backend, DispatchDevice,
        tensor::{FloatTensor, IntTensor},
    },
    tensor::{Bytes, DType, Device, Int, StreamId, Tensor},
};
use burn_cubecl::{Cube, CubeBackend, tensor::CubeTensor};
use burn_fusion::{Fusion, FusionBackend};
use cubecl::{
    client::{Client, Graph},
    server::{Handle, ServerError},
};

use super::{launch::Kernel, operation, scalars::Transfer};
use crate::{
    Error, ErrorKind,
    device::{self},
};

/// A vector on a GPU.
pub(crate) type Buffer = CubeTensor;

/// The kernels address a buffer in 32 bits.
const MOST_BYTES: usize = (1 << 32) - 1024;
const SMALLEST_BUCKET: usize = 16;

/// The rows that a graph has workgroups for, if it is to run `rows`. These kernels read the true
/// number on the device, and spare workgroups end at once, so no arithmetic is spent on padding.
pub(crate) fn bucket(rows: usize) -> usize {
    rows.next_power_of_two().max(SMALLEST_BUCKET)
}

/// The bucket of every number of rows up to `most`.
pub(super) fn buckets(most: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(SMALLEST_BUCKET), move |&rows| (rows < most).then_some(2 * rows))
}

/// CubeCL gives each thread a stream. A graph, its inputs and its outputs must share one, whichever
/// thread asks for a search.
#[derive(Clone)]
pub(crate) struct Stream {
    client: Client,
    device: cubecl::Device,
    id: StreamId,
}

impl Stream {
    /// The calling thread's, if this crate's kernels run on `device`.
    pub fn of(device: &Device) -> Option<Self> {
        #[allow(irrefutable_let_patterns, reason = "Burn may have no other backend")]
        let DispatchDevice::Cube(gpu) = device.as_dispatch() else { return None };
        let stream = Self { client: gpu.client(), device: gpu.clone(), id: StreamId::current() };
        (device::Kernel::for_device(device) == device::Kernel::Gpu).then_some(stream)
    }

    pub fn device(&self) -> Device {
        Device::new(DispatchDevice::Cube(self.device.clone()))
    }

    pub fn client(&self) -> &Client {
        &self.client
    }

    #[cfg(feature = "cuda")]
    pub fn gpu(&self) -> &cubecl::Device {
        &self.device
    }

    #[cfg(feature = "cuda")]
    pub fn id(&self) -> StreamId {
        self.id
    }

    /// Whether a graph may bind `buffer`. For one of another stream CubeCL makes a third wait, and on
    /// CUDA that ruins a capture.
    pub fn owns(&self, buffer: &Buffer) -> bool {
        buffer.handle.stream == self.id
    }

    /// The most bytes in a buffer.
    pub fn buffer_limit(&self) -> usize {
        (self.client.properties().memory.max_page_size as usize).min(MOST_BYTES)
    }

    /// Refuses what no buffer can hold. `what` names it in the error.
    pub fn check_size(&self, what: &str, bytes: usize) -> Result<(), Error> {
        let limit = self.buffer_limit();
        if bytes > limit {
            return Err(Error::buffer_too_large(what, bytes, limit));
        }
        Ok(())
    }

    /// The device's free memory. WGPU does not tell its memory, so there
    /// it is a guess from the largest buffer. The device may share the host's memory.
    pub fn free_bytes(&self) -> usize {
        let Some(total) = self.client.properties().memory.max_memory() else {
            return (4 * self.buffer_limit()).min(4 << 30).min(crate::memory::available());
        };
        // Only the driver knows what other processes hold. The sync makes this card's context current.
        #[cfg(feature = "cuda")]
        if matches!(self.device, cubecl::Device::Cuda(_))
            && let Ok(Ok((free, _))) =
                self.enter(|| self.wait().map(|()| cudarc::driver::result::mem_get_info()))
        {
            return free;
        }
        let usage = self.client.memory_report(cubecl::MemoryScope::Device).usage();
        total.saturating_sub(usage.bytes_reserved) as usize
    }

    /// Does `work` on this stream, and on the thread that drives the GPU. Every method below is for
    /// use within it. No other thread can then launch or allocate during a capture, and a panic in
    /// the compiler, which is otherwise only logged, becomes an error. `work` must not touch a Burn
    /// tensor: with fusion, that waits for the same thread.
    pub fn enter<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, Error> + Send,
    ) -> Result<T, Error> {
        if is_emulated() {
            return self.id.executes(work);
        }
        self.client.exclusive(|| self.id.executes(work)).map_err(failed)?
    }

    /// A buffer that nothing has written yet. `what` names it in an error.
    pub fn allocate(&self, what: &str, length: usize, dtype: DType) -> Result<Buffer, Error> {
        // A kernel's widest element, and WGPU's unit of copying, divide this.
        let bytes = length.max(1).saturating_mul(dtype.size()).next_multiple_of(16);
        self.check_size(what, bytes)?;
        // Outside CubeCL's pools, so that the driver gets the memory back.
        let handle = self.client.memory_dedicated_allocation(bytes, |it| self.client.empty(it));
        self.check_allocated(what, &handle)?;
        let (client, shape) = (self.client.clone(), [bytes / dtype.size()].into());
        Ok(Buffer::new_contiguous(client, self.device.clone(), shape, handle, dtype))
    }

    /// CubeCL gives a handle even if it got no memory for it.
    pub fn check_allocated(&self, what: &str, handle: &Handle) -> Result<(), Error> {
        self.client.check([handle]).map_err(|error| {
            Error::new(
                ErrorKind::OutOfMemory,
                format!(
                    "the device could not allocate {bytes} bytes for {what}: {cause}",
                    bytes = handle.size_in_used() as usize,
                    cause = cause_of(&error)
                ),
            )
        })
    }

    pub fn upload(&self, what: &str, bytes: Vec<u8>, dtype: DType) -> Result<Buffer, Error> {
        let buffer = self.allocate(what, bytes.len() / dtype.size(), dtype)?;
        self.write(&buffer, bytes);
        // Otherwise a whole model would wait in the host's staging memory.
        self.sync(&buffer).map(|()| buffer)
    }

    /// A buffer in CubeCL's own pools, for what a few launches read.
    #[cfg(all(feature = "train", feature = "checkpoints"))]
    pub fn upload_briefly(&self, words: &[u32]) -> Result<Buffer, Error> {
        self.check_size("a step's indices", size_of_val(words))?;
        let handle = self.client.create_from_slice(bytemuck::cast_slice(words));
        let (client, shape) = (self.client.clone(), [words.len()].into());
        Ok(Buffer::new_contiguous(client, self.device.clone(), shape, handle, DType::U32))
    }

    /// Overwrites the start of `buffer`.
    pub fn write(&self, buffer: &Buffer, mut bytes: Vec<u8>) {
        bytes.resize(bytes.len().max(1).next_multiple_of(4), 0);
        self.client.write(&part(buffer, 0..bytes.len()), Bytes::from_bytes_vec(bytes));
    }

    pub fn write_words(&self, buffer: &Buffer, words: &[u32]) {
        self.write(buffer, bytemuck::cast_slice(words).to_vec());
    }

    /// Waits for the launches so far, and gives the buffer's first `bytes`.
    pub fn read(&self, buffer: &Buffer, bytes: usize) -> Result<Bytes, Error> {
        self.client.read_one(part(buffer, 0..bytes.next_multiple_of(4))).map_err(failed)
    }

    /// The same for any words of it.
    pub fn read_words(&self, buffer: &Buffer, at: Range<usize>) -> Result<Vec<u32>, Error> {
        let bytes = self.client.read_one(part(buffer, 4 * at.start..4 * at.end)).map_err(failed)?;
        Ok(bytemuck::pod_collect_to_vec(&bytes))
    }

    /// Copies the first `words` of `source` to the start of `target`.
    pub fn copy(&self, source: &Buffer, words: usize, target: &Buffer) {
        self.copy_rows(source, [1, words], words, target, 0);
    }

    /// Copies rows that lie `stride` apart in `source` to the words from `place` of `target`.
    pub fn copy_rows(
        &self,
        source: &Buffer,
        [rows, columns]: [usize; 2],
        stride: usize,
        target: &Buffer,
        place: usize,
    ) {
        let [to, words, columns, row_stride] =
            [place, rows * columns, columns, stride].map(|it| it as u32);
        let transfer = Transfer { from: 0, to, words, columns, row_stride, column_stride: 1 };
        operation::copy(&self.client, transfer, source, target);
    }

    pub fn launch(&self, kernel: Kernel, workgroups: usize) {
        kernel.launch(&self.client, workgroups);
    }

    pub fn wait(&self) -> Result<(), Error> {
        cubecl::future::block_on(self.client.sync()).map_err(failed)
    }

    /// Waits for the launches so far, and fails if one that should have written `buffer` did not.
    pub fn sync(&self, buffer: &Buffer) -> Result<(), Error> {
        cubecl::future::block_on(self.client.sync_buffers([&buffer.handle])).map_err(failed)
    }
}

fn part(buffer: &Buffer, bytes: Range<usize>) -> Handle {
    let rest = buffer.handle.size_in_used() - bytes.end as u64;
    buffer.handle.clone().offset_start(bytes.start as u64).offset_end(rest)
}

fn failed(error: ServerError) -> Error {
    Error::device(cause_of(&error))
}

/// CubeCL wraps a fault in an error for each buffer that it left unwritten.
fn cause_of(error: &ServerError) -> String {
    match error {
        ServerError::Several { errors, .. } if !errors.is_empty() => cause_of(&errors[0]),
        ServerError::Unwritten { root, .. } => cause_of(root),
        ServerError::Generic { reason, .. } => reason.clone(),
        error => error.to_string().trim_end().into(),
    }
}

/// Whether the tests run this thread's launches on the host.
fn is_emulated() -> bool {
    #[cfg(all(test, feature = "_cuda-source"))]
    return super::cuda::Host::is_running();
    #[cfg(not(all(test, feature = "_cuda-source")))]
    false
}

/// Sequences of launches, each captured once. Its owner must drop it with any buffer that they bind.
pub(crate) struct Graphs<K>(HashMap<K, Graph>);

impl<K: Hash + Eq> Graphs<K> {
    pub fn new() -> Self {
        Self(HashMap::new())
    }

    /// Has the effect of calling `launches` once. They must be the same whenever `key` is.
    pub fn run(
        &mut self,
        stream: &Stream,
        key: K,
        launches: impl Fn() -> Result<(), Error>,
    ) -> Result<(), Error> {
        if let Some(graph) = self.0.get(&key) {
            // SAFETY: the owner keeps the buffers alive, and uses them on this stream alone.
            return unsafe { graph.replay() }.map_err(failed);
        }
        if is_emulated() {
            return launches();
        }
        // A thread of CubeCL's may be waiting for earlier launches, which CUDA forbids during a capture.
        stream.wait()?;
        let capture = Capture(&stream.client);
        capture.0.graph_prepare().map_err(failed)?;
        // This compiles the kernels, and does the work. The second call is only recorded.
        launches()?;
        capture.0.start_capture().map_err(failed)?;
        launches()?;
        self.0.insert(key, capture.0.stop_capture().map_err(failed)?);
        Ok(())
    }
}

/// Frees the stream of a capture that an error or a panic has cut short.
struct Capture<'a>(&'a Client);

impl Drop for Capture<'_> {
    fn drop(&mut self) {
        if self.0.is_capturing() {
            _ = self.0.stop_capture();
        }
    }
}

/// The memory of a vector on a GPU.
pub(super) fn int_buffer(vector: &Tensor<1, Int>) -> Buffer {
    Cube::of_ints(vector.clone().try_into_primitive::<Cube>().expect("it is on a GPU"))
}

pub(crate) fn float_buffer(vector: &Tensor<1>) -> Buffer {
    Cube::of_floats(vector.clone().try_into_primitive::<Cube>().expect("it is on a GPU"))
}

/// Burn's GPU backend, which a program may have built with fusion or without.
trait HasBuffers: Backend {
    fn of_ints(tensor: IntTensor<Self>) -> Buffer;
    fn of_floats(tensor: FloatTensor<Self>) -> Buffer;
}

impl HasBuffers for CubeBackend {
    fn of_ints(tensor: Buffer) -> Buffer {
        tensor
    }

    fn of_floats(tensor: Buffer) -> Buffer {
        tensor
    }
}

impl<B: FusionBackend + HasBuffers> HasBuffers for Fusion<B> {
    fn of_ints(tensor: IntTensor<Self>) -> Buffer {
        B::of_ints(tensor.client.clone().resolve_tensor_int::<B>(tensor))
    }

    fn of_floats(tensor: FloatTensor<Self>) -> Buffer {
        B::of_floats(tensor.client.clone().resolve_tensor_float::<B>(tensor))
    }
}
