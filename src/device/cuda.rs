//! What CUDA needs before its first kernel.

use std::sync::{Once, OnceLock};

use cubecl::config::{CubeClRuntimeConfig, RuntimeConfig, cache::CacheConfig};

use crate::{Error, ErrorKind};

/// A header that half-precision kernels include. NVRTC itself reports any other missing header.
const HEADER: &str = "include/cuda_fp16.h";

/// Looks for NVRTC and the headers where CubeCL will.
pub(super) fn check_toolkit() -> Result<(), Error> {
    static MISSING: OnceLock<Option<String>> = OnceLock::new();
    match MISSING.get_or_init(missing_part) {
        Some(missing) => Err(Error::new(
            ErrorKind::Device,
            format!("cuda needs the CUDA toolkit at run time, but {missing}"),
        )),
        None => Ok(()),
    }
}

fn missing_part() -> Option<String> {
    // SAFETY: this loads NVIDIA's library by its usual names, as CubeCL is about to.
    if !unsafe { cudarc::nvrtc::sys::is_culib_present() } {
        return Some("libnvrtc cannot be loaded: put its folder in LD_LIBRARY_PATH".into());
    }
    let Some(toolkit) = cubecl::cuda::install::cuda_path() else {
        return Some("its headers are not in /usr/local/cuda or /opt/cuda: set CUDA_PATH".into());
    };
    let header = toolkit.join(HEADER);
    (!header.is_file()).then(|| format!("there is no {}: set CUDA_PATH", header.display()))
}

/// Turns on CubeCL's store of compiled kernels, in the user's cache folder. A program that has
/// configured or used CubeCL already keeps its own settings.
pub(super) fn keep_kernels_on_disk() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        let mut config = CubeClRuntimeConfig::from_current_dir();
        config.compilation.cache = true;
        // CubeCL's default is a folder `target` below wherever the program was started.
        if matches!(config.environment.path, CacheConfig::Target) {
            config.environment.path = CacheConfig::Global;
            // A kernel's key has the binary's build ID, which not every linker writes.
            config.environment.name = concat!("burn-static-", env!("CARGO_PKG_VERSION")).into();
        }
        CubeClRuntimeConfig::try_set(config.override_from_env());
    });
}
