//! Flex's tensors as slices, for this crate's own kernels.

use burn::{
    backend::DispatchDevice,
    tensor::{Device, Tensor},
};
use burn_flex::{Flex, FlexTensor};

/// Whether `device` is Flex without autodiff.
pub(crate) fn is_host(device: &Device) -> bool {
    matches!(device.as_dispatch(), DispatchDevice::Flex(_))
}

/// An f32 tensor of Flex, in row-major order.
pub(crate) struct Host(FlexTensor);

impl Host {
    pub fn new(tensor: FlexTensor) -> Self {
        Self(tensor.to_contiguous())
    }

    /// For a tensor whose device [is the host](is_host).
    pub fn take<const D: usize>(tensor: Tensor<D>) -> Self {
        Self::new(tensor.try_into_primitive::<Flex>().expect("the caller has checked the device"))
    }

    #[cfg(feature = "checkpoints")]
    pub fn values(&self) -> &[f32] {
        self.0.as_slice().expect("the models make only f32 tensors, and this one is contiguous")
    }

    /// They are copied first if another tensor shares them.
    pub fn values_mut(&mut self) -> &mut [f32] {
        // After `to_contiguous`, the tensor is all of its storage.
        self.0.storage_mut()
    }

    pub fn into_tensor<const D: usize>(self) -> Tensor<D> {
        Tensor::from_primitive::<Flex>(self.0)
    }
}
