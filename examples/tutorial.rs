//! From nothing to a served model of one's own. `docs/tutorial.md` explains each part.
//!
//! ```text
//! cargo run --release --example tutorial [-- STEPS [ADDRESS]]
//! ```

use std::{env, error::Error, fs};

use burn::{
    module::Module,
    nn::{Embedding, EmbeddingConfig, Linear, LinearConfig},
    optim::{AdamWConfig, GradientsParams},
    tensor::{Device, Int, Tensor, activation::relu},
};
use burn_static::{
    Backend, BeamSearch, Catalog, DeviceIndex, Index, Model, ModelError, Rules, Scoring, Step,
    catalog::Items,
    retrieve::{InputKind, Query, QueryError, Retriever, Servable},
    serve::Server,
    train::{Evaluation, Interactions},
};
use rand::{SeedableRng, rngs::SmallRng, seq::IndexedRandom};

const RECENT: usize = 4;
const WIDTH: usize = 96;
const BATCH: usize = 1024;
const LEARNING_RATE: f64 = 0.01;

/// A customer's latest purchases, newest first. Each is an item's number plus 1, or 0 for none.
type History = [u32; RECENT];

fn history_of(names: &[impl AsRef<str>], items: &Items) -> History {
    let known = names.iter().rev().filter_map(|name| items.find(name.as_ref()));
    let mut history = [0; RECENT];
    for (place, item) in history.iter_mut().zip(known) {
        *place = item + 1;
    }
    history
}

#[derive(Module, Debug)]
struct Network {
    items: Embedding,
    history: Linear,
    levels: Vec<Level>,
}

/// The layers for one code of an ID.
#[derive(Module, Debug)]
struct Level {
    hidden: Linear,
    output: Linear,
    codes: Embedding,
}

impl Network {
    fn new(index: &Index, device: &Device) -> Self {
        let level = |_| Level {
            hidden: LinearConfig::new(WIDTH, WIDTH).init(device),
            output: LinearConfig::new(WIDTH, index.vocab_size()).init(device),
            codes: EmbeddingConfig::new(index.vocab_size(), WIDTH).init(device),
        };
        Self {
            items: EmbeddingConfig::new(index.items().len() + 1, WIDTH).init(device),
            history: LinearConfig::new(RECENT * WIDTH, WIDTH).init(device),
            levels: (0..index.max_length()).map(level).collect(),
        }
    }

    /// The state before the first code: `[histories, WIDTH]`.
    fn encode(&self, histories: &[History]) -> Tensor<2> {
        let device = self.items.weight.device();
        let items = Tensor::<1, Int>::from_data(histories.as_flattened(), &device);
        let embedded = self.items.forward(items.reshape([histories.len(), RECENT]));
        self.history.forward(embedded.flatten(1, 2))
    }
}

impl Level {
    /// A score for each code that could come next: `[rows, codes]`.
    fn logits(&self, state: Tensor<2>) -> Tensor<2> {
        self.output.forward(relu(self.hidden.forward(state)))
    }

    /// The state once each row has taken its code.
    fn advance(&self, state: Tensor<2>, codes: Tensor<1, Int>) -> Tensor<2> {
        state + self.codes.forward(codes.unsqueeze_dim(1)).squeeze_dim(1)
    }
}

struct Example {
    history: History,
    /// The ID of the item that was bought next.
    target: Vec<u32>,
}

fn examples_of(log: &Interactions, index: &Index) -> Vec<Example> {
    let mut examples = Vec::new();
    for customer in log.sequences() {
        let names: Vec<&str> = customer.collect();
        // An evaluation asks for the last two purchases, so training must not see them.
        for next in 1..names.len().saturating_sub(2) {
            let item = index.items().find(names[next]);
            if let Some(target) = item.and_then(|item| index.id(item)) {
                let history = history_of(&names[..next], index.items());
                examples.push(Example { history, target });
            }
        }
    }
    examples
}

fn loss_of(
    network: &Network,
    batch: &[&Example],
    index: &DeviceIndex,
) -> Result<Tensor<1>, Box<dyn Error>> {
    let histories: Vec<History> = batch.iter().map(|example| example.history).collect();
    let targets: Vec<&[u32]> = batch.iter().map(|example| &example.target[..]).collect();

    let mut state = network.encode(&histories);
    let mut logits = Vec::new();
    for (at, level) in network.levels.iter().enumerate() {
        logits.push(level.logits(state.clone()));
        // Teacher forcing: go on from the right code, whatever the network chose.
        // The loss ignores what follows the end of a shorter ID.
        let codes: Vec<u32> = targets.iter().map(|id| *id.get(at).unwrap_or(&0)).collect();
        let codes = Tensor::from_data(&codes[..], &state.device());
        state = level.advance(state, codes);
    }
    Ok(index.cross_entropy(Tensor::stack(logits, 1), &targets)?.mean())
}

fn train(
    examples: &[Example],
    index: &DeviceIndex,
    steps: usize,
) -> Result<Network, Box<dyn Error>> {
    let device = index.device().clone().autodiff();
    device.seed(0);
    let mut random = SmallRng::seed_from_u64(0);
    let mut network = Network::new(index.index(), &device);
    let mut optimiser = AdamWConfig::new().with_weight_decay(0.1).init();

    for step in 0..steps {
        let batch: Vec<&Example> = examples.sample(&mut random, BATCH).collect();
        let loss = loss_of(&network, &batch, index)?;
        let gradients = GradientsParams::from_grads(loss.backward(), &network);
        let rate = LEARNING_RATE * (1.0 - step as f64 / steps as f64);
        network = optimiser.step(rate, network, gradients);
        if step % 200 == 0 {
            println!("step {step:4}: loss {:.2}", loss.into_scalar::<f32>());
        }
    }
    Ok(network)
}

#[derive(Clone)]
struct NextItem {
    network: Network,
    /// The embeddings follow this index's item numbers, which a newer index may change.
    trained_on: Index,
}

impl Model<History> for NextItem {
    /// A row for each beam.
    type State = Tensor<2>;

    fn start(&self, histories: &[History]) -> Result<Tensor<2>, ModelError> {
        Ok(self.network.encode(histories))
    }

    fn logits(&self, state: &mut Tensor<2>, step: &Step) -> Result<Tensor<2>, ModelError> {
        let levels = &self.network.levels;
        if step.level() > 0 {
            let parents = state.clone().select(0, step.parents());
            *state = levels[step.level() - 1].advance(parents, step.tokens());
        }
        Ok(levels[step.level()].logits(state.clone()))
    }
}

impl Servable for NextItem {
    type Input = History;
    const INPUT: InputKind = InputKind::History;

    fn input(&self, query: &Query, _: &Index) -> Result<History, QueryError> {
        Ok(history_of(query.history.as_deref().unwrap_or_default(), self.trained_on.items()))
    }

    fn knows(&self, name: &str, _: &Index) -> bool {
        self.trained_on.items().find(name).is_some()
    }

    fn search(&self, beam: usize) -> BeamSearch {
        // The scores that `cross_entropy` trained.
        BeamSearch::new(beam).scoring(Scoring::Allowed)
    }

    fn bind(&mut self, index: DeviceIndex) -> Result<DeviceIndex, ModelError> {
        let (old, new) = (&self.trained_on, index.index());
        if new.vocab_size() > old.vocab_size() || new.max_length() > old.max_length() {
            return Err("the index has larger codes or longer IDs than in training".into());
        }
        for item in 0..old.items().len() as u32 {
            let name = old.items().name(item).unwrap_or_default();
            if new.items().find(&name).is_some_and(|now| new.id(now) != old.id(item)) {
                return Err(format!("item {name} has another ID than in training").into());
            }
        }
        Ok(index)
    }
}

fn recommend(model: &NextItem, index: &DeviceIndex) -> Result<(), Box<dyn Error>> {
    let items = index.index().items();
    let title = |item| items.attribute(item, "title").ok_or("an item has no title");
    let teacup = items.find("22697").ok_or("the catalogue has no teacup")?;

    let cheap = index.filter(&items.matching("price_gbp < 3")?)?;
    let rules = Rules::new().filter(&cheap).exclude([teacup]);
    let history = history_of(&["22697"], model.trained_on.items());
    let ranking = model.search(20).top_k(3).rank_one(model, &history, index, &rules)?;

    println!("Under 3 GBP, after {}:", title(teacup)?);
    for hit in &ranking.hits {
        println!("{:5.1}%  {}", 100.0 * hit.score().exp(), title(hit.items()[0])?);
    }
    Ok(())
}

fn main() -> Result<(), Box<dyn Error>> {
    let steps = env::args().nth(1).map_or(Ok(1200), |steps| steps.parse())?;
    let address = env::args().nth(2).unwrap_or("127.0.0.1:8080".into());
    // The backend that a feature adds, or else the CPU.
    let backend = Backend::compiled().find(|&backend| backend != Backend::Flex).unwrap_or_default();
    let device = backend.device()?;

    let catalog = Catalog::read("data/online-retail/items.csv")?;
    let log = Interactions::read("data/online-retail/sequences.txt")?;
    for warning in catalog.warnings().iter().chain(log.warnings()) {
        eprintln!("warning: {warning}");
    }
    let index = Index::build(&catalog)?;
    let examples = examples_of(&log, &index);
    println!("{} items, {} examples, on {backend}", index.items().len(), examples.len());

    let on_device = index.to_device(&device)?;
    let network = train(&examples, &on_device, steps)?;

    fs::create_dir_all("next-item")?;
    network.save_file("next-item/network.bpk")?;
    index.save("next-item/trained-on.bsi")?;
    index.save("next-item/index.bsi")?;

    let trained_on = Index::open("next-item/trained-on.bsi")?;
    let network = Network::new(&trained_on, &device).try_load_file("next-item/network.bpk")?;
    let model = NextItem { network, trained_on };

    let retriever = Retriever::new(model.clone(), &model.trained_on, &device)?;
    println!("\n{}", Evaluation::new().measure(&retriever, &log, |_, _| ())?);

    recommend(&model, &on_device)?;

    let server = Server::new(retriever).index_file("next-item/index.bsi").start(address)?;
    println!("\nServing on http://{} until Ctrl-C", server.address());
    Ok(server.run_until_signal()?)
}
