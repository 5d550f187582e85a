//! `demo`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use burn_static::{
    Index,
    catalog::{ReadOptions, Value},
    retrieve::{Query, Retriever},
    train::{Evaluation, InteractionOptions, Trainer},
};

use super::{eval, train};
use crate::cli::device::DeviceArgs;

const ITEMS: &[u8] = include_bytes!("../../../data/online-retail/items.csv");
const SEQUENCES: &[u8] = include_bytes!("../../../data/online-retail/sequences.txt");

const BASKET: [&str; 3] = ["22423", "22697", "22699"];
const CONDITION: &str = "price_gbp < 2";

/// Train on the bundled Online Retail data, evaluate, and show recommendations
#[derive(clap::Args)]
pub struct Args {
    /// Keep the model in this folder, and use the one that is there [default: a temporary folder]
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Passes over the data
    #[arg(long, value_name = "N", default_value_t = 2)]
    epochs: usize,
    #[command(flatten)]
    device: DeviceArgs,
    #[cfg(feature = "http")]
    #[command(flatten)]
    serving: crate::cli::serve::Afterwards,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        #[cfg(feature = "http")]
        self.serving.check()?;
        let (device, mut out) = (self.device.device()?, io::stdout());
        let index = Index::build(&ReadOptions::new().read_from(ITEMS, "items.csv")?)?;
        let interactions = InteractionOptions::new().read_from(SEQUENCES, "sequences.txt")?;
        writeln!(
            out,
            "Online Retail (Daqing Chen, UCI, CC BY 4.0): {} products, {} customers\n",
            index.items().len(),
            interactions.sequences().len()
        )?;

        let temporary;
        let folder = match &self.output {
            Some(folder) => folder,
            None => {
                temporary = tempfile::Builder::new().prefix("burn-static-demo-").tempdir()?;
                temporary.path()
            }
        };
        let trainer = Trainer::new().epochs(self.epochs).width(64).dropout(0.1);
        let model = train::follow(trainer.start(&index, &interactions, folder, &device)?)?;
        writeln!(out)?;
        let retriever = Retriever::new(model, &index, &device)?
            .with_blocklist_of(Retriever::index_path(folder))?;
        let found = eval::follow(&Evaluation::new(), &retriever, (&interactions).into())?;
        write!(out, "{found}")?;
        recommend(&mut out, &retriever)?;
        #[cfg(feature = "http")]
        self.serving.run(retriever, folder)?;
        Ok(())
    }
}

fn recommend(out: &mut impl Write, retriever: &Retriever) -> anyhow::Result<()> {
    let items = retriever.index().items();
    let describe = |name: &str| {
        let cell = |column| items.find(name).and_then(|item| items.attribute(item, column));
        let [title, price] = ["title", "price_gbp"].map(|at| cell(at).unwrap_or(Value::Text("")));
        format!("{name:7} {title:36} {price:6.2} GBP")
    };
    writeln!(out, "\nA customer has bought")?;
    BASKET.iter().try_for_each(|name| writeln!(out, "  {}", describe(name)))?;

    let query = Query::from_history(BASKET).exclude(BASKET).top_k(5);
    let answers = retriever.retrieve(&[query.clone(), query.matching(CONDITION)]);
    let headings = ["What comes next".into(), format!("What comes next, where {CONDITION}")];
    for (heading, answer) in headings.iter().zip(answers) {
        writeln!(out, "\n{heading}")?;
        for hit in answer?.hits {
            writeln!(out, "  {}  score {:6.2}", describe(&hit.item), hit.score)?;
        }
    }
    Ok(())
}
