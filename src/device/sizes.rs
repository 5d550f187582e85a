//! The few sizes that tensors have on a GPU.
//!
//! Burn compiles, and tunes, a kernel for each kind of shape. With rows rounded up, a server can
//! meet every shape before its first request.

use burn::tensor::Device;

const SMALLEST: usize = 16;

/// Whether `device` is a GPU without autodiff. Training keeps its exact shapes.
#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
pub(crate) fn is_gpu(device: &Device) -> bool {
    #[cfg(feature = "cube")]
    return matches!(device.as_dispatch(), burn::backend::DispatchDevice::Cube(_));
    #[cfg(not(feature = "cube"))]
    false
}

/// The rows of a tensor on `device` that holds `rows`: on a GPU, a power of two.
pub(crate) fn rounded(rows: usize, device: &Device) -> usize {
    if is_gpu(device) { rows.next_power_of_two().max(SMALLEST) } else { rows }
}

/// Every rounded size that a GPU uses for up to `most` rows.
#[cfg(feature = "retrieve")]
pub(crate) fn up_to(most: usize) -> impl Iterator<Item = usize> {
    std::iter::successors(Some(SMALLEST), move |&size| (size < most).then_some(2 * size))
}
