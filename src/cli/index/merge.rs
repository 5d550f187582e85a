//! `merge`.

use std::path::PathBuf;

use anyhow::Context;
use burn_static::index::Index;

use super::derive::{derive, report_written};
use crate::cli::{output::same_file, progress};

/// Combine two indexes by item name: their union, intersection or difference
#[derive(clap::Args)]
pub struct Args {
    /// The first index, whose settings and attributes take precedence
    a: PathBuf,
    /// The second index
    b: PathBuf,
    /// The index file to write, which may be one of the inputs
    #[arg(short, long, value_name = "OUT")]
    output: PathBuf,
    /// Which items to keep
    #[arg(long, value_enum, default_value_t = Operation::Union)]
    op: Operation,
    /// Allow IDs of another length, and text in an attribute of numbers or dates
    #[arg(long)]
    reshape: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Operation {
    /// The items of A or B
    Union,
    /// The items of A that are also in B
    Intersection,
    /// The items of A that are not in B
    Difference,
}

impl Args {
    pub fn run(self) -> anyhow::Result<()> {
        let spinner = progress::spinner("merging the indexes");
        // The input that is replaced must be read under its lock.
        let replaces_b = same_file(&self.b, &self.output);
        let (replaced, other) = if replaces_b { (&self.b, &self.a) } else { (&self.a, &self.b) };
        let other = Index::open(other)?;
        let merged = derive(replaced, &self.output, self.reshape, |replaced| {
            let (a, b) = if replaces_b { (other, replaced) } else { (replaced, other) };
            let merged = match self.op {
                Operation::Union => a.union(&b),
                Operation::Intersection => a.intersection(&b),
                Operation::Difference => a.difference(&b),
            };
            merged.with_context(|| format!("merging {} and {}", self.a.display(), self.b.display()))
        })?;
        drop(spinner);
        report_written(&self.output, &merged, "");
        Ok(())
    }
}
