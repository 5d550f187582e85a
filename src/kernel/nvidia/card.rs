//! The driver's own handles behind a CubeCL stream and its buffers.

use std::fmt::Debug;

use cubecl::cuda::CudaRuntime;
use cubecl_common::device_handle::DeviceHandle;
use cubecl_server::{runtime::Runtime, stream::WriteScoped};
use cudarc::driver::{
    result::device,
    sys::{CUdevice_attribute, CUstream},
};

use crate::{
    Error,
    kernel::cube::{Buffer, Stream},
};

type Server = <CudaRuntime as Runtime>::Server;

/// All that uses it must run [within](Stream::enter) its stream. Only there is the card's context
/// current, and only there do CubeCL's launches keep their order with ours.
pub(crate) struct Card {
    stream: Stream,
    /// The `CUstream`, which CubeCL keeps for as long as the process lives.
    raw_stream: usize,
    pub(super) ordinal: usize,
    /// Such as 90 for Hopper.
    pub architecture: i32,
    pub multiprocessors: usize,
}

impl Card {
    /// `None` if `stream` is not CUDA's.
    pub fn of(stream: &Stream) -> Result<Option<Self>, Error> {
        let cubecl::Device::Cuda(cuda) = stream.gpu() else { return Ok(None) };
        // This creates the stream, if nothing has yet.
        stream.wait()?;
        let (id, server) = (stream.id(), stream.client().service_id().device);
        let raw_stream = DeviceHandle::<Server>::new(server)
            .submit_blocking(|server| {
                Some(server.write_streams().try_stream_mut(&id)?.sys as usize)
            })
            .map_err(failed("CubeCL"))?
            .expect("the stream has been used");

        let device = device::get(cuda.index as i32).map_err(failed("the driver"))?;
        // SAFETY: the driver has just given this device.
        let ask = |it| unsafe { device::get_attribute(device, it) }.map_err(failed("the driver"));
        let major = ask(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR)?;
        let minor = ask(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR)?;
        let multiprocessors = ask(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)?;
        Ok(Some(Self {
            stream: stream.clone(),
            raw_stream,
            ordinal: cuda.index,
            architecture: 10 * major + minor,
            multiprocessors: multiprocessors as usize,
        }))
    }

    /// Whether its tensor cores do, as from Ampere on.
    pub fn has_bf16(&self) -> bool {
        self.architecture >= 80
    }

    pub(super) fn raw_stream(&self) -> CUstream {
        self.raw_stream as CUstream
    }

    /// Where a buffer from [`Stream::allocate`] lies. CubeCL moves only what is in its pools.
    pub(super) fn address(&self, buffer: &Buffer) -> Result<u64, Error> {
        let memory = self.stream.client().get_resource::<Server>(buffer.handle.clone());
        Ok(memory.map_err(failed("CubeCL"))?.resource().ptr)
    }
}

pub(super) fn failed<E: Debug>(part: &str) -> impl Fn(E) -> Error {
    move |error| Error::device(format!("{part} reports {error:?}"))
}
