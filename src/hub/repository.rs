//! The files of one commit of a hub repository, from the cache or else from the hub.

use std::{collections::HashSet, fmt::Display, path::PathBuf};

use super::{
    cache::{Cache, is_inner_path},
    client::{Client, Lookup},
    download::Download,
    hash::is_commit_hash,
    response::expect_commit,
    retry::{Failure, Retries},
    settings,
};

#[derive(Debug)]
pub(super) struct Repository {
    /// `OWNER/MODEL`.
    name: String,
    revision: String,
    /// `None` for a user with no home folder.
    cache: Option<Cache>,
    /// Set once, by the cache or the hub's first answer, so that all files are of one commit.
    commit: Option<String>,
    /// The files known to be missing, for which the cache has no mark.
    absent: HashSet<String>,
}

impl Repository {
    pub fn new(name: &str, revision: &str) -> Self {
        Self {
            name: name.into(),
            revision: revision.into(),
            cache: settings::cache().map(|root| Cache::new(&root, name)),
            commit: is_commit_hash(revision).then(|| revision.into()),
            absent: HashSet::new(),
        }
    }

    /// What to add to "has no FILE", if the file's absence is not certain.
    pub fn doubt(&self) -> Option<&'static str> {
        // A mirror may answer a bad revision as it does a missing file.
        self.commit.is_none().then_some(", or does not exist: check the revision and the name")
    }

    pub fn cached(&mut self, file: &str) -> Option<PathBuf> {
        let cache = self.cache.as_ref()?;
        if self.commit.is_none() {
            self.commit = cache.commit_of(&self.revision);
        }
        let path = cache.snapshot(self.commit.as_ref()?).join(file);
        (is_inner_path(file) && path.is_file()).then_some(path)
    }

    /// Downloads the file unless it is cached. `None` if there is no such file.
    pub fn fetch(&mut self, file: &str) -> Result<Option<PathBuf>, Failure> {
        if !is_inner_path(file) {
            return Err(format!("{file:?} is not a path inside a repository").into());
        }
        if let Some(path) = self.cached(file) {
            return Ok(Some(path));
        }
        if self.absent.contains(file) {
            return Ok(None);
        }
        let cache = self.cache.clone();
        let cache = cache.ok_or("there is no home folder for the cache: set HF_HOME".to_owned())?;
        if self.commit.as_ref().is_some_and(|commit| cache.is_known_missing(commit, file)) {
            return Ok(None);
        }
        if settings::is_offline() {
            let cause = "it is not in the cache, and HF_HUB_OFFLINE or TRANSFORMERS_OFFLINE is set";
            return Err(self.unknown(&cache, cause));
        }
        let path = self.download(&cache, file)?;
        if path.is_none() {
            self.absent.insert(file.into());
        }
        Ok(path)
    }

    fn download(&mut self, cache: &Cache, file: &str) -> Result<Option<PathBuf>, Failure> {
        let client = Client::from_environment()?;
        match self.look_up(&client, cache, file)? {
            Lookup::Found(metadata) => {
                self.pin(cache, &metadata.commit)?;
                let url = client.url(&self.name, self.revision_to_ask(), file);
                Download { client: &client, url, file, metadata }.store_in(cache).map(Some)
            }
            Lookup::NoFile { commit: Some(commit) } => {
                self.pin(cache, &commit)?;
                cache.mark_missing(&commit, file);
                Ok(None)
            }
            Lookup::NoFile { commit: None } => {
                self.confirm_absence(&client, cache, file)?;
                Ok(None)
            }
            Lookup::NoRevision if self.revision_to_ask() == self.revision => {
                Err(format!("{} has no revision {}", self.name, self.revision).into())
            }
            Lookup::NoRevision => {
                let gone = format!("the hub no longer has commit {}", self.revision_to_ask());
                Err(self.with_way_forward(cache, &gone))
            }
        }
    }

    /// A mirror's 404 may name no commit, and a proxy may give one for a hub that is down. So it
    /// counts only if the same server has a file that the cache has.
    fn confirm_absence(&self, client: &Client, cache: &Cache, file: &str) -> Result<(), Failure> {
        // With nothing cached, the model opens only if this server goes on to find its other files.
        let Some(commit) = &self.commit else { return Ok(()) };
        let Some(known) = cache.any_file(commit) else { return Ok(()) };
        if !matches!(self.look_up(client, cache, &known)?, Lookup::Found(_)) {
            return Err(self.unknown(cache, format!("the hub finds neither it nor {known}")));
        }
        cache.mark_missing(commit, file);
        Ok(())
    }

    fn look_up(&self, client: &Client, cache: &Cache, file: &str) -> Result<Lookup, Failure> {
        let url = client.url(&self.name, self.revision_to_ask(), file);
        let mut retries = Retries::default();
        loop {
            match client.look_up(&url) {
                Ok(lookup) => return Ok(lookup),
                Err(failure) => {
                    retries.wait(failure).map_err(|cause| self.unknown(cache, cause))?
                }
            }
        }
    }

    /// The error for a file that the hub cannot be asked about. Treating the file as absent could
    /// change the scores.
    fn unknown(&self, cache: &Cache, cause: impl Display) -> Failure {
        match self.commit.as_ref().map(|commit| cache.snapshot(commit)).filter(|it| it.is_dir()) {
            Some(snapshot) => {
                format!("{cause}; to use the cached files alone, name {}", snapshot.display())
                    .into()
            }
            None => cause.to_string().into(),
        }
    }

    /// The commit, once it is known. A mirror whose commits are not git's is asked by the
    /// revision's name, and [`pin`](Self::pin) notices if that has moved.
    fn revision_to_ask(&self) -> &str {
        self.commit.as_deref().filter(|commit| is_commit_hash(commit)).unwrap_or(&self.revision)
    }

    fn pin(&mut self, cache: &Cache, commit: &str) -> Result<(), Failure> {
        if let Some(pinned) = &self.commit {
            expect_commit(pinned, commit).map_err(|why| self.with_way_forward(cache, &why))?;
        } else {
            cache.set_commit(&self.revision, commit)?;
        }
        // The server has now shown that it knows the commit, so its earlier answers count.
        self.absent.iter().for_each(|file| cache.mark_missing(commit, file));
        self.commit = Some(commit.into());
        Ok(())
    }

    fn with_way_forward(&self, cache: &Cache, cause: &str) -> Failure {
        let reference = cache.reference(&self.revision);
        if !reference.exists() {
            return Failure::Fatal(cause.into());
        }
        format!("{cause}: delete {} to take the newest commit", reference.display()).into()
    }
}
