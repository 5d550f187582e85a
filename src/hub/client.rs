//! The Hugging Face hub and its cache.

use std::{env, error::Error, fs, io, path::PathBuf};

use hf_hub::{
    Cache, Repo, RepoType,
    api::sync::{ApiBuilder, ApiError},
};

use crate::atomic_file;

const COMMIT: &str = "X-Repo-Commit";

/// A repository, with the settings that `huggingface_hub` takes from the environment. `hf-hub`
/// itself reads only two of them.
pub(super) struct Hub {
    repo: Repo,
    home: PathBuf,
    cache: PathBuf,
}

impl Hub {
    pub fn new(name: &str, revision: &str) -> Result<Self, String> {
        let path = |name| variable(name).map(PathBuf::from);
        let caches = || path("XDG_CACHE_HOME").or_else(|| Some(env::home_dir()?.join(".cache")));
        let home = path("HF_HOME").or_else(|| Some(caches()?.join("huggingface")));
        let home = home.ok_or("there is no home folder for the cache: set HF_HOME")?;
        let cache = path("HF_HUB_CACHE").or_else(|| path("HUGGINGFACE_HUB_CACHE"));
        let repo = Repo::with_revision(name.into(), RepoType::Model, revision.into());
        Ok(Self { repo, cache: cache.unwrap_or_else(|| home.join("hub")), home })
    }

    pub fn cached(&self, file: &str) -> Option<PathBuf> {
        // Python keeps no reference for a revision that is a commit.
        let pinned = Some(self.snapshot(self.repo.revision()).join(file)).filter(|p| p.exists());
        pinned.or_else(|| Cache::new(self.cache.clone()).repo(self.repo.clone()).get(file))
    }

    /// Whether the hub has said before that the cached commit has no such file.
    pub fn is_known_missing(&self, file: &str) -> bool {
        let revision = self.repo.revision();
        let commit = fs::read_to_string(self.folder().join("refs").join(revision));
        self.missing_mark(commit.as_deref().unwrap_or(revision).trim(), file).exists()
    }

    /// `None` if the repository has no such file.
    pub fn download(&self, file: &str) -> Result<Option<PathBuf>, String> {
        let cache = Cache::new(self.cache.clone());
        let quiet = is_on("HF_HUB_DISABLE_PROGRESS_BARS");
        let mut api = ApiBuilder::from_cache(cache).with_retries(3).with_progress(!quiet);
        if let Some(endpoint) = variable("HF_ENDPOINT") {
            api = api.with_endpoint(endpoint.trim_end_matches('/').into());
        }
        let api = api.with_token(self.token()?).build().map_err(|error| error.to_string())?;
        let repo = api.repo(self.repo.clone());
        match repo.download(file) {
            Ok(path) => Ok(Some(path)),
            Err(ApiError::MissingHeader(_)) => {
                let download = self.download_from_mirror(&repo.url(file), file);
                download.map(Some).map_err(|error| error.to_string())
            }
            Err(ApiError::RequestError(error)) => match *error {
                ureq::Error::Status(404, response) => {
                    if let Some(commit) = response.header(COMMIT).filter(is_hash) {
                        // Without the mark, the hub is only asked again.
                        _ = self.mark_missing(commit, file);
                    }
                    Ok(None)
                }
                ureq::Error::Status(status @ (401 | 403), _) => Err(format!(
                    "status {status}: there is no such model, or it is private and needs HF_TOKEN"
                )),
                error => Err(error.to_string()),
            },
            Err(error) => Err(error.to_string()),
        }
    }

    /// `hf-hub` asks about a file with a GET of one byte. Mirrors often put that information only
    /// in their answer to HEAD, which is what `huggingface_hub` sends.
    fn download_from_mirror(&self, url: &str, file: &str) -> Result<PathBuf, Box<dyn Error>> {
        let token = self.token()?;
        let call = |method, redirects| -> Result<_, Box<dyn Error>> {
            let agent = ureq::builder().try_proxy_from_env(true).redirects(redirects);
            let agent = agent.redirect_auth_headers(ureq::RedirectAuthHeaders::SameHost).build();
            let request = agent.request(method, url).set("Accept-Encoding", "identity");
            let authorise = |request: ureq::Request, token| {
                request.set("Authorization", &format!("Bearer {token}"))
            };
            Ok(token.iter().fold(request, authorise).call()?)
        };
        // The storage that a large file redirects to does not know the commit.
        let mut head = call("HEAD", 0)?;
        if !head.has(COMMIT) {
            head = call("HEAD", 5)?;
        }
        let commit = head.header(COMMIT).filter(is_hash).ok_or("the server names no commit")?;
        let own_size = head.header("Content-Length").filter(|_| head.status() == 200);
        let size: Option<u64> =
            head.header("X-Linked-Size").or(own_size).and_then(|size| size.parse().ok());

        let (folder, mut body) = (self.snapshot(commit), call("GET", 5)?.into_reader());
        fs::create_dir_all(&folder)?;
        atomic_file::write(&folder.join(file), |out| match (io::copy(&mut body, out)?, size) {
            (got, Some(size)) if got != size => {
                Err(io::Error::other(format!("got {got} of {size} bytes")))
            }
            _ => Ok(()),
        })?;
        Cache::new(self.cache.clone()).repo(self.repo.clone()).create_ref(commit)?;
        Ok(folder.join(file))
    }

    fn folder(&self) -> PathBuf {
        self.cache.join(self.repo.folder_name())
    }

    fn snapshot(&self, commit: &str) -> PathBuf {
        self.folder().join("snapshots").join(commit)
    }

    /// Where `huggingface_hub` notes that a commit lacks a file.
    fn missing_mark(&self, commit: &str, file: &str) -> PathBuf {
        self.folder().join(".no_exist").join(commit).join(file)
    }

    fn mark_missing(&self, commit: &str, file: &str) -> io::Result<()> {
        let mark = self.missing_mark(commit, file);
        mark.parent().map_or(Ok(()), fs::create_dir_all)?;
        fs::write(mark, "")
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

fn is_hash(text: &&str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

pub(super) fn is_on(name: &str) -> bool {
    variable(name).is_some_and(|value| ["1", "ON", "YES", "TRUE"].contains(&&*value.to_uppercase()))
}
