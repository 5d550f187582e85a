//! Emits the kernels' CUDA source without an NVIDIA GPU, for `.ci/nvrtc.py` to compile.

use std::{env, fs, path::Path};

use burn::{backend::cubecl::dtype_to_storage_type, tensor::DType};
use burn_cubecl::ops::numeric::zeros;
use cubecl::{Compiler, CubeCount, CubeDim, CubeKernel};
use cubecl_cpp::{shared::CppCompiler, target::Cuda};

use super::{arguments::Arguments, level::UNITS, rows::score_rows, select::select_beams};
use crate::kernel::{
    operands::Inputs,
    plan::{Norm, Plan},
};

/// Only the arguments' types reach the source, so any tensors will do.
fn arguments(device: &cubecl::Device) -> Arguments {
    let tensor = || zeros(device.clone(), [1, 4].into(), DType::F32);
    let inputs = Inputs {
        logits: Some(tensor()),
        nodes: tensor(),
        scores: tensor(),
        keys: None,
        found: None,
        starts: tensor(),
        tokens: tensor(),
        kinds: tensor(),
        bits: None,
        next: None,
        table: None,
        rules: None,
        filters: Vec::new(),
        boosts: Vec::new(),
    };
    let plan = Plan { batch: 1, beams: 1, width: 1, slots: 1, norm: Norm::Row, ..Plan::default() };
    Arguments::new(inputs, plan)
}

fn emit(name: &str, kernel: impl CubeKernel) {
    let compiled = CppCompiler::<Cuda>::default().compile(kernel.define(), &Default::default());
    let source = compiled.unwrap().to_string();
    assert!(source.contains("__global__") && source.contains("__syncthreads"), "{source}");
    if let Some(folder) = env::var_os("CUDA_SOURCE_DIR") {
        fs::write(Path::new(&folder).join(name).with_extension("cu"), source).unwrap();
    }
}

#[test]
fn the_kernels_translate_to_cuda() {
    let device = cubecl::Device::wgpu(Default::default()).unwrap();
    let (client, args, units) = (device.client(), arguments(&device), CubeDim::new_1d(UNITS));
    let mut properties = client.properties().clone();
    cubecl_cpp::register_supported_types(&mut properties);
    let (properties, target) = (std::sync::Arc::new(properties), client.target_properties_shared());

    for float in [DType::F32, DType::F16, DType::BF16] {
        let kernel = score_rows::create_dummy_kernel(
            properties.clone(),
            target.clone(),
            CubeCount::new_single(),
            units,
            args.level(),
            args.rows(),
            args.logits(1),
            args.logits(4),
            args.costs(),
            args.drawn(),
            dtype_to_storage_type(float),
        );
        emit(&format!("score_rows_{}", float.name()), kernel);
    }
    let kernel = select_beams::create_dummy_kernel(
        properties,
        target,
        CubeCount::new_single(),
        units,
        args.level(),
        args.selections().remove(0).1,
        args.nodes(),
        args.pairs(),
        args.new_beams(),
    );
    emit("select_beams", kernel);
}
