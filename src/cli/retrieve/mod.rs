//! `retrieve`.

mod lines;
#[cfg(feature = "train")]
mod users;

use crate::cli::retriever::ModelArgs;

/// Answer a JSON query on each line of standard input with a line of JSON, or make a list for each
/// user of a log
#[derive(clap::Args)]
#[command(
    after_help = r#"A query: {"history": ["22295", "21670"], "top_k": 10, "where": "price_gbp < 5", "exclude": ["85116"]}
It may also have: id, next, text, exclude_seen, caps, quotas, prefix, allow, boost, boost_by, search, budget, beam, widths, length_penalty, seed, temperature, timeout_ms, cache_key"#
)]
// A log's flags come with those for pairs, which this command does not read.
#[command(mut_args(|arg| match arg.get_id().as_str() {
    "query_column" | "query_lists" | "queries" => arg.hide(true),
    _ => arg,
}))]
pub struct Args {
    #[command(flatten)]
    model: ModelArgs,
    #[cfg(feature = "train")]
    #[command(flatten)]
    users: users::UserArgs,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        #[cfg(feature = "train")]
        if let Some(log) = &self.users.interactions {
            return self.users.answer(log, &self.model);
        } else if self.users.describes_a_log() {
            anyhow::bail!("the flags that read a log need --interactions");
        }
        lines::answer(&self.model.open(None)?)
    }
}
