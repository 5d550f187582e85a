//! The kernels' CUDA source, without an NVIDIA GPU: emitted for `.ci/nvrtc.py`, and run on the host.

mod host;
#[cfg(all(feature = "flex", not(feature = "fusion")))]
mod sanitized;

use std::{env, fs, path::Path};

use burn::tensor::DType;
use burn_cubecl::ops::numeric::zeros;
use cubecl::{Compiler, client::Client, prelude::ExecutionMode};
use cubecl_cpp::{
    ComputeKernel,
    shared::{CompilationOptions, CppCompiler},
    target::Cuda,
};
#[cfg(feature = "checkpoints")]
pub(crate) use host::Host;
pub(super) use host::took_over;

use super::launch::Kernel;
#[cfg(feature = "checkpoints")]
use super::transformer::{Attention, Product, vector_size};

/// What WebGPU promises a kernel.
const BUFFERS: usize = 8;
/// Training needs more than WebGPU's standard. This is SwiftShader's limit.
const TRAINING_BUFFERS: usize = 10;
const SHARED_BYTES: usize = 16 << 10;

/// With `grid_constants` the scalars are a parameter, as on every card since Volta, and not a buffer.
fn emit(
    kernel: Kernel,
    client: &Client,
    mode: ExecutionMode,
    grid_constants: bool,
) -> ComputeKernel {
    let (mut definition, mut options) = (kernel.definition(client), CompilationOptions::default());
    definition.settings.execution_mode = mode;
    options.supports_features.grid_constants = grid_constants;
    CppCompiler::<Cuda>::default().compile(definition, &options).unwrap()
}

/// It differs wherever the source does.
fn name(kernel: Kernel) -> String {
    match kernel {
        #[cfg(all(feature = "train", feature = "checkpoints"))]
        Kernel::Training(kernel) => kernel.name(),
        Kernel::Copy(..) => "copy_words".into(),
        Kernel::SumParts(.., [_, logits, _]) => format!("sum_parts_{}", logits.dtype.name()),
        Kernel::ScoreRows(.., [.., logits, _]) => format!("score_rows_{}", logits.dtype.name()),
        Kernel::SelectBeams(..) => "select_beams".into(),
        #[cfg(feature = "checkpoints")]
        Kernel::BeginCall(..) => "begin_call".into(),
        #[cfg(feature = "checkpoints")]
        Kernel::Embed(_, [_, _, table, _]) => format!("embed_{}", table.dtype.name()),
        #[cfg(feature = "checkpoints")]
        Kernel::Normalise(..) => "normalise".into(),
        #[cfg(feature = "checkpoints")]
        Kernel::Multiply(product, [.., weights, _]) => {
            format!("multiply_{}_by_{}", weights.dtype.name(), vector_size(product.inputs))
        }
        #[cfg(feature = "checkpoints")]
        Kernel::Store(_, [.., cache]) => format!("store_{}", cache.dtype.name()),
        #[cfg(feature = "checkpoints")]
        Kernel::Attend(attention, [.., cache, _]) => {
            format!("attend_{}_of_{}", cache.dtype.name(), attention.dim)
        }
        #[cfg(feature = "checkpoints")]
        Kernel::Activate(..) => "activate".into(),
        #[cfg(feature = "checkpoints")]
        Kernel::GatherChildren(..) => "gather_children".into(),
    }
}

/// The name of the source's kernel, and its parameters.
fn signature(source: &str) -> (&str, &str) {
    let (_, rest) = source.split_once("__launch_bounds__(").unwrap();
    let (name, rest) = rest.split_once(')').unwrap().1.split_once('(').unwrap();
    (name.trim(), rest.split_once(") {").unwrap().0)
}

/// With weights in each of `floats`, and the usual sizes of a head as well as an odd one.
#[cfg(feature = "checkpoints")]
fn of_a_transformer<'a>(words: &'a super::Buffer, floats: &'a [super::Buffer]) -> Vec<Kernel<'a>> {
    let mut kernels = vec![
        Kernel::BeginCall([words; 3]),
        Kernel::Normalise(Default::default(), [words; 4]),
        Kernel::Activate(Default::default(), [words; 3]),
        Kernel::GatherChildren(0, [words; 4]),
    ];
    for float in floats {
        kernels.push(Kernel::Embed(Default::default(), [float; 4]));
        kernels.push(Kernel::Store(Default::default(), [float; 6]));
        for inputs in [64, 10] {
            kernels.push(Kernel::Multiply(Product { inputs, ..Default::default() }, [float; 5]));
        }
        for dim in [64, 128, 10] {
            kernels.push(Kernel::Attend(Attention { dim, ..Default::default() }, [float; 6]));
        }
    }
    kernels
}

/// With the same sizes of a head.
#[cfg(all(feature = "train", feature = "checkpoints"))]
fn of_training(words: &super::Buffer) -> Vec<Kernel<'_>> {
    use super::training::{Attending, Training};

    let mut kernels = Vec::new();
    for dim in [64, 128, 10] {
        for mut kernel in Training::all(words) {
            if let Training::Attend(it, _)
            | Training::AttendBackToQueries(it, _)
            | Training::AttendBackToKeys(it, _) = &mut kernel
            {
                *it = Attending { dim, ..*it };
            } else if dim != 64 {
                continue;
            }
            kernels.push(Kernel::Training(kernel));
        }
    }
    kernels
}

#[test]
fn the_kernels_translate_to_cuda_and_fit_webgpu() {
    let device = cubecl::Device::wgpu(Default::default()).unwrap();
    // Only the types of the arguments reach the source.
    let words = zeros(device.clone(), [4].into(), DType::I32);
    let logits = [DType::F32, DType::F16, DType::BF16].map(|float| {
        let mut logits = words.clone();
        logits.dtype = float;
        logits
    });
    let rows = Default::default();
    let mut kernels = vec![
        Kernel::Copy(Default::default(), [&words; 2]),
        Kernel::SelectBeams(Default::default(), [&words; 5]),
    ];
    for logits in &logits {
        kernels.push(Kernel::SumParts(rows, [logits; 3]));
        kernels.push(Kernel::ScoreRows(rows, [logits; 7]));
    }

    #[cfg(feature = "checkpoints")]
    kernels.extend(of_a_transformer(&words, &logits));
    #[cfg(all(feature = "train", feature = "checkpoints"))]
    kernels.extend(of_training(&words));

    for kernel in kernels {
        let compiled = emit(kernel, &device.client(), ExecutionMode::Checked, true);
        let (name, source) = (name(kernel), compiled.to_string());
        let parameters = signature(&source).1.split(',').count();
        let most = if name.starts_with("training") { TRAINING_BUFFERS } else { BUFFERS };
        assert!((2..=most).contains(&parameters), "{name} has {parameters} parameters");
        assert!(compiled.shared_memory_size <= SHARED_BYTES, "{name}");
        if let Some(folder) = env::var_os("CUDA_SOURCE_DIR") {
            fs::write(Path::new(&folder).join(name).with_extension("cu"), source).unwrap();
        }
    }
}
