//! The variables of `huggingface_hub`, read as it reads them.

use std::{env, fs, io, path::PathBuf, time::Duration};

use url::Url;

const DEFAULT_TIMEOUT: u64 = 10;
/// People switch a timeout off with a huge number, which a socket may refuse.
const LONGEST_TIMEOUT: u64 = 24 * 60 * 60;

/// An empty variable counts as unset.
pub(super) fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

pub(super) fn is_offline() -> bool {
    is_true(variable("HF_HUB_OFFLINE").or_else(|| variable("TRANSFORMERS_OFFLINE")))
}

pub(super) fn shows_progress() -> bool {
    !is_true(variable("HF_HUB_DISABLE_PROGRESS_BARS"))
}

fn is_true(value: Option<String>) -> bool {
    value.is_some_and(|value| ["1", "ON", "YES", "TRUE"].contains(&value.to_uppercase().as_str()))
}

pub(super) fn endpoint() -> Result<Url, String> {
    let text = variable("HF_ENDPOINT").unwrap_or_else(|| "https://huggingface.co".into());
    match Url::parse(text.trim_end_matches('/')) {
        Ok(url) if is_http(&url) => Ok(url),
        _ => Err("HF_ENDPOINT is not an http:// or https:// address".into()),
    }
}

pub(super) fn is_http(url: &Url) -> bool {
    ["http", "https"].contains(&url.scheme())
}

pub(super) fn timeout(name: &str) -> Result<Duration, String> {
    let text = variable(name).unwrap_or_else(|| "0".into());
    match text.trim().parse::<u64>() {
        Ok(0) => Ok(Duration::from_secs(DEFAULT_TIMEOUT)),
        Ok(seconds) => Ok(Duration::from_secs(seconds.min(LONGEST_TIMEOUT))),
        Err(_) => Err(format!("{name} is {text:?}, not a whole number of seconds")),
    }
}

pub(super) fn token() -> Result<Option<String>, String> {
    if is_true(variable("HF_HUB_DISABLE_IMPLICIT_TOKEN")) {
        return Ok(None);
    }
    let token = match variable("HF_TOKEN").or_else(|| variable("HUGGING_FACE_HUB_TOKEN")) {
        Some(token) => token,
        None => saved_token()?,
    };
    let token = token.trim();
    // The HTTP client would quote a bad header, token and all, in its error.
    if !token.chars().all(|c| c.is_ascii_graphic()) {
        return Err("the access token has a character that a header cannot hold".into());
    }
    Ok((!token.is_empty()).then(|| token.to_owned()))
}

/// The access token that a login saved. Empty if the user has not logged in.
fn saved_token() -> Result<String, String> {
    let Some(file) = path("HF_TOKEN_PATH").or_else(|| Some(home()?.join("token"))) else {
        return Ok(String::new());
    };
    match fs::read_to_string(&file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        token => token.map_err(|error| format!("cannot read {}: {error}", file.display())),
    }
}

/// The cache's folder, or `None` for a user with no home folder.
pub(super) fn cache() -> Option<PathBuf> {
    let chosen = path("HF_HUB_CACHE").or_else(|| path("HUGGINGFACE_HUB_CACHE"));
    chosen.or_else(|| Some(home()?.join("hub")))
}

fn home() -> Option<PathBuf> {
    let caches = || path("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
    path("HF_HOME").or_else(|| Some(caches()?.join("huggingface")))
}

/// No shell expands the `~` and `$NAME` of a Dockerfile or a `.env` file, so Python does.
fn path(name: &str) -> Option<PathBuf> {
    let value = env::var_os(name).filter(|value| !value.is_empty())?;
    let path = value.to_str().map_or_else(|| PathBuf::from(&value), |text| expand(text).into());
    match (path.strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => Some(home.join(rest)),
        _ => Some(path),
    }
}

/// Replaces each `$NAME` and `${NAME}` that is set.
fn expand(text: &str) -> String {
    let mut parts = text.split('$');
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let braced = part.strip_prefix('{').and_then(|inner| inner.split_once('}'));
        let end = part.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let (name, rest) = braced.unwrap_or_else(|| part.split_at(end.unwrap_or(part.len())));
        match env::var(name) {
            Ok(value) => expanded.extend([value.as_str(), rest]),
            Err(_) => expanded.extend(["$", part]),
        }
    }
    expanded
}
