//! `list`.

use std::{
    fmt::Write as _,
    io::{self, Write},
    path::PathBuf,
};

use burn_static::index::Index;
use rayon::prelude::*;

use crate::cli::output::printable;

/// How many lines are made at once.
const BATCH: usize = 1 << 14;

/// Print a line per item, in catalogue order: its name, a tab, and its codes
#[derive(clap::Args)]
pub struct Args {
    /// The index file
    index: PathBuf,
    /// Only items whose ID starts with these codes, such as "54 24"
    #[arg(long, value_name = "CODES", value_parser = parse_prefix)]
    prefix: Option<Prefix>,
    /// Only items whose attributes meet a condition, such as "price_gbp < 5 and first_sold >=
    /// 2011-06-01"
    #[arg(long = "where", value_name = "CONDITION")]
    condition: Option<String>,
}

#[derive(Clone, Default)]
struct Prefix(Vec<u32>);

fn parse_prefix(text: &str) -> Result<Prefix, String> {
    let codes = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|code| !code.is_empty());
    let parse = |code: &str| code.parse().map_err(|_| format!("expected a code, got {code:?}"));
    codes.map(parse).collect::<Result<_, _>>().map(Prefix)
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let index = Index::open(&self.index)?;
        let mut chosen = index.items_with_prefix(&self.prefix.unwrap_or_default().0);
        if let Some(condition) = &self.condition {
            chosen = chosen.and(&index.items().matching(condition)?)?;
        }
        let mut items = chosen.ones().peekable();
        while items.peek().is_some() {
            let batch: Vec<_> = items.by_ref().take(BATCH).collect();
            let text: String = batch.par_iter().map(|&item| line(&index, item as u32)).collect();
            io::stdout().write_all(text.as_bytes())?;
        }
        Ok(())
    }
}

fn line(index: &Index, item: u32) -> String {
    let mut line = printable(&index.items().name(item).unwrap_or_default()).into_owned();
    for (level, code) in index.id(item).into_iter().flatten().enumerate() {
        // Writing to a string cannot fail.
        let _ = write!(line, "{}{code}", if level == 0 { '\t' } else { ' ' });
    }
    line + "\n"
}
