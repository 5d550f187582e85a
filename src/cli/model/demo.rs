//! `demo`.

use std::{
    io::{self, Write},
    path::PathBuf,
};

use burn::tensor::Device;
use burn_static::{
    Catalog, Index,
    catalog::{ReadOptions, Value},
    retrieve::{Next, Query, Retriever},
    train::{Evaluation, FitOn, InteractionOptions, Trainer},
};

use super::{eval, train};
use crate::cli::device::DeviceArgs;

const ITEMS: &[u8] = include_bytes!("../../../data/online-retail/items.csv");
const PURCHASES: &[u8] = include_bytes!("../../../data/online-retail/purchases.csv.gz");
/// The model learns the days before this one, and is measured on the rest of the month.
const CUT: &str = "2011-10-01";

const BASKET: [&str; 3] = ["22423", "22697", "22699"];
const CONDITION: &str = "price_gbp < 2";

/// Train on the bundled Online Retail data, evaluate, and show recommendations
#[derive(clap::Args)]
pub struct Args {
    /// Keep the model in this folder, and reuse a model that is already there [default: a temporary
    /// folder]
    #[arg(short, long, value_name = "DIR")]
    output: Option<PathBuf>,
    /// Passes over the data
    #[arg(long, value_name = "N", default_value_t = 2)]
    epochs: usize,
    /// Make the IDs anew from the titles, with a model such as
    /// sentence-transformers/all-MiniLM-L6-v2 [default: take the bundled IDs]
    #[cfg(feature = "checkpoints")]
    #[arg(long, value_name = "NAME_OR_DIR")]
    embed: Option<PathBuf>,
    #[command(flatten)]
    device: DeviceArgs,
    #[cfg(feature = "http")]
    #[command(flatten)]
    pub(super) serving: crate::cli::serve::Afterwards,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        #[cfg(feature = "http")]
        self.serving.check()?;
        let (device, mut out) = (self.device.device()?, io::stdout());
        let index = Index::build(&self.catalog(&device)?)?;
        let interactions = InteractionOptions::new().read_from(PURCHASES, "purchases.csv.gz")?;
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
        let trainer = Trainer::new().epochs(self.epochs).width(64).dropout(0.1).fit_on(FitOn::All);
        let past = interactions.until(CUT)?;
        let model = train::follow(trainer.start(&index, &past, folder, &device)?)?;
        writeln!(out)?;
        let retriever = Retriever::new(model, &index, &device)?
            .with_blocklist_of(Retriever::index_path(folder))?;
        let found =
            eval::follow(&Evaluation::new().since(CUT), &retriever, (&interactions).into())?;
        write!(out, "{found}")?;
        recommend(&mut out, &retriever)?;
        #[cfg(feature = "http")]
        self.serving.run(folder, device)?;
        Ok(())
    }

    #[cfg_attr(
        not(feature = "checkpoints"),
        expect(unused_variables, reason = "only embedding needs it")
    )]
    fn catalog(&self, device: &Device) -> anyhow::Result<Catalog> {
        let options = ReadOptions::new();
        #[cfg(feature = "checkpoints")]
        if let Some(model) = &self.embed {
            use burn_static::train::{Embedder, Quantizer};

            let (embedder, progress) =
                (Embedder::open(model, device)?, crate::cli::progress::follower("embedding"));
            let embeddings = embedder.read_from(ITEMS, "items.csv", &options, progress)?;
            let mut codebooks = Quantizer::new().fit(&embeddings, device)?;
            eprintln!("made IDs of the titles with {}", model.display());
            return Ok(codebooks.assign(&embeddings, device)?.catalog);
        }
        Ok(options.read_from(ITEMS, "items.csv")?)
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

    let query = Query::from_history(BASKET).top_k(5);
    let others = query.clone().exclude(BASKET);
    let answers =
        retriever.retrieve(&[others.clone(), others.matching(CONDITION), query.next(Next::Visit)]);
    let headings = [
        "What completes the basket".into(),
        format!("What completes the basket, where {CONDITION}"),
        "What the next visit will have".into(),
    ];
    for (heading, answer) in headings.iter().zip(answers) {
        writeln!(out, "\n{heading}")?;
        for hit in answer?.hits {
            writeln!(out, "  {}  score {:6.2}", describe(&hit.item), hit.score)?;
        }
    }
    Ok(())
}
