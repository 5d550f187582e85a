//! What `merge` and `update` share: saving a changed index.

use std::path::Path;

use burn_static::{Index, catalog::Value};

use crate::cli::output::{check_output, same_file};

/// Saves what `change` makes of the index in `input` to `output`, which may be the same file.
pub fn derive(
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
    let changed = change(Index::open(input)?)?;
    changed.save(output)?;
    Ok(changed)
}

/// Refuses IDs of a new length, and an attribute that turns into text. Both give a valid index, but
/// break a model or a filter that worked before.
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

pub fn report_written(path: &Path, index: &Index, detail: &str) {
    let (path, items, version) = (path.display(), index.items().len(), index.version());
    eprintln!("wrote {path}: {items} items{detail}, version {version}");
}
