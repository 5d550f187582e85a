//! Finding a checkpoint's files, in a folder or on the Hugging Face hub.

use std::{
    env, fs, io,
    path::{Path, PathBuf},
};

use hf_hub::{
    Cache, Repo, RepoType,
    api::sync::{ApiBuilder, ApiError},
};

use super::TextError;

/// Where a checkpoint's files are.
#[derive(Clone, Debug)]
pub(crate) enum Source {
    Folder(PathBuf),
    Hub { name: String, revision: String },
}

impl Source {
    /// A folder if one exists at `name`, and otherwise `OWNER/MODEL[@REVISION]` on the hub.
    pub fn new(name: &Path) -> Result<Self, TextError> {
        if name.is_dir() {
            return Ok(Self::Folder(name.into()));
        }
        Self::on_hub(name).ok_or_else(|| TextError::NoSuchCheckpoint { name: name.into() })
    }

    /// The owner is required, and must not be a folder here, so that a mistyped path is reported
    /// as such and not sent to the hub.
    fn on_hub(name: &Path) -> Option<Self> {
        let text = name.to_str().filter(|_| !name.exists())?;
        let (name, revision) = text.split_once('@').unwrap_or((text, "main"));
        let (owner, model) = name.split_once('/')?;
        let is_word = |word: &str| {
            word.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_')
                && word.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c))
        };
        let valid = [owner, model].into_iter().chain(revision.split('/')).all(is_word);
        (valid && !Path::new(owner).is_dir())
            .then(|| Self::Hub { name: name.into(), revision: revision.into() })
    }

    /// A name that finds the same files from any working folder.
    pub fn name(&self) -> String {
        match self {
            Self::Folder(folder) => {
                fs::canonicalize(folder).as_ref().unwrap_or(folder).display().to_string()
            }
            Self::Hub { name, revision } if revision == "main" => name.clone(),
            Self::Hub { name, revision } => format!("{name}@{revision}"),
        }
    }

    /// The path of a file that is in the folder or the cache already.
    pub fn local(&self, file: &str) -> Option<PathBuf> {
        match self {
            Self::Folder(folder) => Some(folder.join(file)).filter(|path| path.exists()),
            Self::Hub { name, revision } => Hub::new(name, revision).ok()?.cached(file),
        }
    }

    /// The path of a file, after downloading it if need be. `None` if there is no such file.
    pub fn find(&self, file: &str) -> Result<Option<PathBuf>, TextError> {
        match (self.local(file), self) {
            (None, Self::Hub { name, revision }) if !is_on("HF_HUB_OFFLINE") => {
                let download = Hub::new(name, revision).and_then(|hub| hub.download(file));
                download.map_err(|cause| TextError::Hub {
                    name: self.name(),
                    file: file.into(),
                    cause,
                })
            }
            (path, _) => Ok(path),
        }
    }

    /// Like [`find`](Self::find), for a file that must be there.
    pub fn require(&self, file: &str) -> Result<PathBuf, TextError> {
        self.find(file)?.ok_or_else(|| self.missing(file))
    }

    pub fn missing(&self, file: &str) -> TextError {
        let offline = matches!(self, Self::Hub { .. }) && is_on("HF_HUB_OFFLINE");
        let advice = match file {
            _ if offline => ": it is not in the cache, and HF_HUB_OFFLINE is set",
            "tokenizer.json" => {
                ": `AutoTokenizer.from_pretrained(DIR).save_pretrained(DIR)` writes it"
            }
            "model.safetensors" => {
                ": `save_pretrained` writes it, and pickled weights are not read"
            }
            _ => "",
        };
        TextError::MissingFile { name: self.name(), file: file.into(), advice }
    }
}

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, TextError> {
    fs::read(path).map_err(|cause| TextError::Read { path: path.into(), cause })
}

/// A repository, with the settings that `huggingface_hub` takes from the environment. `hf-hub`
/// itself reads only two of them.
struct Hub {
    repo: Repo,
    home: PathBuf,
    cache: PathBuf,
}

impl Hub {
    fn new(name: &str, revision: &str) -> Result<Self, String> {
        let path = |name| variable(name).map(PathBuf::from);
        let caches = || path("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
        let home = path("HF_HOME").or_else(|| Some(caches()?.join("huggingface")));
        let home = home.ok_or("there is no home folder for the cache: set HF_HOME")?;
        let cache = path("HF_HUB_CACHE").or_else(|| path("HUGGINGFACE_HUB_CACHE"));
        let repo = Repo::with_revision(name.into(), RepoType::Model, revision.into());
        Ok(Self { repo, cache: cache.unwrap_or_else(|| home.join("hub")), home })
    }

    fn cached(&self, file: &str) -> Option<PathBuf> {
        // Python keeps no reference for a revision that is a commit.
        let snapshots = self.cache.join(self.repo.folder_name()).join("snapshots");
        let pinned = Some(snapshots.join(self.repo.revision()).join(file)).filter(|p| p.exists());
        pinned.or_else(|| Cache::new(self.cache.clone()).repo(self.repo.clone()).get(file))
    }

    fn download(&self, file: &str) -> Result<Option<PathBuf>, String> {
        let cache = Cache::new(self.cache.clone());
        let quiet = is_on("HF_HUB_DISABLE_PROGRESS_BARS");
        let mut api = ApiBuilder::from_cache(cache).with_retries(3).with_progress(!quiet);
        if let Some(endpoint) = variable("HF_ENDPOINT") {
            api = api.with_endpoint(endpoint.trim_end_matches('/').into());
        }
        let api = api.with_token(self.token()?).build().map_err(|error| error.to_string())?;
        match api.repo(self.repo.clone()).download(file) {
            Ok(path) => Ok(Some(path)),
            Err(ApiError::RequestError(error)) => match *error {
                ureq::Error::Status(404, _) => Ok(None),
                ureq::Error::Status(status @ (401 | 403), _) => Err(format!(
                    "status {status}: there is no such model, or it is private and needs HF_TOKEN"
                )),
                error => Err(error.to_string()),
            },
            Err(error) => Err(error.to_string()),
        }
    }

    fn token(&self) -> Result<Option<String>, String> {
        if is_on("HF_HUB_DISABLE_IMPLICIT_TOKEN") {
            return Ok(None);
        }
        let path = variable("HF_TOKEN_PATH").map_or_else(|| self.home.join("token"), PathBuf::from);
        let token = match variable("HF_TOKEN").map_or_else(|| fs::read_to_string(&path), Ok) {
            Ok(token) => token.trim().to_owned(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(format!("cannot read {}: {error}", path.display())),
        };
        // The HTTP client would quote a bad header, token and all, in its error.
        if !token.chars().all(|c| c.is_ascii_graphic()) {
            return Err("the access token has a character that a header cannot hold".into());
        }
        Ok(Some(token).filter(|token| !token.is_empty()))
    }
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

fn is_on(name: &str) -> bool {
    variable(name).is_some_and(|value| ["1", "ON", "YES", "TRUE"].contains(&&*value.to_uppercase()))
}
