//! Whether a folder is free for a run, or holds the same one.

use std::path::Path;

use crate::{
    Error, ErrorKind, Index,
    models::recommender::{
        FitOn,
        folder::{CATALOG, MANIFEST, Manifest, SERVED_INDEX, WEIGHTS, read},
        saved::Saved,
    },
    train::folder::{self, CHECKPOINT, Folder},
};

/// Each stage of a run has a checkpoint of its own.
pub(in crate::train) fn checkpoint(stage: FitOn) -> &'static str {
    match stage {
        FitOn::Train => CHECKPOINT,
        FitOn::Validation => "checkpoint-validation.safetensors",
        FitOn::All => "checkpoint-all.safetensors",
    }
}

/// Takes a folder for the run that `manifest` describes, and writes all but its weights.
pub(in crate::train) fn claim(
    path: &Path,
    manifest: &Manifest,
    catalog: &Index,
    served: &Index,
) -> Result<Folder, Error> {
    let folder = Folder::lock(path)?;
    let resumes = folder.has_checkpoint();
    if resumes {
        if let Some(difference) = difference(&Manifest::read(path)?, manifest, fitted_on(&folder)?)
        {
            return Err(Error::other_run(path, &difference));
        }
    } else {
        // A run that was killed before its first checkpoint leaves a manifest and indexes.
        let [validation, all] = [FitOn::Validation, FitOn::All].map(checkpoint);
        let files = [WEIGHTS, validation, all, MANIFEST, CATALOG, SERVED_INDEX];
        let foreign = if Manifest::read(path).is_ok() { &files[..3] } else { &files };
        if let Some(name) = foreign.iter().find(|name| folder.has(name)) {
            let message = format!(
                "{} would be overwritten: choose another folder, or remove it",
                path.join(name).display()
            );
            return Err(Error::new(ErrorKind::Conflict, message));
        }
    }
    folder.write(MANIFEST, &serde_json::to_vec_pretty(manifest).map_err(Error::device)?)?;
    for (name, index) in [(CATALOG, catalog), (SERVED_INDEX, served)] {
        if !resumes || !folder.has(name) {
            index.save(path.join(name))?;
        }
    }
    Ok(folder)
}

/// How far the folder's run has begun to fit. It cannot go back from there.
fn fitted_on(folder: &Folder) -> Result<FitOn, Error> {
    let mut stages = [FitOn::All, FitOn::Validation].into_iter();
    let begun = stages.find(|&stage| folder.has(checkpoint(stage))).unwrap_or_default();
    if !folder.has(WEIGHTS) {
        return Ok(begun);
    }
    // Damaged weights are no reason not to go on from the checkpoint.
    Ok(begun.max(Saved::fitted_on(&read(&folder.path.join(WEIGHTS))?).unwrap_or_default()))
}

/// What keeps the run of `new` from continuing that of `old`.
fn difference(old: &Manifest, new: &Manifest, fitted_on: FitOn) -> Option<String> {
    if old.catalog != new.catalog && old.training["hold_out"] == new.training["hold_out"] {
        return Some("another catalogue".into());
    }
    if old.training["interactions"] != new.training["interactions"] {
        return Some("other interactions".into());
    }
    // Up to version 3, a run took no notice of them.
    if old.training.get("dates").is_some_and(|dates| *dates != new.training["dates"]) {
        return Some("other dates or baskets".into());
    }
    let wanted = new.fit_on.unwrap_or_default();
    if wanted < fitted_on {
        return Some(format!("fit_on {fitted_on}, not {wanted}"));
    }
    // More epochs would be judged on validation items that the best weights have learned.
    let free: &[_] = match fitted_on {
        FitOn::Train => &["dates", "epochs", "learning_rate"],
        _ => &["dates", "learning_rate"],
    };
    folder::changed_setting(&old.training, &new.training, free)
}
