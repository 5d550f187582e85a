//! The flags of every command that runs a T5.

use std::path::Path;

use anyhow::Context;
use burn::tensor::Device;
use burn_static::{Index, Scoring, models::t5::T5, retrieve::Retriever};
use clap::builder::RangedU64ValueParser;

use super::{reading::one_of, with};

pub const HEADING: &str = "T5";
/// At this length, one query's attention weights take 0.5 GB in `t5-small`.
const MOST_TOKENS: u64 = 4096;
const SCORINGS: &[(&str, Scoring)] = &[("full", Scoring::Full), ("allowed", Scoring::Allowed)];

#[derive(clap::Args)]
pub struct LengthArgs {
    /// The most tokens in a query, up to 4096; a longer one is refused [default: 512]
    #[arg(long, value_name = "N", help_heading = HEADING)]
    #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(1..=MOST_TOKENS))]
    max_tokens: Option<usize>,
    /// Cut the end off a longer query instead
    #[arg(long, help_heading = HEADING)]
    truncate: bool,
}

impl LengthArgs {
    pub fn apply(&self, model: T5) -> T5 {
        with(model, self.max_tokens, T5::max_tokens).truncate(self.truncate)
    }
}

#[derive(clap::Args)]
pub struct T5Args {
    #[command(flatten)]
    length: LengthArgs,
    /// What a token's probability is relative to: the whole vocabulary, as in transformers, or the
    /// tokens that the index allows [default: full]
    #[arg(long, value_parser = one_of(SCORINGS), help_heading = HEADING)]
    scoring: Option<Scoring>,
}

impl T5Args {
    /// `None` if `model` is not a Hugging Face checkpoint.
    pub fn open(
        &self,
        model: &Path,
        index: Option<&Path>,
        device: &Device,
    ) -> anyhow::Result<Option<Retriever>> {
        let name = model.display();
        if !T5::is_checkpoint(model) {
            let LengthArgs { max_tokens, truncate } = self.length;
            anyhow::ensure!(
                max_tokens.is_none() && !truncate && self.scoring.is_none(),
                "--max-tokens, --truncate and --scoring are for a T5, and {name} has no config.json"
            );
            return Ok(None);
        }
        let own = Retriever::index_path(model);
        let index = index.or(own.exists().then_some(&own)).with_context(|| {
            format!("{name} is not a folder with an index: give --index, from `build --tokenizer`")
        })?;
        let index = Index::read(index)?;
        let model = self.length.apply(open(model, device)?);
        Ok(Some(Retriever::new(with(model, self.scoring, T5::scoring), &index, device)?))
    }
}

pub fn open(model: &Path, device: &Device) -> anyhow::Result<T5> {
    T5::open(model, device).with_context(|| format!("cannot open the model {}", model.display()))
}
