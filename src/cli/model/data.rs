//! The flags of every command that reads a log or pairs.

use std::path::Path;

#[cfg(feature = "checkpoints")]
use burn_static::train::{PairOptions, Pairs, QueryLists};
use burn_static::{
    catalog::{Items, ReadOptions},
    train::{FileKind, InteractionOptions, Interactions, Lists, UnknownItems},
};

use crate::cli::{
    flags::{one_of, with},
    progress,
    reading::delimiter,
    reports::Reports,
};

pub const HELP: &str = "A user and items on each line, JSON that maps users to items, or a table of user, item and time";

const LISTS: &[(&str, Lists)] = &[
    ("as-written", Lists::AsWritten),
    ("newest-first", Lists::NewestFirst),
    ("overlapping", Lists::Overlapping),
];
#[cfg(feature = "checkpoints")]
const QUERY_LISTS: &[(&str, QueryLists)] =
    &[("each", QueryLists::Each), ("join", QueryLists::Join), ("text", QueryLists::Text)];

#[derive(clap::Args, Default, PartialEq)]
#[command(next_help_heading = "Reading a log or pairs (found from the file unless given)")]
pub struct DataArgs {
    /// The column of items: a name or a number from 1; a log may have several, separated by commas
    #[arg(long, value_name = "COLUMN")]
    item_column: Option<String>,
    /// The delimiter between cells, such as `::`, `tab` or `space`
    #[arg(long, value_name = "TEXT", value_parser = delimiter)]
    data_delimiter: Option<String>,
    /// The sheet of an Excel workbook
    #[arg(long, value_name = "NAME")]
    data_sheet: Option<String>,
    /// Whether the table has a header
    #[arg(long, value_name = "BOOL")]
    data_header: Option<bool>,
    /// The number that the file gives to the lowest of the catalogue's numbered items
    #[arg(long, value_name = "N")]
    data_count_from: Option<u32>,
    /// The column of grades or labels; only a row above 0 is a right answer or an interaction
    #[arg(long, value_name = "COLUMN")]
    grade_column: Option<String>,
    /// Use every row, whatever its grade or label
    #[arg(long, conflicts_with = "grade_column")]
    no_grades: bool,
    #[command(flatten)]
    log: LogArgs,
    #[cfg(feature = "checkpoints")]
    #[command(flatten)]
    pairs: PairArgs,
}

#[derive(clap::Args, Default, PartialEq)]
struct LogArgs {
    /// A log's column of users
    #[arg(long, value_name = "COLUMN")]
    user_column: Option<String>,
    /// A log's column of histories: the items that came before the row's own item
    #[arg(long, value_name = "COLUMN")]
    history_column: Option<String>,
    /// Treat no column of the log as a history
    #[arg(long, conflicts_with = "history_column")]
    no_history: bool,
    /// How to combine a log's lists of items
    #[arg(long, value_name = "HOW", value_parser = one_of(LISTS))]
    lists: Option<Lists>,
    /// A log's column of times, as numbers, dates or lists of them; or two columns, as in
    /// `date,clock`
    #[arg(long, value_name = "COLUMN")]
    time_column: Option<String>,
    /// A log's column of baskets, such as invoices [default without one: a user's day is a visit]
    #[arg(long, value_name = "COLUMN")]
    basket_column: Option<String>,
    /// Keep a log in the file's order, whatever times it has
    #[arg(long, conflicts_with_all = ["time_column", "basket_column"])]
    in_order: bool,
    /// Read each line as a user and then items, even if the file looks like a table.
    /// With --item-column 1 there is no user
    #[arg(long, conflicts_with_all = ["user_column", "history_column", "time_column", "basket_column"])]
    sequences: bool,
}

#[cfg(feature = "checkpoints")]
#[derive(clap::Args, Default, PartialEq)]
#[group(conflicts_with = "LogArgs")]
struct PairArgs {
    /// The pairs' column of queries, or with --queries the column of query IDs
    #[arg(long, value_name = "COLUMN")]
    query_column: Option<String>,
    /// How to read a list of several texts in place of a query: as one query each, as one joined
    /// query, or as text with its brackets
    #[arg(long, value_name = "HOW", value_parser = one_of(QUERY_LISTS))]
    query_lists: Option<QueryLists>,
    /// Read the pairs as qrels, and take the ID and the text of each query from this file
    #[arg(long, value_name = "FILE")]
    queries: Option<std::path::PathBuf>,
}

impl DataArgs {
    pub fn interactions(
        &self,
        path: &Path,
        reading: ReadOptions,
        catalog: Option<&Items>,
        reports: &mut Reports,
    ) -> anyhow::Result<Interactions> {
        read_log(&self.log_options(reading, catalog), path, reports)
    }

    /// Reads a log without merging any of its users.
    pub fn users(
        &self,
        path: &Path,
        reading: ReadOptions,
        catalog: &Items,
        reports: &mut Reports,
    ) -> anyhow::Result<Interactions> {
        read_log(&self.log_options(reading, Some(catalog)).keep_users(), path, reports)
    }

    /// Reads a test file, in which each row is one case.
    pub fn test_file(
        &self,
        path: &Path,
        reading: ReadOptions,
        catalog: Option<&Items>,
        reports: &mut Reports,
    ) -> anyhow::Result<Interactions> {
        read_log(&self.log_options(reading, catalog).test_file(), path, reports)
    }

    fn log_options(&self, reading: ReadOptions, catalog: Option<&Items>) -> InteractionOptions {
        let LogArgs {
            user_column,
            history_column,
            time_column,
            basket_column,
            no_history,
            lists,
            in_order,
            sequences,
        } = &self.log;
        let options = InteractionOptions::new().reading(self.reading(reading));
        let options = with(options, catalog, InteractionOptions::catalog);
        let options = with(options, user_column.as_ref(), InteractionOptions::user_column);
        let options = with(options, self.item_column.as_ref(), InteractionOptions::item_column);
        let options = with(options, history_column.as_ref(), InteractionOptions::history_column);
        let options = with(options, time_column.as_ref(), InteractionOptions::time_column);
        let options = with(options, basket_column.as_ref(), InteractionOptions::basket_column);
        let options = with(options, self.grade_column.as_ref(), InteractionOptions::grade_column);
        let options = with(options, self.data_header, InteractionOptions::header);
        let options = with(options, self.data_count_from, InteractionOptions::count_from);
        let options = with(options, *lists, InteractionOptions::lists);
        let options = if self.no_grades { options.ungraded() } else { options };
        let options = if *no_history { options.no_history() } else { options };
        let options = if *in_order { options.in_order() } else { options };
        if *sequences { options.sequences() } else { options }
    }

    /// `answers` has the catalogue, if there is one. Without a `split`, it takes every row.
    #[cfg(feature = "checkpoints")]
    pub fn pairs(
        &self,
        path: &Path,
        split: Option<&str>,
        reading: ReadOptions,
        answers: PairOptions,
        reports: &mut Reports,
    ) -> anyhow::Result<Pairs> {
        let PairArgs { query_column, query_lists, queries } = &self.pairs;
        let options = with(answers.reading(self.reading(reading)), split, PairOptions::split);
        let options = with(options, *query_lists, PairOptions::query_lists);
        let options = with(options, self.data_count_from, PairOptions::count_from);
        let options = with(options, query_column.as_ref(), PairOptions::query_column);
        let options = with(options, self.item_column.as_ref(), PairOptions::item_column);
        let options = with(options, self.grade_column.as_ref(), PairOptions::grade_column);
        let options = with(options, queries.as_ref(), PairOptions::queries_file);
        let pairs = if self.no_grades { options.ungraded() } else { options }.read(path)?;
        reports.add(pairs.warnings(), pairs.reports());
        Ok(pairs)
    }

    /// The kind of file that the flags are for, if they tell.
    pub fn kind(&self) -> Option<FileKind> {
        #[cfg(feature = "checkpoints")]
        if self.pairs != PairArgs::default() {
            return Some(FileKind::Pairs);
        }
        (self.log != LogArgs::default()).then_some(FileKind::Log)
    }

    pub fn has_columns(&self) -> bool {
        self.item_column.is_some() || self.grade_column.is_some() || self.no_grades
    }

    fn reading(&self, options: ReadOptions) -> ReadOptions {
        let options = with(options, self.data_delimiter.as_ref(), ReadOptions::long_delimiter);
        let options = with(options, self.data_header, ReadOptions::header);
        with(options, self.data_sheet.as_ref(), ReadOptions::sheet)
    }
}

fn read_log(
    options: &InteractionOptions,
    path: &Path,
    reports: &mut Reports,
) -> anyhow::Result<Interactions> {
    let spinner = progress::spinner("reading the interactions");
    let interactions = options.read(path)?;
    drop(spinner);
    reports.add(interactions.warnings(), interactions.report());
    Ok(interactions)
}

pub fn warn_of(UnknownItems { items, interactions, examples, .. }: &UnknownItems) {
    if *items > 0 {
        eprintln!(
            "warning: {items} unknown items in {interactions} interactions are skipped, \
             and are misses where held out; the first are {examples:?}"
        );
    }
}
