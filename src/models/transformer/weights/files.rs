//! Which of a checkpoint's files hold its weights.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
};

use super::{names::FILE, prefix::Landmark, pytorch, safetensors, stored::Tensors};
use crate::{
    Error,
    hub::{self, Source, read},
};

/// How the names start of what trainers save beside the weights, and of hidden files.
const NOT_WEIGHTS: [&str; 11] = [
    ".",
    "adapter_model",
    "custom_checkpoint",
    "dl_state_dict",
    "optimizer",
    "random_states",
    "rng_state",
    "sampler",
    "scaler",
    "scheduler",
    "training_args",
];

#[derive(serde::Deserialize)]
struct ShardList {
    weight_map: BTreeMap<String, String>,
}

/// The file of a whole model's weights, or the list of its shards.
pub(super) fn choose(source: &Source, landmark: Landmark) -> Result<PathBuf, Error> {
    if let Some(path) = first_of(source, &Source::WEIGHTS)? {
        return Ok(path);
    }
    let Some(folder) = source.folder() else { return Err(source.missing(FILE).into()) };
    let mut names = Vec::new();
    for entry in fs::read_dir(folder).map_err(Error::reading(folder))? {
        let path = entry.map_err(Error::reading(folder))?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if Source::is_weights_file(&path) && !NOT_WEIGHTS.iter().any(|it| name.starts_with(it)) {
            names.push(name.into_owned());
        }
    }
    names.sort();
    let is_trainers = source.has_checkpoints();
    if names.len() > 1 || is_trainers {
        // A damaged file stays a candidate, or an older one would be read in its place.
        names.retain(|name| match open_file(&folder.join(name)) {
            Ok(tensors) => !landmark.prefixes(&tensors).is_empty(),
            Err(_) => !is_trainers || name.ends_with(".ckpt") || name.ends_with(".safetensors"),
        });
    }
    match &names[..] {
        [] => Err(source.missing(FILE).into()),
        [name] => Ok(folder.join(name)),
        [first, ..] => {
            let reason = format!(
                "it has several files of weights: {}. Name one as the model, such as {}",
                names.join(", "),
                folder.join(first).display()
            );
            Err(Error::malformed(folder, reason))
        }
    }
}

/// The file that the user named, or else the first of `files` that there is. One that is in the
/// cache wins, so that the hub is not asked.
pub(super) fn first_of(source: &Source, files: &[&str]) -> Result<Option<PathBuf>, Error> {
    let named = source.named_weights().map(PathBuf::from);
    if let Some(path) = named.or_else(|| files.iter().find_map(|file| source.local(file))) {
        return Ok(Some(path));
    }
    for file in files {
        if let Some(path) = source.find(file)? {
            return Ok(Some(path));
        }
    }
    Ok(None)
}

/// The tensors of the file at `path`, or of the shards that it lists.
pub(super) fn open(source: &Source, path: &Path) -> Result<Tensors, Error> {
    if path.extension().is_none_or(|ending| ending != "json") {
        return open_file(path);
    }
    let list: ShardList =
        serde_json::from_slice(&read(path)?).map_err(|error| Error::malformed(path, error))?;
    let shards: BTreeSet<_> = list.weight_map.values().collect();
    if let Some(name) = shards.iter().find(|name| !is_plain(name)) {
        let reason = format!("shard {name:?} is not a plain file name");
        return Err(Error::malformed(path, reason));
    }
    let mut tensors = Tensors::new();
    for shard in shards {
        for (name, stored) in open_file(&source.require(shard)?)? {
            // Of two shards with one tensor, the list says which counts.
            if !tensors.contains_key(&name) || list.weight_map.get(&name) == Some(shard) {
                tensors.insert(name, stored);
            }
        }
    }
    Ok(tensors)
}

pub(super) fn is_plain(name: &str) -> bool {
    Path::new(name).file_name().is_some_and(|file| file == name)
}

fn open_file(path: &Path) -> Result<Tensors, Error> {
    hub::check_if_small(path)?;
    let tensors = match path.extension().and_then(|ending| ending.to_str()) {
        Some("bin" | "pt" | "pth" | "ckpt") => pytorch::open(path),
        _ => safetensors::open(path),
    };
    if tensors.is_err() {
        // A large file of the cache is hashed only now, to say which one to delete.
        hub::check(path)?;
    }
    tensors
}
