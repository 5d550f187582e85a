//! Which backends this build has, and which kernel each one runs.

use std::{fmt, str::FromStr, sync::Once};

#[cfg(any(feature = "flex", feature = "ndarray", feature = "cube"))]
use burn::backend::DispatchDevice;
use burn::tensor::Device;

use crate::{Error, ErrorKind};

/// A Burn backend by name, for programs that choose one at run time.
///
/// The default is Flex whenever it is compiled in, and otherwise the first of CUDA, WGPU and
/// NdArray that is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// Flex, Burn's CPU backend.
    Flex,
    /// Burn's older CPU backend.
    NdArray,
    /// A GPU through WGPU: Vulkan, Metal or DirectX 12.
    Wgpu,
    /// An NVIDIA GPU.
    Cuda,
}

impl Backend {
    const ALL: [Self; 4] = [Self::Flex, Self::Cuda, Self::Wgpu, Self::NdArray];

    /// The backends that are compiled in.
    pub fn compiled() -> impl Iterator<Item = Self> {
        Self::ALL.into_iter().filter(|backend| match backend {
            Self::Flex => cfg!(feature = "flex"),
            Self::NdArray => cfg!(feature = "ndarray"),
            Self::Wgpu => cfg!(feature = "wgpu"),
            Self::Cuda => cfg!(feature = "cuda"),
        })
    }

    /// The backend's default device.
    pub fn device(self) -> Result<Device, Error> {
        match self {
            #[cfg(feature = "flex")]
            Self::Flex => Ok(Device::flex()),
            #[cfg(feature = "ndarray")]
            #[expect(deprecated, reason = "Burn deprecates NdArray; this crate supports it")]
            Self::NdArray => Ok(Device::ndarray()),
            #[cfg(feature = "wgpu")]
            Self::Wgpu => {
                static PROBE: Probe = Probe::new();
                self.found(&PROBE, || cubecl::Device::wgpu(Default::default()))
            }
            #[cfg(feature = "cuda")]
            Self::Cuda => {
                static PROBE: Probe = Probe::new();
                super::cuda::check_toolkit()?;
                super::cuda::keep_kernels_on_disk();
                self.found(&PROBE, || cubecl::Device::cuda(0))
            }
            #[allow(unreachable_patterns, reason = "every backend may be compiled in")]
            backend => Err(Error::new(
                ErrorKind::Unsupported,
                format!("{backend} is not compiled in: enable the cargo feature `{backend}`"),
            )),
        }
    }

    /// Returns one of the backend's devices, numbered from 0. CUDA devices are in the driver's
    /// order. WGPU lists the discrete GPUs first, then the integrated GPUs, and then any others.
    pub fn card(self, number: usize) -> Result<Device, Error> {
        let default = self.device()?;
        let mut cards = match self {
            #[cfg(feature = "wgpu")]
            Self::Wgpu => {
                use cubecl::device::WgpuDeviceKind::{
                    Cpu, DiscreteGpu, IntegratedGpu, Other, VirtualGpu,
                };
                let kinds = [DiscreteGpu, IntegratedGpu, VirtualGpu, Other];
                let of_kind = kinds.map(|kind| cards(|at| cubecl::Device::wgpu(kind(at)).ok()));
                let software = cards(|at| cubecl::Device::wgpu(Cpu).ok().filter(|_| at == 0));
                [of_kind.concat(), software].concat()
            }
            #[cfg(feature = "cuda")]
            Self::Cuda => cards(|at| cubecl::Device::cuda(at).ok()),
            _ => vec![default],
        };
        match cards.len() {
            count if number >= count => Err(Error::new(
                ErrorKind::Device,
                format!(
                    "there is no device {self}:{number}: this machine has {count}, numbered from 0"
                ),
            )),
            _ => Ok(cards.swap_remove(number)),
        }
    }

    #[cfg(any(feature = "wgpu", feature = "cuda"))]
    fn found<E: ToString>(
        self,
        probe: &Probe,
        look: fn() -> Result<cubecl::Device, E>,
    ) -> Result<Device, Error> {
        let found = probe.get_or_init(|| look().map_err(|error| error.to_string())).clone();
        let device = found.map_err(|cause| {
            let message = format!(
                "the cargo feature `{self}` is on, but no such device was found ({cause}): \
                 install its driver, or use the feature and device `flex`"
            );
            Error::new(ErrorKind::Device, message)
        })?;
        Ok(Device::new(DispatchDevice::Cube(device)))
    }
}

/// The devices that `nth` gives, up to the first that is missing.
#[cfg(any(feature = "wgpu", feature = "cuda"))]
fn cards(nth: impl Fn(usize) -> Option<cubecl::Device>) -> Vec<Device> {
    (0..).map_while(nth).map(|gpu| Device::new(DispatchDevice::Cube(gpu))).collect()
}

/// Fails if `device` could not compile a kernel. CubeCL would only log that, and leave results
/// unwritten.
#[cfg_attr(not(feature = "cuda"), expect(unused_variables, reason = "only CUDA needs a toolkit"))]
pub(crate) fn check_compiler(device: &Device) -> Result<(), Error> {
    #[cfg(feature = "cuda")]
    if matches!(device.as_dispatch(), DispatchDevice::Cube(cubecl::Device::Cuda(_))) {
        return super::cuda::check_toolkit();
    }
    Ok(())
}

/// Looking for a GPU starts its driver, so a process looks once.
#[cfg(any(feature = "wgpu", feature = "cuda"))]
type Probe = std::sync::OnceLock<Result<cubecl::Device, String>>;

impl Default for Backend {
    fn default() -> Self {
        Self::compiled().next().unwrap_or(Self::Flex)
    }
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Flex => "flex",
            Self::NdArray => "ndarray",
            Self::Wgpu => "wgpu",
            Self::Cuda => "cuda",
        })
    }
}

impl FromStr for Backend {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let named = |backend: &Self| backend.to_string().eq_ignore_ascii_case(name);
        Self::ALL.into_iter().find(named).ok_or_else(|| {
            Error::new(
                ErrorKind::Setting,
                format!("unknown device {name:?}: expected flex, ndarray, wgpu or cuda"),
            )
        })
    }
}

/// An implementation of the search step. All of them give the same hits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kernel {
    /// The fused SIMD kernel, on Flex and NdArray.
    Cpu,
    /// The fused CubeCL kernels, on WGPU and CUDA.
    Gpu,
    /// Plain tensor operations, on a backend that is enabled on `burn` but not on this crate.
    Portable,
}

impl Kernel {
    /// The kernel to use on `device`, which must be without autodiff.
    pub(crate) fn for_device(device: &Device) -> Self {
        match device.as_dispatch() {
            _ if is_cpu(device) => Self::Cpu,
            #[cfg(feature = "wgpu")]
            DispatchDevice::Cube(gpu @ cubecl::Device::Wgpu(_)) => match shortfall(gpu) {
                None => Self::Gpu,
                Some(reason) => {
                    warn_of_portable_path(reason);
                    Self::Portable
                }
            },
            #[cfg(feature = "cuda")]
            DispatchDevice::Cube(cubecl::Device::Cuda(_)) => Self::Gpu,
            _ => {
                warn_of_portable_path("its backend is enabled on `burn`, and not on this crate");
                Self::Portable
            }
        }
    }
}

/// Logs a `tracing` warning, once per process, since the portable path is many times slower.
pub(crate) fn warn_of_portable_path(reason: &str) {
    static WARNING: Once = Once::new();
    WARNING.call_once(|| {
        tracing::warn!("burn-static takes its slow portable path: {reason}");
    });
}

/// Whether the CPU kernel runs on `device`.
pub(super) fn is_cpu(device: &Device) -> bool {
    match device.as_dispatch() {
        #[cfg(feature = "flex")]
        DispatchDevice::Flex(_) => true,
        #[cfg(feature = "ndarray")]
        DispatchDevice::NdArray(_) => true,
        #[allow(unreachable_patterns, reason = "Burn may have no other backend")]
        _ => false,
    }
}

/// Why the fused kernels cannot run on `device`. They need no more than WebGPU promises.
#[cfg(feature = "wgpu")]
fn shortfall(device: &cubecl::Device) -> Option<&'static str> {
    let client = device.client();
    let hardware = &client.properties().hardware;
    // CubeCL reports one less than the device's limit.
    if hardware.max_bindings + 1 < 8 {
        return Some("the GPU lets a kernel bind fewer than 8 buffers");
    }
    (hardware.max_units_per_cube < 256)
        .then_some("the GPU's workgroups have fewer than 256 threads")
}

/// CubeCL's client, if `device` is a GPU without autodiff.
#[cfg(feature = "cube")]
pub(crate) fn gpu_client(device: &Device) -> Option<cubecl::client::Client> {
    match device.as_dispatch() {
        DispatchDevice::Cube(gpu) => Some(gpu.client()),
        #[allow(unreachable_patterns, reason = "Burn may have no other backend")]
        _ => None,
    }
}

/// Whether Burn fuses a GPU's kernels. A program may turn that on in `burn` alone, so no feature
/// tells.
#[cfg(all(feature = "cube", feature = "retrieve"))]
pub(crate) fn has_fusion() -> bool {
    use std::any::TypeId;

    TypeId::of::<burn_cubecl::Cube>() != TypeId::of::<burn_cubecl::CubeBackend>()
}

impl fmt::Display for Kernel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Cpu => "fused CPU",
            Self::Gpu => "fused GPU",
            Self::Portable => "portable",
        })
    }
}

/// The most bytes that one tensor may take on `device`.
#[cfg_attr(not(feature = "cube"), expect(unused_variables, reason = "there is no GPU then"))]
pub(super) fn buffer_limit(device: &Device) -> usize {
    #[cfg(feature = "cube")]
    if let Some(client) = gpu_client(device) {
        return client.properties().memory.max_page_size.try_into().unwrap_or(usize::MAX);
    }
    usize::MAX
}
