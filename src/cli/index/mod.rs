//! The commands that look into an index file, or make one from others.

mod export;
mod inspect;
mod list;
mod merge;
mod update;
mod verify;

use std::{borrow::Cow, fs, path::Path};

use burn_static::{catalog::Value, index::Index};

#[derive(clap::Subcommand)]
pub enum Command {
    Inspect(Box<inspect::Args>),
    List(list::Args),
    Verify(verify::Args),
    Merge(merge::Args),
    Update(Box<update::Args>),
    Export(export::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Inspect(args) => args.run(),
            Self::List(args) => args.run(),
            Self::Verify(args) => args.run(),
            Self::Merge(args) => args.run(),
            Self::Update(args) => args.run(),
            Self::Export(args) => args.run(),
        }
    }
}

/// Saves what `change` makes of the index in `input` to `output`, which may be the same file.
fn derive(
    input: &Path,
    output: &Path,
    reshapes: bool,
    change: impl FnOnce(Index) -> anyhow::Result<Index>,
) -> anyhow::Result<Index> {
    check_output(output)?;
    let change = |old: Index| {
        let new = change(old.clone())?;
        if !reshapes {
            check_shape(&old, &new)?;
        }
        Ok(new)
    };
    if same_file(input, output) {
        return Index::rewrite(input, change);
    }
    let changed = change(Index::read(input)?)?;
    changed.save(output)?;
    Ok(changed)
}

/// Refuses an output that would cost another kind of file, or a model its record of what it learned.
pub(super) fn check_output(path: &Path) -> anyhow::Result<()> {
    anyhow::ensure!(
        !same_file(path, &path.with_file_name("catalog.bsi"))
            || !path.with_file_name("model.safetensors").exists(),
        "{} is the index that a model was trained on: change the index.bsi beside it",
        path.display()
    );
    Ok(Index::check_replaceable(path)?)
}

/// Both changes make a valid index, and both break a model or a filter that worked before.
fn check_shape(old: &Index, new: &Index) -> anyhow::Result<()> {
    const ADVICE: &str = "give --reshape if that is meant";

    let (length, shortest, longest) = (old.max_length(), new.min_length(), new.max_length());
    anyhow::ensure!(
        old.min_length() != length || shortest == longest || old.label("tokenizer").is_some(),
        "the IDs have {length} codes each, and would have {shortest} to {longest}: {ADVICE}"
    );
    for name in old.items().attribute_names() {
        anyhow::ensure!(
            is_text(old, name) != Some(false) || is_text(new, name) != Some(true),
            "the attribute {name:?} would become text, as some new values are: {ADVICE}"
        );
    }
    Ok(())
}

/// `None` if no item has the attribute.
fn is_text(index: &Index, attribute: &str) -> Option<bool> {
    let items = index.items();
    let first = (0..items.len() as u32).find_map(|item| items.attribute(item, attribute));
    first.map(|value| matches!(value, Value::Text(_)))
}

pub(super) fn same_file(a: &Path, b: &Path) -> bool {
    matches!((fs::canonicalize(a), fs::canonicalize(b)), (Ok(a), Ok(b)) if a == b)
}

fn report_written(path: &Path, index: &Index, detail: &str) {
    let (path, items, version) = (path.display(), index.items().len(), index.version());
    eprintln!("wrote {path}: {items} items{detail}, version {version}");
}

/// Spells out control characters, which would break a line or steer the terminal.
pub(super) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let spell = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(spell).collect::<String>().into()
}
