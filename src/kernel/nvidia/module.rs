//! Compiles the kernels in bf16, and launches them.

use std::{collections::BTreeMap, ffi::CString, ptr, sync::Mutex};

use bytemuck::bytes_of;
use cudarc::{
    driver::{
        result::{function, module},
        sys,
    },
    nvrtc::{CompileOptions, compile_ptx_with_opts},
};

use super::{
    card::{Card, failed},
    source::{ATTENTION_UNITS, HEAD_LANES, attention_shared_bytes, source},
};
use crate::{
    Error,
    kernel::cube::{
        Buffer, UNITS,
        transformer::{Attention, Gate, Normalisation, Storing},
    },
    lock::lock,
};

const HOPPER: i32 = 90;

/// Each kernel's buffers are in the order of its parameters.
pub(crate) enum Kernel<'a> {
    Normalise(Normalisation, [&'a Buffer; 4]),
    Store(Storing, [&'a Buffer; 6]),
    /// With the rows of a full tile.
    Attend(Attention, usize, [&'a Buffer; 6]),
    Activate(Gate, [&'a Buffer; 3]),
}

/// The kernels for one size of head, each as its `CUfunction`.
#[derive(Clone, Copy)]
pub(crate) struct Module {
    normalise: usize,
    store: usize,
    attend: usize,
    activate: usize,
}

impl Module {
    /// A module stays loaded for as long as the process lives, so no graph can outlive its kernels.
    pub fn load(card: &Card, dim: u32) -> Result<Self, Error> {
        static LOADED: Mutex<BTreeMap<(usize, u32), Module>> = Mutex::new(BTreeMap::new());
        if let Some(&module) = lock(&LOADED).get(&(card.ordinal, dim)) {
            return Ok(module);
        }
        let module = Self::compile(card, dim)?;
        lock(&LOADED).insert((card.ordinal, dim), module);
        Ok(module)
    }

    fn compile(card: &Card, dim: u32) -> Result<Self, Error> {
        // Only Hopper has `wgmma`, and only under this name.
        let suffix = if card.architecture == HOPPER { "a" } else { "" };
        let target = format!("--gpu-architecture=compute_{}{suffix}", card.architecture);
        let options = CompileOptions { options: vec![target], ..Default::default() };
        let ptx = compile_ptx_with_opts(source(dim), options).map_err(failed("NVRTC"))?;
        let ptx = CString::new(ptx.to_src()).map_err(failed("NVRTC"))?;

        // SAFETY: this is PTX with a closing zero, and the functions are those of its module.
        let load = || unsafe {
            let loaded = module::load_data(ptx.as_ptr().cast())?;
            let find = |name: &std::ffi::CStr| module::get_function(loaded, name.into());
            let attend = find(c"attend")?;
            function::set_function_attribute(
                attend,
                sys::CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES,
                attention_shared_bytes(dim) as i32,
            )?;
            Ok(Self {
                normalise: find(c"normalise")? as usize,
                store: find(c"store")? as usize,
                attend: attend as usize,
                activate: find(c"activate")? as usize,
            })
        };
        load().map_err(failed::<cudarc::driver::DriverError>("the driver"))
    }

    /// With blocks for up to `rows`.
    pub fn launch(&self, card: &Card, kernel: Kernel, rows: usize) -> Result<(), Error> {
        let for_threads = |per_row: usize| (rows * per_row).div_ceil(UNITS as usize);
        let (mut units, mut shared_bytes) = (UNITS, 0);
        let (function, scalars, buffers, blocks) = match &kernel {
            Kernel::Normalise(norm, buffers) => {
                (self.normalise, bytes_of(norm), &buffers[..], rows)
            }
            Kernel::Store(storing, buffers) => {
                let heads = storing.query_heads + 2 * storing.key_heads;
                let blocks = for_threads((heads * HEAD_LANES) as usize);
                (self.store, bytes_of(storing), &buffers[..], blocks)
            }
            Kernel::Attend(attention, tile_rows, buffers) => {
                (units, shared_bytes) = (ATTENTION_UNITS, attention_shared_bytes(attention.dim));
                // Rows of many queries make more tiles than those of one, up to a tile for each.
                let [full, single] =
                    [*tile_rows, 1].map(|tile| rows.div_ceil(tile) * attention.key_heads as usize);
                let blocks = single.min(full + 2 * card.multiprocessors);
                (self.attend, bytes_of(attention), &buffers[..], blocks)
            }
            Kernel::Activate(gate, buffers) => {
                (self.activate, bytes_of(gate), &buffers[..], for_threads(gate.width as usize / 8))
            }
        };
        let addresses: Vec<u64> =
            buffers.iter().map(|buffer| card.address(buffer)).collect::<Result<_, _>>()?;
        let mut parameters = vec![scalars.as_ptr().cast_mut().cast()];
        parameters.extend(addresses.iter().map(|it| ptr::from_ref(it).cast_mut().cast()));

        // See `wait_for_inputs` in the source.
        let mut starts_early = sys::CUlaunchAttribute {
            id: sys::CUlaunchAttributeID::CU_LAUNCH_ATTRIBUTE_PROGRAMMATIC_STREAM_SERIALIZATION,
            pad: [0; 4],
            value: sys::CUlaunchAttributeValue { programmaticStreamSerializationAllowed: 1 },
        };
        let config = sys::CUlaunchConfig {
            gridDimX: blocks as u32,
            gridDimY: 1,
            gridDimZ: 1,
            blockDimX: units,
            blockDimY: 1,
            blockDimZ: 1,
            sharedMemBytes: shared_bytes,
            hStream: card.raw_stream(),
            attrs: &raw mut starts_early,
            numAttrs: (card.architecture >= HOPPER).into(),
        };
        let (function, parameters) = (function as sys::CUfunction, parameters.as_mut_ptr());
        // SAFETY: the parameters are the kernel's own, and the driver copies them before it returns.
        // The engine has sized the buffers for `rows`, and keeps them while a launch may run.
        unsafe { sys::cuLaunchKernelEx(&config, function, parameters, ptr::null_mut()) }
            .result()
            .map_err(failed("the driver"))
    }
}
