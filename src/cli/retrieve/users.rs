//! `retrieve --interactions`: a list for each user of a log.

use std::{
    io::{self, BufWriter, Write},
    iter,
    path::{Path, PathBuf},
};

use anyhow::Context;
use burn_static::{
    retrieve::{Answer, DEFAULT_TOP_K, Query, QueryError},
    train::{check_lists_file, save_lists},
};

use crate::cli::{
    model::{DataArgs, LOG_HELP},
    progress,
    reading::TextArgs,
    reports::Reports,
    retriever::{MOST_HITS, ModelArgs},
};

/// Enough to fill the searches, and few enough for a slow model's bar to move.
const USERS_AT_ONCE: usize = 256;

#[derive(clap::Args)]
#[command(next_help_heading = "A list for each user")]
pub struct UserArgs {
    #[arg(long, value_name = "LOG", help = format!("Make a list for each user of this log. {LOG_HELP}"))]
    #[cfg_attr(all(feature = "train", feature = "checkpoints"), arg(conflicts_with = "PairArgs"))]
    pub interactions: Option<PathBuf>,
    /// Write the lists to this .csv or .parquet file [default: JSON on standard output]
    #[arg(short, long, value_name = "FILE", requires = "interactions")]
    output: Option<PathBuf>,
    /// The other fields of each user's query, such as '{"top_k": 5, "exclude_seen": true}'
    #[arg(long, value_name = "JSON", requires = "interactions")]
    query: Option<String>,
    #[command(flatten)]
    columns: DataArgs,
    #[command(flatten)]
    text: TextArgs,
}

impl UserArgs {
    /// Whether a flag says how to read a log.
    pub fn describes_a_log(&self) -> bool {
        self.columns != DataArgs::default() || self.text != TextArgs::default()
    }

    pub fn answer(&self, file: &Path, model: &ModelArgs) -> anyhow::Result<()> {
        let json = self.query.as_deref().unwrap_or("{}");
        let common = Query::from_json(json.as_bytes()).context("--query")?;
        anyhow::ensure!(
            common.history.is_none() && common.id.is_none(),
            "--query: `history` and `id` come from the log"
        );
        self.output.as_deref().map_or(Ok(()), check_lists_file)?;
        let (retriever, mut reports) = (model.open(None)?, Reports::default());
        let items = retriever.index().items();
        let log = self.columns.users(file, self.text.options(), items, &mut reports)?;
        let (unknown, users) = (log.unknown_items(retriever.index()), log.sequences().len());
        // Each user would get the list of one without a history.
        anyhow::ensure!(
            unknown.interactions < log.sequences().map(|items| items.len()).sum(),
            "no item of the log is in the index; the first are {:?}",
            unknown.examples
        );
        reports.print();

        let at_once = (MOST_HITS / common.top_k.unwrap_or(DEFAULT_TOP_K)).min(USERS_AT_ONCE);
        let (mut queries, bar) = (log.queries(&common), progress::bar("retrieving", users as u64));
        let batches = iter::from_fn(|| {
            let batch = Vec::from_iter(queries.by_ref().take(at_once));
            let answers = retriever.retrieve(&batch);
            bar.inc(batch.len() as u64);
            (!batch.is_empty()).then_some(answers)
        });
        let mut tally = Tally::default();
        let answers = batches.flatten().map(|answer| tally.count(answer));
        match &self.output {
            Some(path) => save_lists(path, answers)?,
            None => print(answers)?,
        }
        drop(bar);
        tally.print(users);
        Ok(())
    }
}

/// Counts of the users whose answers call for a warning.
#[derive(Default)]
struct Tally {
    empty: usize,
    timed_out: usize,
    with_unknown_items: usize,
}

impl Tally {
    /// A failure ends the job, since a file that lacks some users would pass for a whole one.
    fn count(&mut self, answer: Result<Answer, QueryError>) -> io::Result<Answer> {
        let answer = answer.map_err(|error| {
            let user = error.id().cloned().unwrap_or_default();
            io::Error::other(format!("the query of user {user} failed: {error}"))
        })?;
        self.empty += usize::from(answer.hits.is_empty());
        self.timed_out += usize::from(answer.timed_out);
        self.with_unknown_items += usize::from(!answer.unknown_items.is_empty());
        Ok(answer)
    }

    fn print(&self, users: usize) {
        for (count, what) in [
            (self.empty, "have an empty list"),
            (self.timed_out, "have a list whose time ran out"),
            (self.with_unknown_items, "have unknown items, which were skipped"),
        ] {
            if count > 0 {
                eprintln!("warning: {count} of {users} users {what}");
            }
        }
        eprintln!("made the lists of {users} users");
    }
}

fn print(answers: impl Iterator<Item = io::Result<Answer>>) -> anyhow::Result<()> {
    let mut out = BufWriter::new(io::stdout().lock());
    for answer in answers {
        writeln!(out, "{}", serde_json::to_string(&answer?)?)?;
    }
    Ok(out.flush()?)
}
