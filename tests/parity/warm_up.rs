//! After a server's warm-up, no request launches a kernel that is new, or captures a graph.

use std::{
    collections::HashSet,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use burn_static::{
    Index,
    retrieve::{InputKind, Retriever},
    serve::Server,
};
use cubecl::{
    launched::LaunchedKernels,
    logging::{LaunchObservation, LaunchObserver},
};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::counting::alone_on_each_gpu;

const REQUESTS: usize = 200;
const BATCH: usize = 20;

/// Notes each kernel the first time that it is launched, which is when it is compiled.
struct Kernels {
    seen: Arc<Seen>,
    _observing: LaunchObservation,
}

struct Seen {
    /// CubeCL tells an observer only a kernel's name, and not its variant. This has the last one's.
    latest: Mutex<LaunchedKernels>,
    hashes: Mutex<HashSet<u128>>,
    new: Mutex<Vec<&'static str>>,
    /// Every launch by the host. A capture makes some, and a replay none.
    all: Mutex<Vec<&'static str>>,
}

impl Kernels {
    fn watch() -> Self {
        let (hashes, new, all) = Default::default();
        let seen = Arc::new(Seen { latest: LaunchedKernels::new().into(), hashes, new, all });
        Self { _observing: LaunchObservation::new(seen.clone()), seen }
    }

    /// The names of those that were new since the last call.
    fn take_new(&self) -> Vec<&'static str> {
        std::mem::take(&mut self.seen.new.lock().unwrap())
    }
}

impl LaunchObserver for Seen {
    fn launched(&self, name: &'static str) {
        self.all.lock().unwrap().push(name);
        let launched = std::mem::replace(&mut *self.latest.lock().unwrap(), LaunchedKernels::new());
        for hash in launched.finish() {
            if self.hashes.lock().unwrap().insert(hash) {
                self.new.lock().unwrap().push(name);
            }
        }
    }
}

fn query(rng: &mut SmallRng, retriever: &Retriever) -> Value {
    let items = retriever.index().items();
    let names = |rng: &mut SmallRng, most: usize| -> Vec<String> {
        let count = rng.random_range(0..=most);
        (0..count)
            .map(|_| items.name(rng.random_range(0..items.len() as u32)).unwrap().into())
            .collect()
    };
    let mut query = match retriever.input_kind() {
        InputKind::History => json!({"history": names(rng, 30)}),
        _ => {
            let letters = (0..rng.random_range(1..90)).map(|_| rng.random_range('a'..='z'));
            json!({"text": String::from_iter(letters)})
        }
    };
    if rng.random_bool(0.4) {
        query["where"] = format!("price < {}", rng.random_range(3..20)).into();
    }
    if rng.random_bool(0.3) {
        query["exclude"] = names(rng, 9).into();
    }
    if rng.random_bool(0.2) {
        query["allow"] = names(rng, 40).into();
    }
    query
}

/// From 1 to `most`. Large ones are rare, since a software GPU is slow.
fn mostly_few(rng: &mut SmallRng, most: usize) -> usize {
    let most = if rng.random_bool(0.1) { most } else { most / 8 };
    rng.random_range(1..=most)
}

/// What the queries of a request have in common, so that they share a search.
fn settings(rng: &mut SmallRng) -> Value {
    let top_k = rng.random_range(1..12);
    match rng.random_range(0..6) {
        0 => json!({"top_k": top_k, "search": "exact", "budget": 4 + mostly_few(rng, 200)}),
        1 => json!({"top_k": top_k, "seed": rng.random::<u32>()}),
        2 => json!({"top_k": top_k, "beam": 12, "boost_by": {"attribute": "price", "weight": 0.1}}),
        3 => json!({"top_k": top_k}),
        _ => json!({"top_k": top_k, "beam": top_k + mostly_few(rng, 130)}),
    }
}

/// Whether a checkpoint may launch this kernel outside a graph, for these queries.
fn needs_no_graph(kernel: &str, queries: &[Value]) -> bool {
    let has = |field: &str| queries.iter().any(|query| query.get(field).is_some());
    let is_any = |modules: &[&str]| modules.iter().any(|module| kernel.contains(module));
    let is_exact = !has("beam") && !has("seed");
    match is_exact {
        true => is_any(&["gather_children"]),
        false => {
            (has("where") || has("boost_by"))
                && is_any(&["copy_words", "score_rows", "select_beams"])
        }
    }
}

fn assert_warm(retriever: Retriever, has_graphs: bool) {
    // As a server takes a new index, on a thread that is neither the model's nor a worker's.
    let reload = || retriever.with_index(retriever.index()).unwrap();
    let retriever = std::thread::scope(|scope| scope.spawn(reload).join().unwrap());
    let kernels = Kernels::watch();
    let server = Server::new(retriever.clone()).batch(BATCH).start("127.0.0.1:0").unwrap();
    let warmed = kernels.take_new().len();
    println!("the warm-up launched {warmed} kernels");
    assert!(warmed >= 10);

    let (rng, mut late) = (&mut SmallRng::seed_from_u64(0), Vec::new());
    let url = format!("http://{}/retrieve", server.address());
    for _ in 0..REQUESTS {
        let (settings, count) = (settings(rng), mostly_few(rng, BATCH));
        let mut queries = Vec::from_iter((0..count).map(|_| query(rng, &retriever)));
        for query in &mut queries {
            query.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
        }
        kernels.seen.all.lock().unwrap().clear();
        let answers: Vec<Value> =
            ureq::post(&url).send_json(&queries).unwrap().into_json().unwrap();
        assert!(answers.iter().all(|answer| answer["hits"].is_array()), "{answers:?}");
        let mut unexpected = kernels.take_new();
        let all = kernels.seen.all.lock().unwrap();
        unexpected
            .extend(all.iter().filter(|kernel| has_graphs && !needs_no_graph(kernel, &queries)));
        late.extend(unexpected.first().map(|name| format!("{name} for {count} of {settings}")));
    }
    assert_eq!(late, [""; 0]);
}

#[test]
fn a_recommender_compiles_nothing() {
    let folder = PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("tests/train/fixtures/model-v2");
    alone_on_each_gpu(|path| {
        assert_warm(Retriever::open(&folder, None, &path.device).unwrap(), false)
    });
}

#[cfg(feature = "checkpoints")]
fn assert_checkpoint_warm(name: &str, max_tokens: usize) {
    use burn_static::{Catalog, retrieve::ModelOptions};

    alone_on_each_gpu(|path| {
        let folder = crate::checkpoints::Recorded::new(name).folder;
        let options = ModelOptions::new().max_tokens(max_tokens).truncate(true);
        let model = options.open_checkpoint(folder, &path.device).unwrap();

        let (rng, mut rows) =
            (&mut SmallRng::seed_from_u64(1), "item_id,semantic_id,price\n".to_owned());
        for item in 0..300 {
            let title = String::from_iter((0..3).map(|_| rng.random_range('a'..='z')));
            let id = model.tokenizer().encode_id(&title).unwrap();
            let id = Vec::from_iter(id.iter().map(u32::to_string)).join(" ");
            rows += &format!("i{item},{id},{}\n", item % 20);
        }
        let file = tempfile::Builder::new().suffix(".csv").tempfile().unwrap();
        std::fs::write(&file, rows).unwrap();
        let index = model.tokenizer().label(Index::build(&Catalog::read(&file).unwrap()).unwrap());
        assert_warm(Retriever::new(model, &index, &path.device).unwrap(), true);
    });
}

#[cfg(feature = "checkpoints")]
#[test]
fn a_decoder_compiles_and_captures_nothing() {
    assert_checkpoint_warm("qwen3", 80);
}

#[cfg(feature = "checkpoints")]
#[test]
#[ignore = "slow on a software GPU"]
fn mt5_compiles_and_captures_nothing() {
    assert_checkpoint_warm("mt5", 80);
}

#[cfg(feature = "checkpoints")]
#[test]
#[ignore = "slow on a software GPU"]
fn bart_compiles_and_captures_nothing() {
    // It has no more positions.
    assert_checkpoint_warm("bart", 64);
}
