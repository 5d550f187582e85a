//! Recommends real products to real customers: `cargo run --release --example quickstart`.
//!
//! The model counts which product follows which in the purchases. A token's probability is the
//! share of those counts that lies under it.

use std::{error::Error, fs, path::Path};

use burn::{
    module::{Module, Param},
    tensor::{Device, Int, Tensor, TensorData},
};
use burn_static::{Backend, BeamSearch, Catalog, Index, Model, ModelError, Rules, Step};

/// The latest purchases of one customer, as item numbers.
type History = [u32; 3];

#[derive(Module, Debug)]
struct NextItem {
    /// `[items, items]`: how often the column's product was bought right after the row's.
    follows: Param<Tensor<2>>,
    /// For each level, `[items, vocab]`: 1 where the item's ID has that token.
    codes: Vec<Param<Tensor<2>>>,
}

impl NextItem {
    fn count(catalog: &Catalog, index: &Index, customers: &[Vec<u32>], device: &Device) -> Self {
        let (items, vocab) = (catalog.len(), index.vocab_size());
        let param = |values: Vec<f32>, columns: usize| {
            Param::from_tensor(Tensor::from_data(TensorData::new(values, [items, columns]), device))
        };
        // A little for every pair, so that no product is impossible.
        let mut follows = vec![0.001; items * items];
        for pair in customers.iter().flat_map(|purchases| purchases.windows(2)) {
            follows[pair[0] as usize * items + pair[1] as usize] += 1.0;
        }
        let one_hot = |level: usize| {
            let mut codes = vec![0.0; items * vocab];
            for (item, id) in (0..items).filter_map(|item| catalog.id(item as u32)).enumerate() {
                codes[item * vocab + id[level] as usize] = 1.0;
            }
            param(codes, vocab)
        };
        Self {
            follows: param(follows, items),
            codes: (0..index.max_length()).map(one_hot).collect(),
        }
    }
}

impl Model<History> for NextItem {
    /// `[rows, items]`: the counts of the items that a beam's tokens still allow.
    type State = Tensor<2>;

    fn start(&self, histories: &[History]) -> Result<Tensor<2>, ModelError> {
        let follows = self.follows.val();
        let latest = Tensor::<1, Int>::from_data(histories.as_flattened(), &follows.device());
        let counts = follows.select(0, latest).reshape([histories.len() as i32, 3, -1]);
        Ok(counts.sum_dim(1).squeeze_dim(1))
    }

    fn logits(&self, counts: &mut Tensor<2>, step: &Step) -> Result<Tensor<2>, ModelError> {
        if let Some(previous) = step.level().checked_sub(1) {
            let has_token = self.codes[previous].val().transpose().select(0, step.tokens());
            *counts = counts.clone().select(0, step.parents()) * has_token;
        }
        Ok(counts.clone().matmul(self.codes[step.level()].val()).log())
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("data/online-retail");
    let device = Backend::default().device()?;
    let catalog = Catalog::read(data.join("items.csv"))?;
    let index = Index::build(&catalog)?.to_device(&device)?;
    let items = catalog.items();

    let purchases =
        |line: &str| line.split(' ').skip(1).filter_map(|name| items.find(name)).collect();
    let customers: Vec<Vec<u32>> =
        fs::read_to_string(data.join("sequences.txt"))?.lines().map(purchases).collect();
    let (shown, others) = customers.split_at(3);
    let model = NextItem::count(&catalog, index.index(), others, &device);

    let histories: Vec<History> =
        shown.iter().filter_map(|all| all.last_chunk().copied()).collect();
    let unseen: Vec<_> = histories.iter().map(|&history| Rules::new().exclude(history)).collect();
    let results = BeamSearch::new(70).top_k(5).run_with(&model, &histories, &index, &unseen)?;

    println!("{} products, searched by the {} kernel", catalog.len(), index.kernel());
    let title =
        |item| items.attribute(item, "title").map(|title| title.to_string()).unwrap_or_default();
    for (customer, (history, hits)) in histories.iter().zip(results).enumerate() {
        println!("\nCustomer {customer} last bought: {}", history.map(title).join("; "));
        for hit in hits? {
            for &item in hit.items() {
                println!("  {:4.1}%  {}", 100.0 * hit.score().exp(), title(item));
            }
        }
    }
    Ok(())
}
