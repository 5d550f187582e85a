//! An engine with the smallest buffers, against the CPU.

use burn::tensor::Device;

use super::*;
use crate::{
    Backend, BeamSearch, Catalog, ExactSearch, Index, Rules, Scoring,
    bench::difference,
    retrieve::{Checkpoint, ModelOptions, Precision},
    search::QueryResult,
};

/// Between them they have every kind of layer, and a head whose size is no multiple of 4.
const MODELS: [&str; 4] = ["qwen3", "llama-biased", "mt5", "bart"];

fn open(name: &str, precision: Precision, device: &Device) -> Checkpoint {
    let folder = format!("{}/tests/checkpoints/data/v5/{name}", env!("CARGO_MANIFEST_DIR"));
    ModelOptions::new().precision(precision).open_checkpoint(folder, device).unwrap()
}

/// It has room for 16 rows and 16 tokens.
fn cramped(name: &str, precision: Precision) -> (Checkpoint, Arc<GpuRunner>, Device) {
    let device = Backend::Wgpu.device().unwrap();
    let mut checkpoint = open(name, precision, &device);
    let mut model = Model::new(&checkpoint.network, &Stream::of(&device).unwrap()).unwrap();
    model.sizes = Sizes { rows: 16, outputs: 16, slots: 16, ..model.sizes };
    let runner = Arc::new(GpuRunner { model: model.into(), engine: Mutex::default() });
    checkpoint.runner = runner.clone();
    (checkpoint, runner, device)
}

fn index() -> Index {
    let id = |n: u32| [3 + n % 9, 3 + n % 7, 3 + n % 5];
    Index::build(&Catalog::from_ids((0..60).map(id)).unwrap()).unwrap()
}

/// A beam search that fits the rows, one that does not, and an exact search. The prompts pass the rows
/// too, and a decoder-only model's first passes the keys that attention takes at once.
fn searches(model: &Checkpoint, device: &Device) -> Vec<QueryResult> {
    let longest = if model.network.encoder.is_some() { 16 } else { 70 };
    let prompts = [Vec::from_iter((0..longest).map(|at| 3 + at % 29)), vec![3, 4, 9]];
    let (index, rules) = (index().to_device(device).unwrap(), [Rules::new(), Rules::new()]);
    let mut all = BeamSearch::new(8).run(model, &prompts, &index).unwrap();
    all.extend(BeamSearch::new(9).run(model, &prompts, &index).unwrap());
    let exact = ExactSearch::new(2).scoring(Scoring::Allowed).rank(model, &prompts, &index, &rules);
    all.extend(exact.unwrap().into_iter().map(|ranking| Ok(ranking?.hits)));
    all
}

fn compare(name: &str) {
    let (cpu, (model, _, gpu)) = (Backend::Flex.device().unwrap(), cramped(name, Precision::F32));
    let expected = searches(&open(name, Precision::F32, &cpu), &cpu);
    assert_eq!(difference(&searches(&model, &gpu), &expected), None, "{name}");
}

#[test]
fn a_search_past_the_buffers_is_split_and_the_cache_grows() {
    MODELS.into_iter().for_each(compare);
}

#[test]
fn a_cache_that_cannot_be_allocated_is_an_error_and_spoils_nothing() {
    let (model, runner, device) = cramped("qwen3", Precision::F32);
    let index = index().to_device(&device).unwrap();
    let run = || BeamSearch::new(4).run(&model, &[[5, 6]], &index).unwrap();
    let before = run();
    let error = runner.with_engine(|engine| engine.take_slots(1 << 40).map(drop)).unwrap_err();
    assert!(error.to_string().contains("bytes in one buffer"), "{error}");
    assert!(error.to_string().contains("the attention cache"), "{error}");
    assert_eq!(difference(&run(), &before), None);
}

#[test]
fn a_panic_in_a_capture_is_an_error_and_the_next_search_starts_afresh() {
    let (model, runner, device) = cramped("qwen3", Precision::F32);
    let index = index().to_device(&device).unwrap();
    let search = BeamSearch::new(4);
    let before = search.run(&model, &[[5, 6]], &index).unwrap();
    let mut beams = search.start(&index, &[Rules::new()]).unwrap();
    let mut under_way = runner.clone().start(vec![Prompt::of(&[5, 6])], 0);
    let logits = under_way.logits(beams.pending().unwrap()).unwrap();
    beams.step(logits).unwrap();

    let stream = &runner.model.stream;
    let compile = || panic!("no compiler");
    let fault = runner.with_engine(|_| crate::kernel::cube::Graphs::new().run(stream, (), compile));
    assert!(fault.unwrap_err().to_string().contains("no compiler"));
    assert_eq!(difference(&search.run(&model, &[[5, 6]], &index).unwrap(), &before), None);
    let lost = under_way.logits(beams.pending().unwrap()).unwrap_err();
    assert!(lost.to_string().contains("an earlier fault"), "{lost}");
    assert!(lock(&runner.engine).is_some());
}

/// WGPU would capture such a launch, but CUDA does not.
#[test]
fn an_index_of_another_thread_is_searched_without_a_graph_of_its_arrays() {
    let (model, runner, device) = cramped("qwen3", Precision::F32);
    let run = |index| BeamSearch::new(4).run(&model, &[[5, 6]], index).unwrap();
    let has_graphs = || lock(&runner.engine).as_ref().unwrap().selector.has_graphs();
    let upload = || index().to_device(&device).unwrap();
    let (own, foreign) =
        (upload(), std::thread::scope(|scope| scope.spawn(upload).join().unwrap()));
    let found = run(&foreign);
    assert!(!has_graphs());
    assert_eq!(difference(&found, &run(&own)), None);
    assert!(has_graphs());
}

#[test]
fn weights_come_back_from_their_buffers_as_they_were() {
    let [cpu, gpu] = [Backend::Flex, Backend::Wgpu].map(|backend| backend.device().unwrap());
    for name in MODELS {
        let [expected, found] = [&cpu, &gpu].map(|device| {
            let model = open(name, Precision::F32, device);
            Vec::from_iter(
                model.network.stored.parameters.values().map(|it| it.values.flat().into_data()),
            )
        });
        assert!(found == expected, "{name}");
    }
}

/// The CUDA source on the host. `.ci/release` runs these.
#[cfg(all(feature = "_cuda-source", not(feature = "fusion")))]
mod sanitized {
    use super::*;
    use crate::kernel::cube::cuda::Host;

    /// A launch takes up to a second here, so only Qwen3 has a long prompt and an exact search.
    fn searches(name: &str, model: &Checkpoint, device: &Device) -> Vec<QueryResult> {
        let prompts = [Vec::from_iter(3..if name == "qwen3" { 69 } else { 6 })];
        let index = index().to_device(device).unwrap();
        let mut all = BeamSearch::new(3).run(model, &prompts, &index).unwrap();
        if name == "qwen3" {
            let best =
                ExactSearch::new(1).rank_one(model, &[5], &index, &Rules::new().allow([7, 8]));
            all.push(best.map(|ranking| ranking.hits));
        }
        all
    }

    fn run(sanitizer: &'static str) {
        let cpu = Backend::Flex.device().unwrap();
        let host = Host::run(sanitizer, None, || {
            for name in MODELS {
                let (model, _, gpu) = cramped(name, Precision::F32);
                let expected = searches(name, &open(name, Precision::F32, &cpu), &cpu);
                assert_eq!(difference(&searches(name, &model, &gpu), &expected), None, "{name}");
            }
            let (half, _, gpu) = cramped("llama", Precision::F16);
            assert_eq!(searches("llama", &half, &gpu).remove(0).unwrap().len(), 3);
        });
        println!("{} launches under {sanitizer}", host.launches);
        assert!(host.launches > 50 * MODELS.len());
    }

    #[test]
    #[ignore = "slow, and needs g++"]
    fn no_access_of_a_model_is_out_of_bounds_or_misaligned() {
        run("address,undefined");
    }

    #[test]
    #[ignore = "slow, and needs g++"]
    fn no_threads_of_a_model_race() {
        run("thread");
    }
}
