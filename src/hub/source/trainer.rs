//! The output folder of a `transformers` trainer, which holds a model in each `checkpoint-N`.

use std::{fs, path::Path};

use super::{HubError, refusal};

/// The most that a message lists.
const MAX_LISTED: usize = 50;

/// The names of the checkpoints in `folder`, by step.
pub(super) fn checkpoints(folder: &Path) -> Vec<String> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        if let Some(Ok(step)) = name.strip_prefix("checkpoint-").map(str::parse::<u64>)
            && entry.path().is_dir()
        {
            found.push((step, name));
        }
    }
    found.sort();
    found.into_iter().map(|(_, name)| name).collect()
}

/// The error for a `folder` that lacks `file`, if it has checkpoints to choose from.
pub(super) fn choice(folder: &Path, file: &str) -> Option<HubError> {
    let names = checkpoints(folder);
    let example = folder.join(names.last()?);
    let earlier = names.len().saturating_sub(MAX_LISTED);
    let mut list = names[earlier..].join(", ");
    if earlier > 0 {
        list = format!("{earlier} earlier ones, then {list}");
    }
    let reason = format!(
        "it has no {file}, but holds a trainer's checkpoints: {list}. Name one, such as {}",
        example.display()
    );
    Some(refusal(folder, reason))
}
