//! Runs a model's operations on the thread that drives its GPU.
//!
//! Burn has two kernels for an elementwise operation, and takes the one that works in place if the
//! operand's handle has no other owner. The GPU's thread owns each handle for a moment as it binds
//! it, so a caller on another thread now and then gets the other kernel, which no warm-up has
//! compiled.

use burn::tensor::Device;

use crate::ModelError;

/// `work`, with nothing else sent to a GPU meanwhile. It must not wait for another thread that uses
/// that GPU. Fusion is such a thread, so with it, and on any other device, this is a plain call.
#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
pub(crate) fn run<T: Send + 'static>(
    device: &Device,
    work: impl FnOnce() -> Result<T, ModelError> + Send,
) -> Result<T, ModelError> {
    #[cfg(feature = "cube")]
    if let Some(client) = crate::device::gpu_client(device)
        && !crate::device::has_fusion()
    {
        return client.exclusive(work)?;
    }
    work()
}
