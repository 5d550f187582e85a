//! The gradients of a step: against differences of its loss, and on one device against the other.

use super::*;
use crate::{Backend, retrieve::Checkpoint};

/// Between them they have every kind of layer, and a head whose size is no multiple of 4.
const MODELS: [&str; 4] = ["qwen3", "llama-biased", "mt5", "bart"];
const WHOLE: usize = usize::MAX;

/// Its last tokens count as new.
fn network(name: &str) -> Arc<Network> {
    let folder = format!("{}/tests/checkpoints/data/v5/{name}", env!("CARGO_MANIFEST_DIR"));
    let model = Checkpoint::open(folder, &Backend::Flex.device().unwrap()).unwrap();
    let shared = model.network.clone();
    drop(model);
    let mut network = Arc::into_inner(shared).unwrap();
    network.stored.new_tokens = 27..32;
    network.into()
}

/// The longest prompt passes the keys that a GPU's attention takes at once.
fn examples(count: u32) -> Vec<Example> {
    let tokens = |seed: u32, length| (0..length).map(|at| 3 + (seed * 7 + at * at) % 29).collect();
    let example = |at| Example {
        prompt: tokens(at, [19, 1, 6][at as usize % 3]),
        id: tokens(at + 3, 1 + at % 4),
    };
    (0..count).map(example).collect()
}

fn recipe(lora: Option<usize>) -> Recipe {
    Recipe {
        lora,
        precision: Precision::F32,
        dropout: 0.2,
        weight_decay: 0.0,
        embedding_rate: 1.0,
        seed: 1,
    }
}

fn wave(length: usize, seed: usize) -> impl Iterator<Item = f32> {
    (0..length).map(move |at| ((at * at % 1009 + seed) as f32).sin())
}

/// No tensor is left at zero, as half of a new adapter is.
fn started(network: &Arc<Network>, recipe: Recipe, backend: Backend) -> Box<dyn Engine> {
    let mut engine = engine(network, recipe, &backend.device().unwrap()).unwrap();
    for (tensor, length) in engine.lengths().into_iter().enumerate() {
        if engine.read(tensor, Array::Values).unwrap().iter().all(|&value| value == 0.0) {
            let values = Vec::from_iter(wave(length, tensor).map(|value| value * 0.1));
            engine.write(tensor, Array::Values, &values).unwrap();
        }
    }
    engine
}

/// With the dropout of the first step. No weight moves.
fn loss(engine: &mut dyn Engine, examples: &[Example], part_bytes: usize) -> f32 {
    engine.learn(&Lesson { examples, rate: 0.0, done: 0, part_bytes }).unwrap();
    engine.losses().unwrap()[0]
}

/// The loss alone, and then each tensor's gradient, which is ten times its first moment after one step.
fn results(engine: &mut dyn Engine, examples: &[Example], part_bytes: usize) -> Vec<Vec<f32>> {
    let mut all = vec![vec![loss(engine, examples, part_bytes)]];
    for tensor in 0..engine.lengths().len() {
        all.push(
            engine.read(tensor, Array::FirstMoment).unwrap().iter().map(|it| it * 10.0).collect(),
        );
    }
    all
}

/// The largest difference in any array, as a share of that array's size.
fn error(found: &[Vec<f32>], expected: &[Vec<f32>]) -> f32 {
    let size = |values: &mut dyn Iterator<Item = f32>| values.map(|it| it * it).sum::<f32>().sqrt();
    assert_eq!(found.len(), expected.len());
    let errors = found.iter().zip(expected).map(|(found, expected)| {
        // A key's bias has no gradient but for rounding.
        size(&mut found.iter().zip(expected).map(|(a, b)| a - b))
            / (size(&mut expected.iter().copied()) + 0.01)
    });
    errors.max_by(|a, b| a.abs().total_cmp(&b.abs())).unwrap().abs()
}

#[test]
fn each_gradient_is_the_slope_of_the_loss_under_dropout() {
    const NUDGE: f32 = 0.002;
    for (name, lora) in MODELS.into_iter().flat_map(|name| [(name, None), (name, Some(3))]) {
        let (mut engine, examples) =
            (started(&network(name), recipe(lora), Backend::Flex), &examples(3)[1..]);
        let gradients = results(&mut *engine, examples, WHOLE).split_off(1);
        for (tensor, gradient) in gradients.iter().enumerate() {
            let values = engine.read(tensor, Array::Values).unwrap();
            let size = gradient.iter().map(|it| it * it).sum::<f32>().sqrt();
            if size < 1e-6 {
                continue;
            }
            let [above, below, _] = [NUDGE, -NUDGE, 0.0].map(|nudge| {
                let moved =
                    values.iter().zip(gradient).map(|(value, it)| value + nudge * it / size);
                engine.write(tensor, Array::Values, &Vec::from_iter(moved)).unwrap();
                if nudge == 0.0 { 0.0 } else { loss(&mut *engine, examples, WHOLE) }
            });
            let slope = (above - below) / (2.0 * NUDGE);
            assert!(
                (slope - size).abs() < 0.02 * size + 2e-3,
                "{name}, {lora:?}, {tensor}: {slope}, not {size}"
            );
        }
    }
}

#[test]
fn a_batch_in_parts_has_the_gradients_and_the_dropout_of_the_whole() {
    for network in MODELS.map(network) {
        let sequences = batch::sequences(&network, &examples(4));
        let student = Student::new(cpu::training::CpuKernels, &network, recipe(None)).unwrap();
        assert_eq!([WHOLE, 0].map(|bytes| student.parts(&sequences, bytes).len()), [1, 4]);
        let [whole, apart] = [WHOLE, 0].map(|bytes| {
            results(&mut *started(&network, recipe(None), Backend::Flex), &examples(4), bytes)
        });
        assert!(error(&apart, &whole) < 1e-4);
    }
}

#[test]
fn a_whole_history_in_one_sequence_has_the_gradients_of_its_examples() {
    let (network, history) = (network("qwen3"), [5, 6, 7, 8, 9, 10, 11, 12]);
    let example = |at: usize| Example {
        prompt: history[..at].into(),
        id: [&history[at..at + 2], &[1]].concat(),
    };
    let [nested, apart] = [([2, 4, 6], 1), ([6, 4, 2], 3)].map(|(order, sequences)| {
        let examples = order.map(example);
        assert_eq!(batch::sequences(&network, &examples).len(), sequences);
        results(
            &mut *started(&network, Recipe { dropout: 0.0, ..recipe(None) }, Backend::Flex),
            &examples,
            WHOLE,
        )
    });
    assert!(error(&nested, &apart) < 1e-4);
}

#[cfg(feature = "wgpu")]
mod gpu {
    use super::*;

    /// Against the host in f32, with so many examples.
    fn gpu_error(network: &Arc<Network>, recipe: Recipe, count: u32, part_bytes: usize) -> f32 {
        let mut on_host =
            started(network, Recipe { precision: Precision::F32, ..recipe }, Backend::Flex);
        let found =
            results(&mut *started(network, recipe, Backend::Wgpu), &examples(count), part_bytes);
        error(&found, &results(&mut *on_host, &examples(count), WHOLE))
    }

    /// The rows are enough to split a matmul's sum, and the parts to use buffers again.
    #[test]
    fn a_gpu_has_the_gradients_and_the_dropout_of_the_host() {
        for name in MODELS {
            for (lora, count, part_bytes) in [(None, 20, WHOLE), (Some(3), 3, 0)] {
                let error = gpu_error(&network(name), recipe(lora), count, part_bytes);
                assert!(error < 1e-3, "{name}, {lora:?}: {error}");
            }
        }
    }

    #[test]
    fn mixed_precision_changes_the_gradients_a_little() {
        for (name, lora) in [("qwen3", None), ("bart", Some(3))] {
            let recipe = Recipe { precision: Precision::Bf16, ..recipe(lora) };
            let error = gpu_error(&network(name), recipe, 4, WHOLE);
            assert!((1e-3..0.1).contains(&error), "{name}: {error}");
        }
    }

    #[test]
    fn a_base_in_half_precision_is_read_exactly() {
        use crate::models::{tensors::floats, transformer::stored::Values};

        let roundings: [fn(f32) -> f32; 2] =
            [|it| half::bf16::from_f32(it).into(), |it| half::f16::from_f32(it).into()];
        for round in roundings {
            let mut network = Arc::into_inner(network("qwen3")).unwrap();
            for parameter in network.stored.parameters.values_mut() {
                let mut values = parameter.values.to_vec().unwrap();
                // In f16 it is subnormal.
                values[0] = -5e-5;
                let (length, device) = (values.len(), Backend::Flex.device().unwrap());
                parameter.values = Values::Flat(floats(
                    values.into_iter().map(round).collect(),
                    [length],
                    &device,
                ));
            }
            assert!(gpu_error(&network.into(), recipe(Some(3)), 3, WHOLE) < 1e-4);
        }
    }

    /// The CUDA source on the host. `.ci/release` runs these.
    #[cfg(all(feature = "_cuda-source", not(feature = "fusion")))]
    mod sanitized {
        use super::*;
        use crate::kernel::cube::cuda::Host;

        fn run(sanitizer: &'static str) {
            let host = Host::run(sanitizer, None, || {
                assert!(gpu_error(&network("mt5"), recipe(None), 2, WHOLE) < 1e-3);
                let mixed = Recipe { precision: Precision::Bf16, ..recipe(None) };
                assert!(gpu_error(&network("qwen3"), mixed, 1, WHOLE) < 0.1);
            });
            assert!(host.launches > 200);
        }

        #[test]
        #[ignore = "slow, and needs g++"]
        fn no_access_of_a_step_is_out_of_bounds_or_misaligned() {
            run("address,undefined");
        }

        #[test]
        #[ignore = "slow, and needs g++"]
        fn no_threads_of_a_step_race() {
            run("thread");
        }
    }
}
