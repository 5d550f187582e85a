//! `--device`, for every command that computes.

use burn::tensor::Device;
use burn_static::Backend;

#[derive(clap::Args)]
pub struct DeviceArgs {
    /// Where to compute: flex, ndarray, wgpu or cuda, each with the cargo feature of that name
    #[arg(long = "device", value_name = "NAME", default_value_t)]
    pub backend: Backend,
}

impl DeviceArgs {
    pub fn device(&self) -> anyhow::Result<Device> {
        Ok(self.backend.device()?)
    }
}
